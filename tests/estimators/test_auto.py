import pickle
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from sklearn.metrics import log_loss
from sklearn.model_selection import StratifiedKFold

import msdacvx as mx
from msdacvx.estimators import auto
from tests.helpers import make_data, real_data


@pytest.mark.parametrize("limit", [None, 4])
def test_the_solution_is_that_of_the_stated_problem(limit):
    X, y = make_data(31, 40, 4)
    X = X * np.geomspace(1e-3, 1e3, 40)
    model = mx.AutoMSDA(max_features=limit).fit(X, y)
    problem, solution = model.training_problem(X, y), model.solution_
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    means = np.array([Z[y == k].mean(axis=0) for k in y])
    np.testing.assert_allclose(problem.sigma, Z.T @ Z / 31, atol=1e-12)
    np.testing.assert_allclose(problem.delta @ problem.delta.T, means.T @ means / 31, atol=1e-12)

    theta = cp.Variable((40, 3))
    smooth = cp.sum_squares(Z @ theta) / 62 + model.ridge_ / 2 * cp.sum_squares(theta)
    total = smooth - cp.sum(cp.multiply(problem.delta, theta))
    excluded = [theta[np.isinf(solution.penalty.weights)] == 0] if limit else []
    plain = cp.Problem(cp.Minimize(total + model.lam_ * cp.mixed_norm(theta, 2, 1)), excluded)
    assert solution.objective == pytest.approx(plain.solve(cp.CLARABEL), rel=1e-6)
    assert solution.certificate and len(model.support_) <= (limit or 40)
    assert mx.certify(problem, solution.theta, model.lam_, solution.penalty)
    assert not mx.certify(problem, 1.01 * solution.theta, model.lam_, solution.penalty)


def test_the_rule_is_shrunken_lda_times_the_calibration(wide):
    X, y = wide
    model = mx.AutoMSDA().fit(X, y)
    theta = model.solution_.theta
    projected = (X - X.mean(axis=0)) / X.std(axis=0) @ theta
    centres = np.array([projected[y == k].mean(axis=0) for k in range(3)])
    within = np.cov((projected - centres[y]).T, bias=True) + model.ridge_ * theta.T @ theta
    slopes = np.linalg.solve(within, centres.T)
    scores = projected @ slopes - (centres.T * slopes).sum(axis=0) / 2 + np.log(1 / 3)
    np.testing.assert_allclose(model.decision_function(X), model.calibration_ * scores, atol=1e-8)
    index = model.path_.lambdas.tolist().index(model.lam_)
    assert np.array_equal(model.path_.predict(X)[:, index], model.predict(X))
    assert model.cv_errors_.shape == (5, len(model.path_)) == model.cv_losses_.shape


def test_names_units_storage_and_jobs_change_nothing(wide, monkeypatch):
    monkeypatch.setattr("msdacvx.model.preprocessor._AUTO_SCREEN", 30)
    X, y = wide
    X[:, 7] = 3.0
    splits = list(StratifiedKFold(3).split(X, y))
    expected = mx.AutoMSDA(splits).fit(X, y).predict_proba(X)
    for other in (sparse.csr_array(X), X * np.geomspace(1e-6, 1e6, 80) + 5):
        model = pickle.loads(pickle.dumps(mx.AutoMSDA(splits, n_jobs=2).fit(other, 2 - y)))
        np.testing.assert_allclose(model.predict_proba(other)[:, ::-1], expected, atol=1e-4)
        assert len(model.support_) <= 30 and 7 not in model.support_


def spectra(n, seed):
    """A faint peak tells the classes apart, under smooth baselines that are far larger."""
    generator, y, x = np.random.default_rng(seed), np.arange(n) % 2, np.linspace(0, 1, 40)
    baselines = generator.standard_normal((n, 4)) @ np.cos(np.outer(np.arange(4), np.pi * x))
    peaks = 0.15 * np.outer(y, np.exp(-(((x - 0.4) / 0.05) ** 2)))
    return baselines + peaks + 0.01 * generator.standard_normal((n, 40)), y


@pytest.mark.parametrize("normal_scores", [False, True])
def test_the_small_ridge_finds_a_faint_peak_in_the_raw_values(normal_scores):
    X, y = spectra(60, 0)
    model = mx.AutoMSDA(normal_scores=normal_scores).fit(X, y)
    assert model.ridge_ == 0.003 and model.score(*spectra(200, 1)) > 0.9
    assert model.cv_errors_.shape == (5, len(model.path_))
    problem, solution = model.training_problem(X, y), model.solution_
    np.testing.assert_allclose(problem.sigma, np.corrcoef(X.T), atol=1e-12)
    assert mx.certify(problem, solution.theta, model.lam_, solution.penalty)
    assert not mx.certify(problem, 1.01 * solution.theta, model.lam_, solution.penalty)


def test_the_small_ridge_is_not_tried_where_less_penalty_overfits():
    with patch.object(auto, "fold_paths", wraps=auto.fold_paths) as solve:
        model = mx.AutoMSDA().fit(*mx.theory.paper_model(1, p=200).sample(30, seed=0))
    assert model.cv_errors_.any(axis=0).all()  # There were errors to cure.
    assert {call.kwargs["ridges"] for call in solve.call_args_list} == {auto.RIDGES}


def test_a_refit_forgets_the_small_ridge(wide):
    model = mx.AutoMSDA(normal_scores=True)
    expected = model.fit(*wide).predict_proba(wide[0])
    assert model.ridge_ > 0.003 and model.fit(*spectra(60, 0)).ridge_ == 0.003
    np.testing.assert_array_equal(model.fit(*wide).predict_proba(wide[0]), expected)


def test_probabilities_on_noise_are_modest():
    generator = np.random.default_rng(0)
    X, y = generator.standard_normal((240, 300)), np.arange(240) % 2
    model = mx.AutoMSDA().fit(X[:40], y[:40])
    assert log_loss(y[40:], model.predict_proba(X[40:])) < 1


def test_srbct():
    X, y = real_data("srbct")
    model = mx.AutoMSDA().fit(X[::2], y[::2])
    assert model.solution_.certificate and model.score(X[1::2], y[1::2]) > 0.9


def test_prove_refuses_it(wide):
    with pytest.raises(ValueError, match="not AutoMSDA"):
        mx.prove(*wide, mx.AutoMSDA().fit(*wide).solution_)
