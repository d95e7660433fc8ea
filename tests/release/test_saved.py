"""The model files that each release saved still open, and predict as they did."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from sklearn.base import clone

import msdacvx as mx
from msdacvx.cli import main
from tests.release import cases
from tests.release.cases import assert_same, recorded
from tests.release.inputs import RELEASES, SAVED

ROUNDING = 1e-9
FILES = [(file.parent.name, file.stem[6:]) for file in sorted(SAVED.glob("*/model_*.json"))]


def own_penalty(name):
    penalty = getattr(cases.CLASSIFIERS[name][1](), "penalty", None)
    return None if type(penalty).__module__.startswith(("msdacvx", "builtins")) else penalty


def assert_checks(file, name, X, y):
    options = {"penalty": own_penalty(name), "tol": cases.CLASSIFIERS[name][1]().tol}
    options["sample_weight"] = cases.weights_of(name, y)
    check = mx.check_model(file, X, y, **options)
    assert check.ok and check.certificate.ok, check.faults
    assert not mx.check_model(file, X, np.roll(y, 1), **options).ok
    if name != "adjusted":  # Its batches are text.
        assert not mx.check_model(file, 1.5 * X, y, **options).ok


@pytest.mark.parametrize(("release", "name"), FILES)
def test_model_file(release, name, tmp_path):
    file, (X, y) = SAVED / release / f"model_{name}.json", cases.DATA[cases.CLASSIFIERS[name][0]]()
    model, fit = mx.load_model(file), recorded(release)[f"fit {name}"]
    assert_same(cases.classifier_outputs(model, X), recorded(release)[f"outputs {name}"], ROUNDING)
    assert repr(model).startswith("AutoMSDA(" if name.startswith("auto") else "MSDA(")
    if release == "ed0d006":
        new = model.predict_proba(cases.between_samples(X)[:12])
        assert_same(new, recorded(release)[f"new {name}"], ROUNDING)
    assert model.solution_.certificate.statement
    assert_checks(file, name, X, y)
    weights = cases.weights_of(name, y)
    if model.normal_scores and name != "auto_small_ridge":
        with pytest.raises(ValueError, match="hold the training samples' values"):
            mx.save_model(model, tmp_path / "again.json", X, y, sample_weight=weights)
    else:
        mx.save_model(model, tmp_path / "again.json", X, y)
        assert_checks(tmp_path / "again.json", name, X, y)
    if name.startswith("auto"):  # A refit would tune again, on other folds.
        again = mx.solve(model.training_problem(X, y), model.lam_, model.solution_.penalty)
    else:
        penalty = own_penalty(name) or model.penalty
        again = clone(model).set_params(penalty=penalty).fit(X, y, sample_weight=weights).solution_
    expected = {key: fit[key] for key in ("lam", "objective", "support", "ok")}
    for solution in (model.solution_, again):
        assert_same(cases.solution_results(solution), expected, model.tol)


@pytest.mark.parametrize("release", RELEASES)
def test_model_file_on_the_command_line(release):
    name = "command" if release == "ed0d006" else "cv"
    files = [str(SAVED / release / f"model_{name}.json"), str(SAVED / "tall.csv")]
    check = CliRunner().invoke(main, ["check", *files, "--label", "label"])
    assert check.exit_code == 0, check.output
    rows = CliRunner().invoke(main, ["predict", *files]).stdout.splitlines()[1:]
    assert [row.split(",")[1] for row in rows] == recorded(release)[f"outputs {name}"]["predict"]


def test_format_4_with_normal_scores_and_a_batch():
    """Of AutoMSDA(3, max_features=4, normal_scores=True, adjust_for=["batch"])."""
    (X, y), folder = cases.with_covariates(), SAVED / "format4"
    X, model = X.drop(columns="age"), mx.load_model(folder)
    found = model.predict_proba(cases.between_samples(X)[:12])
    np.testing.assert_allclose(found, pd.read_csv(folder / "predictions.csv"), ROUNDING, 1e-12)
    assert mx.check_model(folder, X[::-1], y[::-1]).faults == ()
    assert not mx.check_model(folder, X, np.roll(y, 1))
