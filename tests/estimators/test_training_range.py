import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import msdacvx as mx
from msdacvx.cli import main
from msdacvx.model_file.opening import checksum


def logged(n, seed):
    rng, y = np.random.default_rng(seed), np.arange(n) % 3
    X = np.linspace(5, 11, 30) + 0.5 * rng.normal(size=(n, 30))
    X += y[:, None] == np.arange(30) % 3
    return pd.DataFrame(X).add_prefix("g"), np.array(["a", "b", "c"])[y]


def fitted(X, y, **options):
    return mx.MSDA(lam=0.3, **options).fit(X, y)


def assert_quiet(model, X):
    with warnings.catch_warnings(action="error"):
        model.predict(X)


(X, y), (NEW, NEW_Y) = logged(90, 0), logged(30, 1)


@pytest.mark.parametrize("normal_scores", [False, True])
def test_causes_are_named_and_ordinary_samples_pass(normal_scores):
    model = pickle.loads(pickle.dumps(fitted(X, y, normal_scores=normal_scores)))
    for part in [NEW, NEW[NEW_Y == "a"], *(NEW[i : i + 1] for i in range(10))]:
        assert_quiet(model, part)
    mistakes = {
        r"shifted by about \+": NEW + 1,
        "about 4 times": NEW * 4,
        "logs not taken": 2**NEW,
        "logs taken twice": np.log2(1 + NEW),
        "10 of the 40": pd.concat([NEW, 2 ** NEW[:10]]),
    }
    for cause, wrong in mistakes.items():
        for method in (model.predict, model.predict_proba, model.decision_function):
            with pytest.warns(UserWarning, match=cause):
                method(wrong)


def test_covariates_are_not_judged_and_the_means_are_unadjusted():
    model = fitted(X.assign(age=np.linspace(20, 70, 90)), y, covariates=["age"], normal_scores=True)
    np.testing.assert_allclose(
        model.model_.training_range.means, X.mean()[model.selected_features_]
    )
    assert_quiet(model, NEW.assign(age=90.0))
    with pytest.warns(UserWarning, match="shifted"):
        model.predict((NEW + 1).assign(age=40.0))


def test_the_saved_range_is_optional_and_checked(tmp_path):
    path = tmp_path / "model.json"
    mx.save_model(fitted(X, y), path, X, y)
    assert mx.check_model(path, X[::-1], y[::-1]).ok
    with pytest.warns(UserWarning, match="far outside"):
        mx.load_model(path).predict(NEW + 1)
    document = json.loads(path.read_text())
    del document["checksum"]
    stored = document.pop("training_range")

    def faults(edited):
        path.write_text(json.dumps(edited | {"checksum": checksum(edited)}))
        return mx.check_model(path, X, y).faults

    assert stored.pop("covariate_deviations") is None
    for key, values in stored.items():
        wrong = stored | {key: (1.001 * np.array(values)).tolist()}
        (fault,) = faults(document | {"training_range": wrong})
        assert fault.endswith(f"see its {key}.")
    assert not faults(document)
    assert_quiet(mx.load_model(path), NEW + 1)


def test_the_command_scores_a_cohort(tmp_path):
    model, data, sheet = (str(tmp_path / name) for name in ("model.json", "new.csv", "sheet.csv"))
    mx.save_model(fitted(2**X, y, log_transform="log2"), model, 2**X, y)
    new = NEW.set_axis([f"s{i}" for i in range(30)]).rename_axis("sample")
    labels = ["other", "c", *NEW_Y[2:]]

    def run(table, *flags):
        table.to_csv(data)
        result = CliRunner().invoke(main, ["predict", model, data, *flags])
        assert result.exit_code == 0, result.output
        return result.stdout, " ".join(result.stderr.split())

    plain, remarks = run(2**new)
    assert "Warning" not in remarks and "Error" not in remarks
    new.assign(kind=labels)[["kind"]][::-1].to_csv(sheet)
    for table, flags in (((2**new).assign(kind=labels), ()), (2**new, ("--samples", sheet))):
        printed, remarks = run(table, "--label", "kind", *flags)
        assert printed == plain
        assert "Error: 6.7% (2 of 30; 95% interval 0.8% to 22.1%)" in remarks
        assert "'other' (1)" in remarks and "b: 100.0% (9 of 9" in remarks
        assert remarks.endswith("a 9 0 0 b 0 9 0 c 0 1 10 other 1 0 0")
