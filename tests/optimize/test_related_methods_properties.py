"""LPD, ROAD and DSDA on generated problems, against plain models judged in exact arithmetic."""

import warnings
from fractions import Fraction
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest
from flint import fmpq, fmpq_mat
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import msdacvx as mx
from msdacvx.certificates.lpd_road_dsda import LeastSquares, check_least_squares, check_lpd
from tests.helpers import moments

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "ignore:Solution may be inaccurate"
)
ORDINARY = ["plain", "correlated", "duplicate", "constant", "class constant", "ties", "shifted"]
AWKWARD = ["low rank", "nearly equal"]


class Case(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    share: float  # λ over λ_max.
    ordinary: bool  # Double precision can decide it, so it must be certified.
    tame: bool  # A plain model solves it accurately.


@st.composite
def cases(draw, kinds=ORDINARY + AWKWARD, shares=(0, 1e-13, 1e-7, 1 - 2**-53, 1, 1.5)):
    n, p = draw(st.integers(4, 24)), draw(st.integers(2, 12) | st.integers(13, 60))
    rng, kind = np.random.default_rng(draw(st.integers(0, 2**32))), draw(st.sampled_from(kinds))
    y = rng.permutation(np.arange(n) < draw(st.integers(2, n - 2))).astype(int)
    X = rng.standard_normal((n, p)) + rng.standard_normal((2, p))[y]
    dtype = draw(st.sampled_from([np.float64, np.float64, np.float32, np.int64]))
    if kind == "correlated":
        X += 5 * rng.standard_normal((n, 1))
    elif kind == "ties":
        X = np.round(X)
    elif kind == "low rank":
        X = X[:, : p // 2] @ rng.integers(-2, 3, (p // 2, p))
    elif kind == "nearly equal":
        X[:, 1] = X[:, 0] + 10.0 ** -draw(st.integers(3, 15)) * X[:, 1]
    elif kind == "shifted":
        X[:, 0] += 10.0 ** draw(st.integers(1, 6)) * y
    spread = draw(st.sampled_from([0, 0, 2, 6]))
    X *= 10.0 ** rng.uniform(-spread, spread, p)
    unit = 1 if dtype is np.int64 else 10.0 ** draw(st.sampled_from([0, 0, -9, -3, 3, 9]))
    if kind in ("duplicate", "constant", "class constant"):
        X[:, 0] = {"duplicate": X[:, 1], "constant": 0.1, "class constant": 0.1 + y / 3}[kind]
    X = (np.round(8 * X) if dtype is np.int64 else X * unit).astype(dtype)
    share = draw(st.sampled_from(shares) | st.floats(0.01, 0.99))
    # Rounding to whole numbers can make columns dependent by chance, which matters at λ = 0.
    rounded = kind == "ties" or dtype is np.int64
    ordinary = kind in ORDINARY and (share >= 0.01 or (share == 0 and not rounded and n > p + 4))
    ordinary |= kind in AWKWARD and share >= 0.01
    tame = ordinary and spread == 0 and unit == 1 and kind != "shifted" and 0.01 <= share <= 0.99
    return Case(X, y, share, ordinary, tame)


def exact(array):
    values = np.asarray(array)
    return np.array([Fraction(v) for v in values.ravel().tolist()]).reshape(values.shape)


def exact_moments(X, y):
    """The class-centred data, n − 2 and δ, as fractions."""
    X = exact(X)
    means = np.array([X[y == k].mean(axis=0) for k in (0, 1)])
    return X - means[y], len(y) - 2, means[1] - means[0]


def has_signal(case):
    """Whether the class means differ by more than their rounding."""
    Z, delta = moments(case.X.astype(float), case.y)
    largest = np.abs(delta).argmax()
    return abs(delta[largest, 0]) > 1e-6 * np.linalg.norm(Z[:, largest])


def below_floor(problem, lam):
    try:
        mx.lpd(problem, lam)
    except mx.InfeasibleError:
        return True
    return False


def plain_minimiser(objective, theta, constraints=()):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL)
        except cp.SolverError:
            return None
    return theta.value


def assert_none_is_better(case, solution, value, rivals, baseline):
    """``value`` is the exact objective."""
    certificate = solution.certificate
    assert certificate.ok or not case.ordinary, certificate
    if not certificate.ok:
        return
    ours, allowed = value(solution.theta[:, 0]), 2e-6 * solution.objective + 1e-18 * baseline
    assert abs(ours - solution.objective) <= allowed and certificate.gap <= allowed
    values = [value(rival) for rival in rivals if rival is not None]
    assert all(ours - theirs <= certificate.gap + 1e-12 * ours for theirs in values)
    if case.tame:
        assert float(ours) == pytest.approx(float(values[0]), rel=1e-4, abs=1e-7)


def exact_solution(matrix, target):
    """A solution of a square system in fractions, or None if it has none."""
    table = np.column_stack([matrix, target])
    entries = [fmpq(value.numerator, value.denominator) for value in table.ravel()]
    reduced, rank = fmpq_mat(*table.shape, entries).rref()
    solution = exact(np.zeros(len(target)))
    for row in reduced.tolist()[:rank]:
        pivot = next(j for j, value in enumerate(row) if value != 0)
        if pivot == len(target):
            return None
        solution[pivot] = Fraction(int(row[-1].p), int(row[-1].q))
    return solution


@given(cases())
def test_dsda_is_optimal_when_certified(case):
    X, y = case.X.astype(float), case.y
    A, response = X - X.mean(axis=0), y - y.mean()
    lam = case.share * 2 * np.abs(A.T @ response).max()
    rational = exact(X) - exact(X).mean(axis=0)
    target = exact(y) - exact(y).mean()

    def value(theta):
        theta = exact(theta)
        return ((target - rational @ theta) ** 2).sum() + Fraction(lam) * abs(theta).sum()

    theta = cp.Variable(X.shape[1])
    rivals = [plain_minimiser(cp.sum_squares(response - A @ theta) + lam * cp.norm1(theta), theta)]
    if case.share < 0.01 and X.shape[1] <= 12:
        rivals.append(exact_solution(rational.T @ rational, rational.T @ target))
    if has_signal(case):
        assert_none_is_better(case, mx.dsda(case.X, y, lam), value, rivals, response @ response)


@given(cases())
def test_road_is_optimal_when_certified(case):
    if not has_signal(case):
        return
    Z, delta = moments(case.X.astype(float), case.y)
    centred, freedom, normal = exact_moments(case.X, case.y)
    lam = case.share * (Z**2).sum(axis=0).mean() / np.abs(delta).max()

    def value(theta):
        theta = exact(theta) / (normal @ exact(theta))
        return ((centred @ theta) ** 2).sum() / freedom + Fraction(lam) * abs(theta).sum()

    theta = cp.Variable(len(delta))
    objective = cp.sum_squares(Z @ theta) + lam * cp.norm1(theta)
    rivals = [plain_minimiser(objective, theta, [delta[:, 0] @ theta == 1])]
    if case.share < 0.01 and len(delta) <= 12:
        rivals.append(exact_solution(centred.T @ centred, normal))
    singles = [((centred[:, j] / d) ** 2).sum() / freedom for j, d in enumerate(normal) if d]
    solution = mx.road(mx.Problem.from_data(case.X, case.y), lam)
    assert_none_is_better(case, solution, value, rivals, float(min(singles)))
    if solution.certificate.ok:
        assert abs(normal @ exact(solution.theta[:, 0]) - 1) <= 1e-6


@given(cases())
def test_lpd_is_optimal_when_certified(case):
    if not has_signal(case):
        return
    problem = mx.Problem.from_data(case.X, case.y)
    lam = case.share * mx.lambda_max(problem)
    centred, freedom, _ = exact_moments(case.X, case.y)
    delta = exact(problem.delta[:, 0])  # One ulp below λ_max, its last digit decides the answer.

    def sigma_times(vector):
        return centred.T @ (centred @ exact(vector)) / freedom

    plain = None
    if case.tame:
        Z = moments(case.X.astype(float), case.y)[0]
        block, d = np.hstack([Z.T @ Z, -Z.T @ Z]), problem.delta[:, 0]
        plain = linprog(np.ones(2 * len(d)), np.vstack([block, -block]), lam + np.append(d, -d))
    try:
        solution = mx.lpd(problem, lam)
    except mx.InfeasibleError as refusal:
        ray, lengths = refusal.ray[:, 0], np.linalg.norm(centred.astype(float), axis=0)
        assert np.linalg.norm((centred @ exact(ray)).astype(float)) <= 1e-13 * lengths @ abs(ray)
        assert delta @ exact(ray) > lam * abs(ray).sum()
        assert plain is None or plain.status != 0
        return
    certificate, theta = solution.certificate, solution.theta[:, 0]
    if not certificate.ok:
        # At the floor itself, and so near it that θ is vast, doubles cannot decide.
        assert not case.ordinary or (lam > 0 and below_floor(problem, 0.999 * lam)), certificate
        return
    if plain is not None:
        assert solution.objective == pytest.approx(plain.fun, rel=1e-5, abs=1e-7)
    if lam and abs(sigma_times(theta) - delta).max() <= lam:
        dual = exact(certificate.dual[:, 0])
        bound = (delta @ dual - Fraction(lam) * abs(dual).sum()) / max(
            abs(sigma_times(dual)).max(), 1
        )
        assert solution.objective - bound <= 1e-6 * solution.objective
    else:
        best = exact_solution(centred.T @ centred / freedom, delta)
        assert abs(sigma_times(theta) - delta).max() <= lam + 1e-9 * abs(delta).max() or not lam
        if lam == 0:
            assert solution.objective == pytest.approx(float(abs(best).sum()), rel=2e-6)


@given(cases(ORDINARY, shares=[0.5]), st.sampled_from([0, 0.999, 1.001, -1]))
def test_a_damaged_theta_is_refused(case, factor):
    if not has_signal(case):
        return
    problem, X = mx.Problem.from_data(case.X, case.y), case.X.astype(float)
    Z, delta = problem.factor.columns(np.arange(X.shape[1])), problem.delta[:, 0]
    A, response = X - X.mean(axis=0), case.y - case.y.mean()
    lam = case.share * 2 * np.abs(A.T @ response).max()
    for squares, solution in [
        (LeastSquares(A, response, lam), mx.dsda(X, case.y, lam)),
        (LeastSquares(Z, 0 * response, lam, delta), mx.road(problem, lam)),
    ]:
        assert not check_least_squares(squares, factor * solution.theta[:, 0], 1e-6)
    lam = case.share * mx.lambda_max(problem)
    try:
        solution = mx.lpd(problem, lam)
    except mx.InfeasibleError:
        return
    theta, dual = factor * solution.theta[:, 0], solution.certificate.dual[:, 0]
    for witness in (dual, factor * dual) * solution.certificate.ok:
        assert not check_lpd(Z, delta, lam, theta, witness, 1e-6)


@given(cases(["plain", "correlated", "duplicate", "constant"], shares=[1 - 2**-53, 1, 1.5]))
def test_proposition_1_is_confirmed_above_the_floor(case):
    if not has_signal(case):
        return
    problem = mx.Problem.from_data(case.X, case.y)
    lam = case.share * mx.lambda_max(problem)
    if not below_floor(problem, lam / 1.05):
        assert mx.theory.check_equivalence(case.X, case.y, lam)
