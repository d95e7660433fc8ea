import json
from dataclasses import replace

from click.testing import CliRunner

import msdacvx as mx
from msdacvx.cli import main
from tests.helpers import shared_file


def run(*arguments):
    return CliRunner().invoke(main, [str(a) for a in arguments], catch_exceptions=False)


def test_demo_fits_one_screen():
    result = run("demo")
    assert result.exit_code == 0 and "FAIL" not in result.output
    lines = result.output.splitlines()
    assert len(lines) <= 24 and max(map(len, lines)) <= 80


def test_demo_fails_when_a_check_does(monkeypatch):
    check = mx.theory.prove_c0
    monkeypatch.setattr(mx.theory, "prove_c0", lambda model: replace(check(model), holds=False))
    result = run("demo")
    assert result.exit_code == 1 and "FAIL  (C0)" in result.output


def test_fit_srbct():
    data = shared_file("data/srbct.csv")
    text = run("fit", data, "--label", "class").stdout
    summary = json.loads(run("fit", data, "--label", "class", "--json").stdout)
    assert summary["certified"] and summary["lam"] > 2.408486 and summary["objective"] < 0
    assert all(word in text for word in ["CV error", f"{summary['lam']:.6g}", *summary["selected"]])
    below = run("fit", data, "--label", "class", "--lam", 1)
    assert below.exit_code == 1 and "below the floor" in below.stderr
