import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import msdacvx as mx
from msdacvx._utils.rows import SparseRows
from msdacvx.certificates.rays import ray_gain
from tests.helpers import make_data, norms
from tests.rationals import exact, exact_least_loss, exact_moments

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
both_solvers = pytest.mark.parametrize("solver", ["cd", "cvxpy"])
both_layouts = pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
SINGULAR = "singular to working precision"


def noise(*shape):
    return np.random.default_rng(1).standard_normal(shape)


def first_weight(weight):
    return mx.GroupLasso([weight, 1, 1, 1, 1, 1])


@both_solvers
@pytest.mark.parametrize("scale", [1e-10, 1e-40])
@pytest.mark.parametrize("lam, weight", [(0.5, 0), (0.5, 1e-3), (0, 1)])
def test_leaving_out_a_short_column_shows_in_the_gap(scale, lam, weight, solver):
    X, y = make_data(30, 6, 3)
    best = mx.solve(mx.Problem.from_data(X, y), lam, first_weight(weight))
    X[:, 0] *= scale
    problem, penalty = mx.Problem.from_data(X, y), first_weight(weight * scale)
    without = mx.solve(problem, lam, first_weight(np.inf))
    loss = without.objective - best.objective
    refusal = mx.certify(problem, without.theta, lam, penalty)
    assert not refusal and refusal.gap == pytest.approx(loss) and loss > 0.1
    assert mx.certify(problem, without.theta, lam, penalty, dual=without.theta).gap > 0.999 * loss
    solution = mx.solve(problem, lam, penalty, solver)
    assert solution.certificate.ok and solution.objective == pytest.approx(best.objective)


@pytest.mark.parametrize("penalty", [mx.GroupSCAD(), mx.GroupMCP()], ids=repr)
@pytest.mark.parametrize("lam", [0, 0.1])
def test_a_short_column_cannot_feign_stationarity(penalty, lam):
    problem = mx.Problem.from_moments(np.diag([1e-20, 1]), [1e-10, 2])
    assert mx.certify(problem, [1e10, 2], lam, penalty)
    refusal = mx.certify(problem, [1e9, 2], lam, penalty)
    assert not refusal and "unpenalised rows" in refusal.reason


@both_solvers
@pytest.mark.parametrize("weight", [1e-8, 1e-12, 1e-300])
def test_tiny_weights_are_certified(weight, solver):
    problem = mx.Problem.from_data(*make_data(30, 6, 3))
    solution = mx.solve(problem, 0.5, first_weight(weight), solver)
    assert solution.certificate.ok
    assert solution.objective == pytest.approx(mx.solve(problem, 0.5, first_weight(0)).objective)


@both_layouts
@pytest.mark.parametrize("digits", range(6, 16))
@pytest.mark.parametrize("lam", [0, 0.5])
def test_nearly_equal_columns_are_right_or_called_singular(digits, lam, layout):
    X, y = make_data(30, 3, 3)
    X[:, 1] = X[:, 0] + 10.0**-digits * noise(30)
    problem = mx.Problem.from_data(layout(X), y)
    solution = mx.solve(problem, lam, mx.GroupLasso([0, 0, 0]))
    if solution.certificate.ok:
        assert solution.objective == pytest.approx(float(exact_least_loss(*exact_moments(X, y))))
    else:
        assert digits > 7 and "columns 0, 1" in solution.certificate.reason
        assert SINGULAR in solution.certificate.reason
    merged = mx.solve(problem, 0, mx.GroupLasso([1, np.inf, 1])).theta
    assert not mx.certify(problem, merged, lam, mx.GroupLasso([0, 0, 0]))


@both_layouts
@pytest.mark.parametrize("n", [12, 2000])
@pytest.mark.parametrize("mixture", [[1, 0, 0], [1e-9, 0, 0], [1, -3, 0], [0.1, 0.7, 1]])
def test_collinear_columns_stay_certified_at_zero(n, mixture, layout):
    X, y = make_data(n, 3, 3)
    X = np.round(10 * X) + 50
    solution = mx.solve(mx.Problem.from_data(layout(np.column_stack([X, X @ mixture])), y), 0)
    assert solution.certificate.ok
    assert solution.objective == pytest.approx(mx.solve(mx.Problem.from_data(X, y), 0).objective)


def assert_never_unbounded(problem, solver):
    assert mx.lambda_floor(problem).lower == 0
    for lam in (0, 0.1 * mx.lambda_max(problem)):
        try:
            certificate = mx.solve(problem, lam, solver=solver, max_iter=400).certificate
        except mx.SolverError as error:
            assert SINGULAR in str(error)
        else:
            assert certificate.ok or SINGULAR in certificate.reason


