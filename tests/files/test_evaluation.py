import numpy as np
import pytest
from scipy.stats import binomtest

import msdacvx as mx
from msdacvx.files.evaluation import evaluate, exchangeable, proportion


def sample(sizes, shift, p=6):
    y = np.repeat(np.arange(len(sizes)), sizes)
    X = np.random.default_rng(0).normal(size=(len(y), p))
    X[:, 0] += shift * y
    return X, y


@pytest.mark.parametrize("hits", [0, 3, 12])
def test_twelve_groups_of_copies_count_as_eight_independent_samples(hits):
    right, units = np.repeat(np.arange(12) < hits, 5), np.repeat(np.arange(12), 5)
    _, interval = proportion(right, np.ones(60), units)
    assert interval == pytest.approx(tuple(binomtest(hits * 2 // 3, 8).proportion_ci()))


@pytest.mark.parametrize("shift", [0, 10])
def test_only_a_signal_beats_chance(shift):
    X, y = sample([14, 6], shift)
    result = evaluate(mx.MSDA(height=0.5).fit(X, y), X, y)
    assert result.beats_chance == (shift > 0)
    assert result.balanced_accuracy == pytest.approx(result.sensitivity.mean())


def test_groups_of_one_class_are_permuted_whole():
    X, y = sample([12, 12], 10, p=2)
    result = evaluate(mx.MSDA(0.5).fit(X, y), X, y, groups=np.arange(24) // 2, permutations=19)
    assert result.p_value == 0.05 and result.beats_chance
    units, blocks = exchangeable(np.array([0, 0, 1, 1, 0, 1]), np.array([0, 0, 1, 1, 2, 2]))
    assert units[0] == units[1] and len(set(units)) == 4 and blocks.tolist() == [0] * 4 + [3] * 2


def test_a_loaded_model_near_the_floor_with_a_class_of_one(tmp_path):
    X, y = sample([6, 6, 1], 8, p=60)
    mx.save_model(mx.MSDA(height=0.01).fit(X, y), tmp_path / "model.json", X, y)
    model = mx.load_model(tmp_path)
    result = evaluate(model.set_params(lam=model.lam_, height=None), X, y)
    assert result.never_held_out.tolist() == [12] and result.samples.tolist() == list(range(12))
    assert result.chance == 0.5 and "never held out" in result.statement


def test_the_error_is_the_nested_error():
    X, y = sample([8, 8], 1)
    model = mx.MSDACV(cv=2, n_lambdas=5, nested=True, random_state=0).fit(X, y)
    assert evaluate(model, X, y).error == pytest.approx(model.nested_error_)


def test_too_few_groups_are_not_called_no_better_than_chance():
    X, y = sample([12, 12], 10, p=2)
    result = evaluate(mx.MSDA(0.5).fit(X, y), X, y, groups=np.arange(24) % 2)
    assert not result.beats_chance and result.statement.startswith("The groups are too few")
