import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest

import msdacvx as mx
from msdacvx.evaluation.nested import Batches, evaluate, exchangeable, proportion
from msdacvx.report.tables import class_table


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
    sensitivities = [sensitivity for (sensitivity, _), *_ in class_table(result).values()]
    assert result.balanced_accuracy == pytest.approx(np.mean(sensitivities))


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
    assert result.samples.tolist() == list(range(12))  # All but the last, which is alone.
    assert result.chance == 0.5 and "never held out" in result.statement


def test_the_error_is_the_nested_error():
    X, y = sample([8, 8], 1)
    model = mx.MSDACV(cv=2, n_lambdas=5, nested=True, random_state=0).fit(X, y)
    assert evaluate(model, X, y).error == pytest.approx(model.nested_error_)


def test_too_few_groups_are_not_called_no_better_than_chance():
    X, y = sample([12, 12], 10, p=2)
    result = evaluate(mx.MSDA(0.5).fit(X, y), X, y, groups=np.arange(24) % 2)
    assert not result.beats_chance and result.statement.startswith("The groups are too few")


def in_uneven_batches(shift):
    """Noise in three batches that mostly hold one class each, and a signal in one feature."""
    batch = np.repeat([0, 1, 2], 20)
    y = np.where(np.arange(60) % 20 < 18, batch, (batch + 1) % 3)
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 300))).add_prefix("g")
    X["g0"] += shift * y
    return X.assign(batch=batch.astype(str)), y


@pytest.mark.parametrize("permutations", [0, 19])
def test_noise_that_predicts_through_the_batch_does_not_beat_chance(permutations):
    X, y = in_uneven_batches(0)
    model = mx.MSDA(height=0.3, adjust_for=["batch"]).fit(X, y)
    result = evaluate(model, X, y, permutations=permutations)
    assert result.balanced_interval[0] > 1 / 3  # So against plain guessing it would pass.
    assert not result.beats_chance and result.chance == pytest.approx(0.9)
    assert "guessing from 'batch' alone gives 90%" in result.statement
    assert not permutations or result.p_value > 0.05


def test_a_signal_beats_the_batches_by_permuting_within_them():
    X, y = (part[1::2] for part in in_uneven_batches(30))  # Too few for a narrow interval.
    model = mx.MSDA(height=0.3, adjust_for=["batch"]).fit(X, y)
    assert "A permutation test may show it" in evaluate(model, X, y).statement
    assert evaluate(model, X, y, permutations=19).beats_chance


def test_a_group_swaps_labels_only_with_groups_in_the_same_batches():
    codes, groups = np.array([0, 0, 1, 1, 0, 0, 1, 1]), np.arange(8) // 2
    _, blocks = exchangeable(codes, groups, np.array([0, 0, 0, 0, 0, 1, 1, 0]))
    assert len(set(blocks[:4])) == len(set(blocks[4:])) == 1 and blocks[0] != blocks[4]


def test_an_outer_fold_may_confound_the_batch_with_the_class():
    X, y = sample([10, 10], 10)
    batch = y.copy()
    batch[0] = 1  # Without this sample, the batch is the class.
    X = pd.DataFrame(X).add_prefix("g").assign(batch=batch.astype(str))
    model = mx.MSDACV(n_lambdas=5, nested=True, random_state=0, adjust_for=["batch"]).fit(X, y)
    assert evaluate(model, X, y).error == model.nested_error_ < 0.2
    with pytest.raises(ValueError, match="determines the class"):
        model.fit(X[1:], y[1:])


def test_a_class_that_is_never_held_out_leaves_the_batch_bar_alone():
    codes, batch = np.repeat([0, 1, 2], [20, 20, 1]), np.repeat([0, 1, 0, 1], [16, 4, 4, 17])
    tests = [np.arange(fold, 40, 4) for fold in range(4)]
    splits = [(np.delete(np.arange(41), test), test) for test in tests]
    bar = Batches("batch", np.eye(2)[batch], batch).accuracy(codes, np.ones(41), splits)
    assert bar == pytest.approx(0.8)


def test_the_verdict_names_the_batch_when_that_is_the_bar():
    X, y = sample([20, 20], 0)
    X = pd.DataFrame(X).add_prefix("g").assign(batch=np.repeat(list("uvuv"), [18, 2, 2, 18]))
    result = evaluate(mx.MSDA(height=0.5, adjust_for=["batch"]).fit(X, y), X, y)
    assert result.statement.startswith("The classifier is not shown to beat a guess from 'batch'")


def test_with_equal_classes_in_pairs_the_two_intervals_agree():
    X, y = sample([15, 15], 2)
    result = evaluate(mx.MSDA(0.5).fit(X, y), X, y, groups=np.arange(30) % 15)
    assert result.balanced_interval == pytest.approx(1 - np.array(result.error_interval[::-1]))
