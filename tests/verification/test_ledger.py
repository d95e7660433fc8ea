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
    assert (claim.erratum is not None) == (claim.verdict in (ledger.CORRECTED, ledger.HYPOTHESIS))


@pytest.mark.parametrize("kept, replaced", [("wrong", "right"), ("right", "wrong")])
def test_command_fails_on_a_printed_formula_or_a_blind_check(monkeypatch, kept, replaced):
    arguments = ["lemma_4", "f_statistic", "--json"]
    assert CliRunner().invoke(main, arguments).exit_code == 0
    monkeypatch.setattr(CLAIMS["lemma_4"], replaced, getattr(CLAIMS["lemma_4"], kept))
    result = CliRunner().invoke(main, arguments)
    assert result.exit_code == 1
    assert [row["passed"] for row in json.loads(result.stdout)] == [False, True]


def test_errata_page_is_current():
    assert errata.PAGE.read_text("utf-8") == errata.render(CLAIMS)
