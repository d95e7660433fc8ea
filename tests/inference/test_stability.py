import joblib
import numpy as np
import pandas as pd
import pytest

import msdacvx as mx
from msdacvx.inference import stability_selection
from msdacvx.inference.halves import stratified_halves
from msdacvx.inference.stability import _bound_factor, _calibrate


def noise(n=40, p=30):
    return np.random.default_rng(0).normal(size=(n, p)), np.arange(n) % 2


def test_halves_are_disjoint_and_stratified():
    codes = np.repeat([0, 1], [5, 8])
    first, second = stratified_halves(codes, np.random.default_rng(0))
    assert not set(first) & set(second)
    assert np.bincount(codes[first]).tolist() == np.bincount(codes[second]).tolist() == [2, 4]


@pytest.mark.parametrize(("p", "expected_false"), [(2, 1), (10, 50), (800, 1), (20000, 0.1)])
def test_the_threshold_attains_the_bound(p, expected_false):
    q, needed, bound = _calibrate(p, 50, expected_false)
    assert 1 <= q <= p / 3**0.5 and 52 <= needed <= 100
    assert bound == pytest.approx(_bound_factor(needed / 100) * q**2 / p)
    assert bound <= expected_false


def test_the_bound_holds_for_every_uniform_distribution_from_zero():
    # These are the extreme decreasing distributions of the share of pairs that both select.
    for needed in range(52, 101):
        for top in range(1, 51):
            pairs = np.arange(top + 1)
            tail = np.mean(pairs >= needed - 50)
            assert tail <= _bound_factor(needed / 100) * pairs.mean() / 50 + 1e-12


def test_a_batch_effect_is_selected_only_without_adjustment():
    X, y = noise(n=80)
    batch = np.where(np.arange(80) < 16, 1 - y, y)
    X[:, 3] += 8 * batch
    X[:, 7] += 2 * y
    frame = pd.DataFrame(X).add_prefix("g").assign(batch=batch.astype(str))
    adjusted = stability_selection(frame, y, adjust_for=["batch"]).set_index("feature")
    assert len(adjusted) == 30 and adjusted.selected["g7"] and not adjusted.selected["g3"]
    assert stability_selection(X, y).selected[3]


def test_the_floor_stops_nothing_and_workers_change_nothing():
    X, y = noise(n=8, p=20)
    X[:, 0], X[:, 1] = y, 5.0
    table = stability_selection(X, y, mx.SparseGroupLasso(0.5))
    assert table.frequency[:2].tolist() == [1, 0]
    assert 1 < table.frequency.sum() <= table.attrs["max_features"]
    with joblib.parallel_config("threading"):
        again = stability_selection(X, y, mx.SparseGroupLasso(0.5), n_jobs=2)
    pd.testing.assert_frame_equal(again, table)


def test_refusals():
    with pytest.raises(ValueError, match="too few samples"):
        stability_selection(*noise(n=7))
    with pytest.raises(ValueError, match="above 0"):
        stability_selection(*noise(), expected_false=0)
    with pytest.raises(ValueError, match="no threshold attains"):
        stability_selection(*noise(), expected_false=1e-6)


def test_repeated_patients_make_noise_stable_unless_they_are_grouped():
    X, y = noise(n=20, p=200)
    rows = np.repeat(np.arange(20), 6)
    visits = X[rows] + 0.4 * np.random.default_rng(0).normal(size=(120, 200))
    assert stability_selection(visits, y[rows]).selected.sum() > 1
    assert stability_selection(visits, y[rows], groups=rows).selected.sum() <= 1
    assert stability_selection(X[rows], y[rows]).selected.sum() <= 1  # Copies need no groups.
