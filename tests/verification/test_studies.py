from importlib import import_module

import pandas as pd
import pytest

import msdacvx as mx
from tests.helpers import shared_file
from verification.studies.paper import beside
from verification.studies.runner import Study
from verification.studies.summary import with_errors


def draw(seed, size):
    import numpy as np

    return {"value": np.random.default_rng(seed).standard_normal(size).sum()}


CASES = [{"size": 1}, {"size": 2}]


def test_results_do_not_depend_on_the_number_of_jobs(tmp_path):
    serial, parallel = (Study("s", 5, tmp_path / str(n), n).run(draw, CASES) for n in (1, 2))
    pd.testing.assert_frame_equal(serial, parallel, check_exact=True)
    assert serial["value"].nunique() == 10


def test_an_interrupted_study_resumes_with_nothing_lost(tmp_path):
    calls = []

    def flaky(seed, size):
        calls.append(seed)
        if len(calls) == 7:
            raise KeyboardInterrupt
        return draw(seed, size)

    with pytest.raises(KeyboardInterrupt):
        Study("s", 5, tmp_path).run(flaky, CASES)
    resumed = Study("s", 5, tmp_path).run(flaky, CASES)
    assert len(calls) == 11
    pd.testing.assert_frame_equal(resumed, Study("whole", 5, tmp_path).run(draw, CASES))


@pytest.mark.parametrize(
    "name, case, column, low, high",
    [
        ("support_recovery", {"κ": 0.5, "n": 6000}, "exact recovery", 1, 1),
        ("support_recovery", {"κ": 1.3, "n": 6000}, "exact recovery", 0, 0),
        ("recovery", {"model": 1, "n": 3000}, "exact recovery", 1, 1),
        ("excess_risk", {"n": 1600}, "excess risk, %", 0, 2),
        ("tails", {"n": 30}, "tail", 0, 0.55),
        ("floor_size", {"p": 80, "share": 0.5}, "λ_floor", 0.3, 1.5),
    ],
)
def test_a_replicate_gives_plausible_figures(tmp_path, name, case, column, low, high):
    replicate = import_module(f"verification.studies.{name}").replicate
    assert Study(name, 2, tmp_path).run(replicate, [case])[column].between(low, high).all()


def test_the_sup_error_is_that_of_the_shrinkage_once_n_is_large(tmp_path):
    replicate = import_module("verification.studies.sup_error").replicate
    found = Study("s", 2, tmp_path).run(replicate, [{"n": 40_000}])
    model = mx.theory.paper_model(1, p=50)
    problem = mx.Problem.from_moments(model.sigma, model.delta)
    for lam in (1, 0.3):
        bias = abs(mx.solve(problem, lam).theta - model.theta).max()
        assert (found["sup error"][found["λ"] == lam] - bias).abs().max() < 0.06


def test_table_cells_stay_with_their_labels():
    rows = [{"n": n, "k": k, "v": 10 * n + k} for _ in range(2) for k in (2, 1) for n in (3, 5, 4)]
    assert with_errors(pd.DataFrame(rows), "n", "k", "v", ".0f").to_dict("list") == {
        "n": [3, 5, 4],
        "k = 2": ["32 (0)", "52 (0)", "42 (0)"],
        "k = 1": ["31 (0)", "51 (0)", "41 (0)"],
    }


def test_only_a_gap_beyond_sampling_error_is_marked():
    values = pd.Series(range(100)) / 10
    assert beside(values, (5.2, 0.1), 1).startswith("5.0 (")
    assert beside(values, (7.0, 0.1), 1).startswith("**5.0 (")


def test_the_split_test_takes_a_resampled_class_of_five(tmp_path):
    shared_file("data/srbct.csv")
    split = import_module("verification.studies.inference").split
    found = Study("s", 12, tmp_path).run(split, [{"design": "srbct 5+10", "labels": "planted"}])
    assert found["coverage"].mean() > 0.9
