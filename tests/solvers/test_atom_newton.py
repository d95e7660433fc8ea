"""The solver, λ_max and the floor of an expression that can be read as a sum of atoms."""

import sys

import clarabel
import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

import msdacvx as mx
from msdacvx.atoms.catalogue import RankOnes
from msdacvx.penalties.binding import bind
from msdacvx.penalties.bound import Reading
from msdacvx.solvers.newton import systems
from msdacvx.solvers.newton.lagrangian import Lagrangian
from tests.atoms.expressions import random_penalties
from tests.helpers import assert_is_ray, make_data, moments, norms, optimum, plain_model
from tests.strategies import seeds
from tests.user_penalties import Blocks, NonNegative, PlainGroupLasso, WithProx, Written


def group(theta):
    return cp.sum(cp.norm(theta, 2, axis=1))


def class_fusion(theta):
    return cp.sum(cp.abs(theta)) + cp.sum(cp.abs(theta[:, 0] - theta[:, 1]))


FORMULAS = {
    "sparse group": lambda t: 0.6 * group(t) + 0.4 * cp.sum(cp.abs(t)),
    "largest entry": lambda t: cp.sum(cp.max(cp.abs(t), axis=1)),
    "class fusion": lambda t: group(t) + 0.2 * class_fusion(t),
    "total variation": lambda t: group(t) + 0.2 * cp.sum(cp.abs(cp.diff(t))),
    "nuclear": lambda t: group(t) + 0.5 * cp.normNuc(t),
    "non-negative": lambda t: (group(t), [t >= 0]),
    "exclusive": lambda t: cp.sum(cp.square(cp.norm(t, 1, axis=1))),
}
SPARSE_GROUP, BUILT_IN = Written(FORMULAS["sparse group"]), mx.SparseGroupLasso(0.4)


@pytest.fixture
def clarabel_calls(monkeypatch):
    """A list that grows by one whenever Clarabel is set up."""
    calls, real = [], clarabel.DefaultSolver
    monkeypatch.setattr(clarabel, "DefaultSolver", lambda *data: calls.append(1) or real(*data))
    return calls


def assert_same_path(ours, reference):
    assert len(ours) == len(reference) and ours.certified.all() and len(ours[-1].support)
    for solution, expected in zip(ours, reference, strict=True):
        assert solution.objective == pytest.approx(expected.objective, rel=1e-6, abs=1e-10)
        assert solution.support.tolist() == expected.support.tolist()


