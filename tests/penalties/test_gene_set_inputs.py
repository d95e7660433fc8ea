import numpy as np
import pytest
from sklearn.base import clone

import msdacvx as mx
from msdacvx.model_file.rechecking import same_penalty
from tests.helpers import make_data

PENALTIES = {
    "maps": lambda: mx.GeneSetLasso([map(int, "01"), map(int, "12")]),
    "generators": lambda: mx.GeneSetLasso({"a": (j for j in (0, 1)), "b": [1, 2]}),
    "set later": lambda: mx.GeneSetLasso([]).set_params(sets=(iter([0, 1]), iter([1, 2]))),
}


@pytest.mark.parametrize("name", PENALTIES)
def test_sets_may_be_iterators(name):
    problem, penalty = mx.Problem.from_moments(np.eye(3), [3, 4, 0.5]), PENALTIES[name]()
    for used in (penalty, penalty, clone(penalty)):
        assert mx.solve(problem, 2.5, used).objective == pytest.approx(-3.125)


@pytest.mark.parametrize("weights", [iter([1, 2]), (w for w in (1, 2))], ids=["iter", "generator"])
def test_weights_may_not_be_an_iterator(weights):
    with pytest.raises(ValueError, match="list of numbers"):
        mx.solve(mx.Problem.from_moments(np.eye(2), [3, 4]), 1.0, mx.GroupLasso(weights))


def test_keys_that_read_alike_stay_apart_in_a_model_file(tmp_path):
    X, y = make_data(30, 6, 3, seed=0)
    model = mx.MSDA(0.3, mx.GeneSetLasso({1: [0, 1, 2], "1": [2, 3, 4]})).fit(X, y)
    mx.save_model(model, tmp_path / "model.json", X, y)
    assert mx.load_model(tmp_path).penalty.sets == {"1": [0, 1, 2], "'1'": [2, 3, 4]}
    assert mx.check_model(tmp_path / "model.json", X, y)


def test_weights_follow_the_order_of_the_sets():
    first = mx.GeneSetLasso({"a": [0], "b": [1]}, weights=[1, 2])
    assert not same_penalty(first, mx.GeneSetLasso({"b": [1], "a": [0]}, weights=[1, 2]))
    assert same_penalty(first, mx.GeneSetLasso({"b": [1], "a": [0]}, weights=[2, 1]))
