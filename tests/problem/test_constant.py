"""Features that are constant up to rounding count as constant."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone

import msdacvx as mx
from msdacvx.problem.rank import is_constant

MODELS = {
    "standardised": mx.MSDA(height=0.2, standardize=True),
    "screened": mx.MSDA(height=0.2, screen=3),
    "ranks": mx.MSDA(height=0.2, normal_scores=True),
    "ranks within classes": mx.MSDA(height=0.2, normal_scores="within-class"),
    "adjusted": mx.MSDA(height=0.2, standardize=True, adjust_for=[5]),
    "shrunk": mx.MSDA(height=0.2, standardize=True, moments=mx.moments.Shrunk()),
    "folds": mx.MSDACV(n_lambdas=5, standardize=True),
    "auto": mx.AutoMSDA(),
    "fisher": mx.PenalizedFisher(),
    "scoring": mx.SparseOptimalScoring(standardize=True),
    "lpd": mx.LPD(standardize=True),
    "road": mx.ROAD(standardize=True),
    "dsda": mx.DSDA(standardize=True),
}


def data(centred):
    """X with two constant columns, the same with rounding errors that follow the class, and y."""
    generator, y = np.random.default_rng(0), np.arange(40) % 2
    X = generator.normal(size=(40, 6)) + np.outer(y, [1.5, 1, 0, 0, 0, 0])
    levels = np.array([2.34, -700.1])
    errors = np.spacing(levels) * np.column_stack([y, 3 * y + generator.integers(2, size=40)])
    flat = np.tile(levels * (not centred), (40, 1))
    return np.hstack([X, flat]), np.hstack([X, flat + errors]), y


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_the_fit_is_as_with_exact_constants(name, centred, form):
    exact, rounded, y = data(centred)
    found, wanted = (clone(MODELS[name]).fit(form(X), y) for X in (rounded, exact))
    assert len(found.support_) > 0 and found.support_.max() < 6
    assert np.allclose(found.coef_, wanted.coef_)


@pytest.mark.parametrize("centred", [False, True])
def test_inference_finds_nothing_in_rounding(centred):
    _, X, y = data(centred)
    assert (mx.inference.marginal_test(X, y).p_value[6:] == 1).all()
    assert not mx.inference.stability_selection(X, y).frequency[6:].any()
    assert mx.inference.split_test(MODELS["standardised"], X, y).feature.max() < 6


def test_constant_within_the_classes_or_within_a_fold():
    _, X, y = data(centred=False)
    X[:, 7] += y
    X[0, 6] = 9
    problem = mx.Problem.from_data(X, y, sample_weight=np.arange(40) > 0)
    assert not problem.factor.variances[6:].any()
    assert problem.delta[6, 0] == 0 and problem.delta[7, 0] == pytest.approx(1)


def test_large_offsets_and_tiny_units_are_not_rounding():
    values = np.random.default_rng(0).normal(size=30)
    X = np.column_stack([values + 1e8, values + 1e11, 1e-20 * values, values > 0, 1e15 * values])
    assert not is_constant(X).any()
    assert mx.Problem.from_data(X, np.arange(30) % 2).factor.variances.all()