@given(random_penalties(), seeds, st.integers(2, 4), st.sampled_from([0.02, 0.1, 0.5]))
def test_a_generated_penalty_reaches_plain_cvxpys_minimum(formula, seed, classes, lam):
    X, y = make_data(30, 7, classes, seed)
    solution = mx.solve(mx.Problem.from_data(X, y), lam, Written(formula))
    assert solution.certificate and solution.certificate.claim == "optimal"
    least = optimum(plain_model(*moments(X, y), lam, formula)[1])
    assert solution.objective == pytest.approx(least, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("name", FORMULAS)
def test_a_path_on_wide_data_needs_no_clarabel(name, clarabel_calls):
    X, y = make_data(15, 36, 3)
    lambdas = np.geomspace(3, 0.3, 8) if name == "exclusive" else None
    path = mx.solve_path(mx.Problem.from_data(X, y), lambdas, 8, penalty=Written(FORMULAS[name]))
    assert len(path) == 8 and path.certified.all() and not clarabel_calls
    least = optimum(plain_model(*moments(X, y), path.lambdas[-1], FORMULAS[name])[1])
    assert path[-1].objective == pytest.approx(least, rel=1e-6) and clarabel_calls


@pytest.mark.parametrize("scale", [1e-5, 1, 1e5])
@pytest.mark.parametrize(
    ("name", "built_in", "cost"),
    [
        ("sparse group", BUILT_IN, lambda V: 0.6 * norms(V).sum() + 0.4 * abs(V).sum()),
        ("largest entry", mx.GroupLinf(), lambda V: abs(V).max(axis=1).sum()),
    ],
    ids=["sparse group", "largest entry"],
)
def test_the_limits_are_those_of_the_closed_forms(
    wide, name, built_in, cost, scale, clarabel_calls
):
    X, y = scale * wide[0], wide[1]
    problem, (Z, delta) = mx.Problem.from_data(X, y), moments(X, y)
    penalty = Written(FORMULAS[name])
    top, floor = mx.lambda_max(problem, penalty), mx.lambda_floor(problem, penalty, rtol=0.01)
    assert not clarabel_calls
    assert 1 <= top / mx.lambda_max(problem, built_in) <= 1 + 1e-6
    exact = mx.lambda_floor(problem, built_in)
    assert floor.lower <= exact.upper and exact.lower <= floor.upper <= 1.01 * floor.lower
    assert_is_ray(X, y, floor.ray, 0)
    assert np.sum(delta * floor.ray) >= (1 - 1e-9) * floor.lower * cost(floor.ray)
    assert built_in.dual(delta - Z.T @ (Z @ floor.dual)).max() <= (1 + 1e-7) * floor.upper


@pytest.mark.parametrize("name", ["class fusion", "total variation", "nuclear", "non-negative"])
def test_the_limits_are_plain_cvxpys(name):
    """Each is the largest ⟨δ, V⟩ with Ω(V) ≤ 1. For the floor, ZV = 0 too."""
    X, y = make_data(8, 24, 3)
    X = X - X.mean(axis=1, keepdims=True)  # A shared factor would leave no non-negative ray.
    problem, (Z, delta) = mx.Problem.from_data(X, y), moments(X, y)
    penalty = Written(FORMULAS[name])
    V = cp.Variable(delta.shape)
    omega, constraints = bind(penalty, problem).omega(V)
    gain = cp.Maximize(cp.sum(cp.multiply(delta, V)))
    top, exact = (
        cp.Problem(gain, [omega <= 1, *constraints, *more]).solve(cp.CLARABEL)
        for more in ([], [Z @ V == 0])
    )
    assert mx.lambda_max(problem, penalty) == pytest.approx(top, rel=1e-6)
    floor = mx.lambda_floor(problem, penalty, rtol=0.01)
    assert 0 < floor.lower * (1 - 1e-6) <= exact <= floor.upper * (1 + 1e-6)
    assert floor.upper <= 1.01 * floor.lower
    V.value = floor.ray / abs(floor.ray).max()
    assert_is_ray(X, y, V.value, 0)
    assert gain.value >= (1 - 1e-8) * floor.lower * omega.value
    assert all(np.max(each.violation()) < 1e-8 for each in constraints)


@pytest.mark.parametrize(
    ("method", "name"),
    [
        *(("_factorised", name) for name in ("class fusion", "total variation", "nuclear")),
        *(("_through_scores", name) for name in ("class fusion", "exclusive")),
        *(("_iterative", name) for name in ("class fusion", "total variation", "nuclear")),
    ],
)
def test_each_newton_system_agrees_with_a_dense_solve(method, name, monkeypatch):
    monkeypatch.setattr(systems, "_CG_ACCURACY", 1e-12)
    monkeypatch.setattr(systems, "_MOST_UNKNOWNS", 1000 * (method == "_factorised"))
    (X, y), rng = make_data(12, 30, 4), np.random.default_rng(0)
    problem, Z = mx.Problem.from_data(X, y), moments(X, y)[0]
    omega = bind(Written(FORMULAS[name]), problem).atoms
    size, A = len(omega.offset), omega.matrix.toarray()
    each = np.arange(size)
    # The form of an atom's Jacobian: a diagonal, and one spike for each term. Some are zero.
    curvature = [
        RankOnes(np.ones(size), each, np.arange(size + 1), rng.uniform(-1, 2, size).clip(0)),
        RankOnes(rng.normal(size=size), each, omega.starts, rng.uniform(0, 2, len(omega.sizes))),
    ]
    spikes = (omega.term_of[:, None] == np.arange(len(omega.sizes))) * curvature[1].values[:, None]
    jacobian = np.diag(curvature[0].factors) + spikes * curvature[1].factors @ spikes.T
    diagonal, side = rng.uniform(0.01, 1, 90), rng.normal(size=90)
    covariance = np.kron(Z.T @ Z, np.eye(3))
    expected = np.linalg.solve(covariance + np.diag(diagonal) + A.T @ jacobian @ A, side)
    newton = systems.NewtonSystems(problem.factor, omega)
    step = getattr(newton, method)(diagonal, curvature)(side)
    np.testing.assert_allclose(step, expected, atol=1e-9 * abs(expected).max())
    np.testing.assert_allclose(newton.covariance_times(side), covariance @ side, atol=1e-10)


@pytest.mark.parametrize("method", ["_through_scores", "_iterative"])
def test_a_large_system_leads_to_the_same_solution(wide, method, monkeypatch, clarabel_calls):
    monkeypatch.setattr(systems.NewtonSystems, "solver", getattr(systems.NewtonSystems, method))
    problem = mx.Problem.from_data(*wide)
    path = mx.solve_path(problem, [2, 1.5], penalty=SPARSE_GROUP)
    assert not clarabel_calls
    assert_same_path(path, mx.solve_path(problem, [2, 1.5], penalty=BUILT_IN))


@pytest.mark.parametrize(
    "problem_of",
    [
        lambda X, y: mx.Problem.from_data(sparse.csr_array(X * (abs(X) > 1)), y),
        mx.moments.Shrunk(0.3),
        mx.moments.Kronecker((8, 10)),
    ],
    ids=["sparse X", "Shrunk", "Kronecker"],
)
def test_any_form_of_sigma_gives_the_built_in_path(wide, problem_of, clarabel_calls):
    problem = problem_of(*wide)
    path = mx.solve_path(problem, n_lambdas=5, penalty=SPARSE_GROUP)
    assert not clarabel_calls
    assert_same_path(path, mx.solve_path(problem, path.lambdas, penalty=BUILT_IN))


def test_a_ridge_gives_solutions_below_the_floor(wide, clarabel_calls):
    problem = mx.Problem.from_data(*wide)
    lambdas = mx.lambda_floor(problem, BUILT_IN).lower * np.array([1.5, 0.5, 0.05])
    clarabel_calls.clear()
    path = mx.solve_path(problem, lambdas, penalty=SPARSE_GROUP.with_ridge(0.3))
    assert not clarabel_calls
    assert_same_path(path, mx.solve_path(problem, lambdas, penalty=BUILT_IN.with_ridge(0.3)))


def test_excluded_rows_stay_zero_and_set_no_limit(wide, clarabel_calls):
    class Rewritten(mx.GroupLasso):
        def expression(self, theta):
            return group(theta)

    problem = mx.Problem.from_data(*wide)
    weights = np.where(norms(problem.delta) >= np.sort(norms(problem.delta))[-2], np.inf, 1)
    path = mx.solve_path(problem, n_lambdas=5, penalty=Rewritten(weights))
    floor = mx.lambda_floor(problem, Rewritten(weights), rtol=0.01)
    assert not clarabel_calls
    built_in = mx.GroupLasso(weights)
    assert path.lambdas[0] == pytest.approx(mx.lambda_max(problem, built_in), rel=1e-6)
    assert_same_path(path, mx.solve_path(problem, path.lambdas, penalty=built_in))
    exact = mx.lambda_floor(problem, built_in)
    assert floor.lower <= exact.upper and exact.lower <= floor.upper
    assert not floor.ray[np.isinf(weights)].any()


@pytest.mark.parametrize("share", [0.98, 0.3])
def test_below_the_floor_there_is_a_ray(wide, share):
    problem = mx.Problem.from_data(*wide)
    floor = mx.lambda_floor(problem)
    with pytest.raises(mx.UnboundedError) as refusal:
        mx.solve(problem, share * floor.lower, PlainGroupLasso())
    assert_is_ray(*wide, refusal.value.ray, share * floor.lower)
    lambdas = [2 * floor.upper, 1.02 * floor.upper, share * floor.lower]
    with pytest.warns(mx.FloorWarning, match="2 of 3"):
        path = mx.solve_path(problem, lambdas, penalty=PlainGroupLasso())
    assert_same_path(path, mx.solve_path(problem, lambdas[:2]))


def test_max_features_ends_the_path_where_it_ends_the_built_in_one(wide):
    problem = mx.Problem.from_data(*wide)
    lambdas = mx.solve_path(problem, n_lambdas=10, penalty=BUILT_IN).lambdas[1:]
    path, expected = (
        mx.solve_path(problem, lambdas, max_features=5, penalty=penalty)
        for penalty in (SPARSE_GROUP, BUILT_IN)
    )
    assert path.stop_reason == "max_features" and len(path[-1].support) <= 5
    assert_same_path(path, expected)


def test_max_iter_is_not_overruled_by_clarabel(tall):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        solution = mx.solve(mx.Problem.from_data(*tall), 0.1, SPARSE_GROUP, max_iter=1)
    assert not solution.certificate and solution.certificate.kkt_residual > 1e-3


class Logged(PlainGroupLasso):
    """Marks each reading of its expression in a file, which other processes can reach too."""

    def __init__(self, log):
        self.log = log

    def expression(self, theta):
        if sys._getframe(2).f_code is Reading.atoms.func.__code__:
            with open(self.log, "a") as log:
                log.write(".")
        return super().expression(theta)


class Adapting(Logged):
    def adapt(self, problem):
        return self


@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.parametrize(("kind", "count"), [(Logged, 1), (Adapting, 1 + 3)])
def test_cross_validation_reads_once_or_once_a_fold(tall, tmp_path, kind, count, n_jobs):
    options = {"cv": 3, "lambdas": [2, 1, 0.3, 0.1]}
    model = mx.MSDACV(penalty=kind(tmp_path / "log"), n_jobs=n_jobs, **options).fit(*tall)
    assert (tmp_path / "log").read_text() == "." * count
    np.testing.assert_allclose(model.cv_mean_, mx.MSDACV(**options).fit(*tall).cv_mean_, rtol=1e-3)


@pytest.mark.parametrize("penalty", [WithProx(), NonNegative(), Blocks()], ids=repr)
def test_no_prox_is_taken_on_trust_if_the_expression_can_be_read(wide, penalty, clarabel_calls):
    path = mx.MSDACV(cv=2, n_lambdas=8, penalty=penalty).fit(*wide).path_
    assert len(path) == 8 and not clarabel_calls
    for certificate in (solution.certificate for solution in path):
        assert certificate and certificate.claim == "optimal" and certificate.relative_gap <= 1e-6


@pytest.mark.parametrize(
    "fault",
    [
        lambda found: found._replace(theta=0 * found.theta, is_solved=False),
        lambda found: found._replace(theta=1.01 * found.theta),
    ],
    ids=["gives up", "is wrong"],
)
@pytest.mark.parametrize("data", ["tall", "wide"])
def test_clarabel_takes_over_from_a_solver_that_fails(
    data, fault, request, monkeypatch, clarabel_calls
):
    problem, honest = mx.Problem.from_data(*request.getfixturevalue(data)), Lagrangian.solve
    monkeypatch.setattr(Lagrangian, "solve", lambda *given: fault(honest(*given)))
    path = mx.solve_path(problem, [2, 1.5], penalty=SPARSE_GROUP)
    assert clarabel_calls
    monkeypatch.undo()
    assert_same_path(path, mx.solve_path(problem, [2, 1.5], penalty=BUILT_IN))


def test_sets_of_columns_on_very_different_scales_need_no_clarabel(monkeypatch):
    """A quiet column's entry is tiny in the loss, yet it turns its set."""
    X, y = make_data(40, 60, 2)
    problem = mx.Problem.from_data(X * np.tile([1e3, 1e-2, 1, 30, 1e-1], 12), y)
    sets = Written(lambda t: sum(cp.norm(t[i : i + 5], "fro") for i in range(0, 60, 5)))
    monkeypatch.setattr("msdacvx.solvers.clarabel.expression.solve_conic", None)
    path = mx.solve_path(problem, n_lambdas=20, penalty=sets)
    assert path.certified.all() and all(len(each.support) % 5 == 0 for each in path)
