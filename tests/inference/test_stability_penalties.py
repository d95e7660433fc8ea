"""Stability selection with penalties that tell θ's columns apart, or admit features in bulk."""

import cvxpy as cp
import numpy as np
import pytest

import msdacvx as mx
from msdacvx.inference import stability, stability_selection


class Monotone(mx.Penalty):
    def expression(self, theta):
        return cp.mixed_norm(theta, 2, 1), [theta[:, 0] >= 0, theta[:, 1] >= theta[:, 0]]


@pytest.fixture
def few_halves(monkeypatch):
    """Each half of a cone program takes a while, so four stand for the hundred."""
    run = stability.map_in_parallel
    monkeypatch.setattr(
        stability, "map_in_parallel", lambda f, tasks, **how: 25 * run(f, list(tasks)[:4], **how)
    )


def rising(p, n_true):
    X, y = np.random.default_rng(0).normal(size=(90, p)), np.arange(90) % 3
    X[:, -n_true:] += 1.5 * y[:, None]
    return X, y


def test_a_penalty_that_orders_the_classes_keeps_its_meaning(few_halves):
    table = stability_selection(*rising(20, 3), Monotone())
    assert table.feature[table.selected].tolist() == [17, 18, 19]


@pytest.mark.parametrize(
    "penalty, default, other",
    [(None, "symmetric", "reference"), (mx.SparseGroupLasso(0.5), "reference", "symmetric")],
)
def test_the_default_contrast(few_halves, penalty, default, other):
    X, y = rising(100, 1)
    found, same, different = (
        stability_selection(X, y, penalty, contrast=each) for each in (None, default, other)
    )
    assert found.equals(same) and not found.equals(different)
    with pytest.raises(ValueError, match="contrast must be"):
        stability_selection(X, y, penalty, contrast="ordered")


def test_more_than_q_features_that_enter_at_once_give_a_result():
    X, y = rising(40, 7)
    X[:, -3:] += y[:, None]
    sets = [list(range(start, start + 10)) for start in range(0, 40, 10)]
    table = stability_selection(X, y, mx.GeneSetLasso(sets))
    assert table.frequency.sum() == pytest.approx(table.attrs["max_features"]) == 6
    assert {37, 38, 39} <= set(table.feature[table.selected]) <= set(range(33, 40))
