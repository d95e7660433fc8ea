"""Data for the tests, and dense formulas that share no code with the package."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax
from sklearn.model_selection import StratifiedKFold

from verification import data

ROOT = data.ROOT
# λ_max and λ_floor of the public data sets, from Clarabel.
KNOWN = {
    "ibd": (2.193320, 0.046445),
    "srbct": (4.658317, 2.408486),
    "penicillium": (12685.17, 1443.93),
}


def shared_file(name):
    try:
        return data.shared_path(name)
    except data.MissingData as missing:
        pytest.skip(str(missing))


@cache
def real_data(name):
    shared_file(f"data/{name}.csv")
    return data.load(name)


def make_data(n, p, classes, seed=0):
    generator = np.random.default_rng(seed)
    y = np.arange(n) % classes
    means = np.zeros((classes, p))
    means[:, :5] = 1.5 * generator.standard_normal((classes, min(p, 5)))
    noise = generator.standard_normal((n, p)) + 0.6 * generator.standard_normal((n, 1))
    return means[y] + noise, y


def moments(X, y):
    """Z and δ."""
    classes, codes = np.unique(y, return_inverse=True)
    means = np.array([X[y == label].mean(axis=0) for label in classes])
    return (X - means[codes]) / np.sqrt(len(X) - len(classes)), (means[1:] - means[0]).T


def norms(rows):
    return np.linalg.norm(rows, axis=1)


def plain_model(Z, delta, lam, formula):
    """θ, and MSDA in plain cvxpy. ``formula`` gives Ω, perhaps with a list of constraints."""
    theta = cp.Variable(delta.shape)
    omega = formula(theta)
    omega, constraints = omega if isinstance(omega, tuple) else (omega, [])
    loss = cp.sum_squares(Z @ theta) / 2 - cp.sum(cp.multiply(delta, theta))
    return theta, cp.Problem(cp.Minimize(loss + lam * omega), constraints)


def optimum(model):
    """cvxpy cannot compile a quadratic form of a cumulative sum as a quadratic objective."""
    return model.solve(cp.CLARABEL, canon_backend="SCIPY", use_quad_obj=False)


def assert_certificate_is_true(X, y, solution, weights=1.0, tol=1e-6):
    """Recompute a group-lasso certificate from its definition."""
    Z, delta = moments(X, y)
    theta, dual, lam = solution.theta, solution.certificate.dual, solution.lam
    levels = lam * np.broadcast_to(weights, len(theta))
    active, gradient = norms(theta) > 0, delta - Z.T @ (Z @ theta)
    pull = levels[active, None] * theta[active] / norms(theta[active])[:, None]
    distances = [*norms(gradient[active] - pull), *(norms(gradient) - levels)[~active], 0]
    charge = levels[active] @ norms(theta[active])
    objective = np.sum((Z @ theta) ** 2) / 2 - np.sum(delta * theta) + charge
    gap = objective + np.sum((Z @ dual) ** 2) / 2
    assert solution.certificate.ok
    # This Z rounds differently from the package's, and just above the floor a huge Φ shows that.
    rounding = np.finfo(float).eps * norms(abs(Z.T) @ (abs(Z) @ abs(dual)))
    assert (norms(delta - Z.T @ (Z @ dual)) <= levels + 1e-11 * lam + rounding).all()
    assert max(distances) / lam <= tol
    assert solution.certificate.kkt_residual == pytest.approx(max(distances) / lam, abs=2e-8)
    assert solution.objective == pytest.approx(objective, rel=1e-9)
    assert solution.certificate.gap == pytest.approx(gap, abs=1e-9 * abs(objective) + 1e-15)
    assert gap <= tol * (abs(objective) + charge)


def assert_is_ray(X, y, ray, lam, weights=1.0):
    Z, delta = moments(X, y)
    assert np.linalg.norm(Z @ ray) <= 1e-10 * np.linalg.norm(Z) * np.linalg.norm(ray)
    assert np.sum(delta * ray) > lam * np.sum(weights * norms(ray))


def assert_agree(ours, reference):
    assert ours.certificate.ok and reference.certificate.ok
    allowed = ours.certificate.gap + reference.certificate.gap + 1e-13 * abs(ours.objective)
    assert abs(ours.objective - reference.objective) <= allowed
    assert ours.support.tolist() == reference.support.tolist()


def shuffled_folds(count=5):
    """The folds that a tuned classifier draws by default."""
    return StratifiedKFold(count, shuffle=True, random_state=0)


def calibrated(fits, X, y, splits):
    """The folds' classifiers, under the one factor that suits all their held-out samples best."""
    tests = [test for _, test in splits]
    scores = np.vstack([fit.predict_log_proba(X[t]) for fit, t in zip(fits, tests, strict=True)])
    (n, size), is_true = scores.shape, y[np.concatenate(tests), None] == fits[0].classes_
    targets = np.where(is_true, n + 1, 1 / (size - 1)) / (n + 2)
    best = minimize_scalar(
        lambda t: -np.sum(targets * log_softmax(np.exp(t) * scores, axis=1)),
        bounds=(-20, np.log(8)),
    )
    for fit in fits:
        fit.model_ = fit.model_.calibrated(np.exp(best.x))
    return fits
