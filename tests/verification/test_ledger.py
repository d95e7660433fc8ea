import json

import pytest
from click.testing import CliRunner

from verification import errata, ledger
from verification.__main__ import main

CLAIMS = ledger.discover()


@pytest.mark.parametrize("name", CLAIMS)
def test_claim_holds_and_its_wrong_form_is_refused(name):
    result = ledger.run(name, CLAIMS[name])
    assert result["passed"], result["figure"]
    claim = CLAIMS[name].CLAIM
    assert claim.erratum is not None or claim.verdict in (ledger.HOLDS, ledger.SUPPORTED)
    assert claim.verdict != ledger.HOLDS or claim.kind != "search alone"
    assert [row for row in ledger.mutate(name, CLAIMS[name]) if not row["refused"]] == []


def test_a_search_that_meets_no_hypothesis_fails(monkeypatch):
    monkeypatch.setattr(CLAIMS["lemma_10"], "right", lambda *case: False)
    result = ledger.run("lemma_10", CLAIMS["lemma_10"])
    assert not result["passed"] and "no trial met" in result["figure"]


def test_a_mutant_that_survives_fails_the_command(monkeypatch):
    assert CliRunner().invoke(main, ["lemma_10", "--mutate"]).exit_code == 0
    monkeypatch.setattr(CLAIMS["lemma_10"], "MUTATIONS", [("abs(b)", "1.01 * abs(b)")])
    assert CliRunner().invoke(main, ["lemma_10", "--mutate"]).exit_code == 1


@pytest.mark.parametrize("kept, replaced", [("wrong", "right"), ("right", "wrong")])
def test_command_fails_on_a_printed_formula_or_a_blind_check(monkeypatch, kept, replaced):
    arguments = ["lemma_4", "f_statistic", "--json"]
    assert CliRunner().invoke(main, arguments).exit_code == 0
    monkeypatch.setattr(CLAIMS["lemma_4"], replaced, getattr(CLAIMS["lemma_4"], kept))
    result = CliRunner().invoke(main, arguments)
    assert result.exit_code == 1
    assert [row["passed"] for row in json.loads(result.stdout)] == [False, True]


def test_command_tells_a_printed_claim_from_a_corrected_one(monkeypatch):
    def verdict(name):
        output = CliRunner().invoke(main, [name]).stdout
        assert "docs/errata.md" in output and "2015" in output
        return next(line for line in output.splitlines() if line.startswith(name))

    assert "holds as printed" in verdict("lemma_4")
    assert "holds only as corrected" in verdict("lemma_10")
    monkeypatch.setattr(CLAIMS["lemma_4"], "right", CLAIMS["lemma_4"].wrong)
    assert "CHECK FAILED" in verdict("lemma_4") and "holds" not in verdict("lemma_4")


def test_errata_are_counted_by_cause():
    def counted(*names):
        return sum(map(len, errata.causes({name: CLAIMS[name] for name in names}).values()))

    assert counted("lemma_6", "lemma_8", "lemma_9") == counted("proposition_2", "lemma_5") == 1
    assert counted("lemma_6", "lemma_7") == 2
    assert counted("lemma_3") == 0
    for claim in (module.CLAIM for module in CLAIMS.values() if module.CLAIM.erratum):
        assert (claim.verdict == ledger.HYPOTHESIS) == (claim.erratum.grade == ledger.MISSING)
        if claim.erratum.cause:
            assert CLAIMS[claim.erratum.cause].CLAIM.erratum.cause is None


def test_errata_page_is_current():
    assert errata.PAGE.read_text("utf-8") == errata.render(CLAIMS)
    assert errata.headline(CLAIMS) in " ".join(
        (errata.ROOT / "README.md").read_text("utf-8").split()
    )