@both_solvers
@pytest.mark.parametrize("p, distance", [(300, 1e-10), (20, 1e-13), (20, 1e-15)])
def test_a_barely_definite_sigma_has_no_floor(p, distance, solver):
    sigma = np.where(np.eye(p), 1, 1 - distance)
    assert_never_unbounded(mx.Problem.from_moments(sigma, noise(p)), solver)


def test_a_singular_sigma_keeps_its_rank():
    Z = noise(10, 200)
    assert mx.Problem.from_moments(Z.T @ Z, np.ones(200)).freedom == 10


@both_solvers
@pytest.mark.parametrize("distance", [1e-10, 1e-12, 1e-14])
def test_nearly_collinear_columns_give_no_ray(distance, solver):
    X, y = make_data(30, 4, 2)
    X[:, 1] = X[:, 0] + y
    ray = SparseRows.of(np.array([[-1.0], [1], [0], [0]]))
    assert ray_gain(mx.Problem.from_data(X, y), ray) == pytest.approx(1)
    X[:, 1] += distance * noise(30)
    assert ray_gain(mx.Problem.from_data(X, y), ray) == 0
    assert_never_unbounded(mx.Problem.from_data(X, y), solver)


@both_solvers
@pytest.mark.parametrize("means", [[0, 1e7, 1e7], [1e7, 0, -3e6], [1e7, 1e-3, 5]])
def test_a_large_class_mean_costs_sparse_data_no_digits(means, solver):
    X, y = make_data(40, 8, 3)
    X[np.abs(X) < 0.5] = 0
    X[:, 0] = np.where(np.array(means)[y] == 0, 0, np.array(means)[y] + noise(40))
    problem, dense = (mx.Problem.from_data(given, y) for given in (sparse.csr_array(X), X))
    assert problem.factor.matrix.nnz <= np.count_nonzero(X)
    features = np.arange(8)
    gram = problem.factor.gram(features, features)
    np.testing.assert_allclose(gram, dense.factor.gram(features, features), atol=1e-13)
    lam = 0.01 * mx.lambda_max(dense)
    solution = mx.solve(problem, lam, solver=solver)
    assert solution.certificate.ok
    assert solution.objective == pytest.approx(mx.solve(dense, lam).objective)


@both_solvers
@pytest.mark.parametrize("penalty", [None, mx.GroupLinf(), mx.SparseGroupLasso(0.5)], ids=repr)
def test_a_huge_column_that_is_constant_within_classes_is_named(solver, penalty):
    X, y = make_data(24, 25, 8)
    frame = pd.DataFrame(X).add_prefix("g").assign(code=np.round(5e7 * np.abs(noise(8)))[y])
    problem = mx.Problem.from_data(frame, y)
    top = mx.lambda_max(problem, penalty)
    assert mx.lambda_floor(problem, penalty, 1e-5).lower == pytest.approx(top, rel=1e-5)
    with pytest.raises(mx.UnboundedError, match="'code'"):
        mx.solve(problem, top / 2, penalty, solver)
    with pytest.warns(mx.FloorWarning, match="'code'"):
        model = mx.MSDACV(penalty=penalty, solver=solver, cv=3).fit(frame, y)
    assert model.solution_.certificate.ok


@both_solvers
def test_a_strong_shared_factor_allows_a_tight_tolerance(solver):
    X, y = make_data(60, 20, 3)
    X += 100 * noise(60, 1)
    path = mx.solve_path(mx.Problem.from_data(X, y), n_lambdas=8, tol=1e-9, solver=solver)
    assert all(solution.certificate.ok for solution in path)
    (sigma, delta), theta, lam = exact_moments(X, y), path[-1].theta, path[-1].lam
    gradient, used = (delta - sigma @ exact(theta)).astype(float), norms(theta) > 0
    pull = lam * theta[used] / norms(theta[used])[:, None]
    assert norms(gradient[used] - pull).max() <= 1.5e-9 * lam


def test_rounding_at_lambda_max_leaves_no_gap_under_a_ridge():
    problem, penalty = mx.Problem.from_moments([[1.0]], [1.0]), mx.GroupElasticNet(0.1)
    assert mx.certify(problem, [0], np.nextafter(1, 0), penalty)
    assert not mx.certify(problem, [0], 0.999, penalty)
