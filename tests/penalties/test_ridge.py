"""`with_ridge`, against plain cvxpy models."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

import msdacvx as mx
from tests.helpers import make_data, moments

RIDGE, P = 0.4, 14
SETS = [[0, 1, 2], [2, 3, 4, 5], [5, 6]]


class Entries(mx.Penalty):
    def __init__(self, c=1.0):
        self.c = c

    def expression(self, theta):
        return self.c * cp.sum(cp.abs(theta))


class EntriesByRow(Entries):
    def prox(self, row, step):
        return np.sign(row) * np.maximum(np.abs(row) - step * self.c, 0)


class EntriesAtOnce(Entries):
    def prox_matrix(self, theta, step):
        return np.sign(theta) * np.maximum(np.abs(theta) - step * self.c, 0)


def rows(theta):
    return cp.norm(theta, 2, axis=1)


def entries(theta):
    return cp.sum(cp.abs(theta)), []


def latent(theta):
    sets = SETS + [[j] for j in range(7, P)]
    copies = [cp.Variable((len(members), theta.shape[1])) for members in sets]
    total = sum(np.eye(P)[:, members] @ V for members, V in zip(sets, copies, strict=True))
    return sum(cp.norm(V, "fro") for V in copies), [total == theta]


CONVEX = {
    "group": (mx.GroupLasso(), lambda t: (cp.sum(rows(t)), [])),
    "linf": (mx.GroupLinf(), lambda t: (cp.sum(cp.max(cp.abs(t), axis=1)), [])),
    "sparse": (mx.SparseGroupLasso(0.5), lambda t: ((cp.sum(rows(t)) + entries(t)[0]) / 2, [])),
    "slope": (mx.GroupSLOPE([2, 1]), lambda t: (cp.sum(rows(t)) + cp.max(rows(t)), [])),
    "sets": (mx.GeneSetLasso(SETS), latent),
    "expression": (Entries(), entries),
    "prox": (EntriesByRow(), entries),
    "prox_matrix": (EntriesAtOnce(), entries),
}


def reference(X, y, lam, omega):
    Z, delta = moments(X, y)
    theta = cp.Variable(delta.shape)
    cost, constraints = omega(theta)
    smooth = cp.sum_squares(Z @ theta) / 2 + RIDGE / 2 * cp.sum_squares(theta)
    objective = smooth - cp.sum(cp.multiply(delta, theta)) + lam * cost
    return cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL), theta.value


@pytest.mark.parametrize(
    ("name", "route"),
    [*((name, "cones") for name in CONVEX), *((name, "atoms") for name in list(CONVEX)[-3:])],
    indirect=["route"],
)
@pytest.mark.usefixtures("route")
def test_it_agrees_with_cvxpy_below_the_floor_and_refuses_wrong_answers(name):
    (plain, omega), (X, y) = CONVEX[name], make_data(9, P, 3)
    problem, penalty = mx.Problem.from_data(X, y), plain.with_ridge(RIDGE)
    lambdas = mx.lambda_max(problem, penalty) * np.array([0.5, 0.02, 0])
    assert lambdas[1] < mx.lambda_floor(problem, plain).lower
    assert mx.lambda_floor(problem, penalty).upper == 0
    solver = "auto" if name == "expression" else "cd"
    path = mx.solve_path(problem, lambdas, penalty=penalty, solver=solver)
    for lam, solution in zip(lambdas, path, strict=True):
        least, theta = reference(X, y, lam, omega)
        assert solution.certificate.ok and solution.certificate.claim == "optimal"
        assert solution.objective == pytest.approx(least, rel=1e-6)
        np.testing.assert_allclose(solution.theta, theta, atol=2e-3)
    lam, theta = lambdas[1], path[1].theta
    assert mx.certify(problem, theta, lam, path[1].penalty)
    assert not mx.certify(problem, 1.02 * theta, lam, penalty)
    assert not mx.certify(problem, theta, lam, plain.with_ridge(1.05 * RIDGE))
    np.testing.assert_allclose(
        mx.formulations.msda(problem, lam, penalty=penalty).solve(), theta, atol=2e-3
    )


@pytest.mark.parametrize("name", ["slope", "sets"])
def test_the_gap_of_a_matrix_norm_bounds_the_error_for_any_witness(name):
    (plain, omega), (X, y) = CONVEX[name], make_data(9, P, 3)
    problem, generator = mx.Problem.from_data(X, y), np.random.default_rng(0)
    (least, best), (Z, delta) = reference(X, y, 0.5, omega), moments(X, y)
    theta = best + 0.05 * generator.standard_normal(best.shape)
    cost, constraints = omega(cp.Constant(theta))
    value = 0.5 * cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
    value += np.sum((Z @ theta) ** 2) / 2 + RIDGE / 2 * np.sum(theta**2) - np.vdot(delta, theta)
    for dual in (best, theta, 0 * theta, -theta, 1e20 * theta):
        certificate = mx.certify(problem, theta, 0.5, plain.with_ridge(RIDGE), dual=dual)
        assert not certificate.ok and value - least - 1e-6 <= certificate.gap < np.inf


def test_ridges_add_up_and_a_users_attribute_does_not_count(wide):
    problem, own = mx.Problem.from_data(*wide), mx.GroupLasso()
    own.ridge = 7.0
    expected = mx.solve(problem, 0.2, mx.GroupElasticNet(0.75)).theta
    for penalty in (own.with_ridge(0.5).with_ridge(0.25), mx.GroupElasticNet(0.5).with_ridge(0.25)):
        assert np.array_equal(mx.solve(problem, 0.2, penalty).theta, expected)
    concave = mx.solve(problem, 0.2, mx.GroupMCP(ridge=0.5).with_ridge(0.25))
    assert np.array_equal(concave.theta, mx.solve(problem, 0.2, mx.GroupMCP(ridge=0.75)).theta)
    assert not mx.certify(problem, 1.02 * concave.theta, 0.2, concave.penalty)


@pytest.mark.parametrize("ridge", [-1, np.nan, np.inf, "1", None])
def test_a_bad_ridge_is_refused(wide, ridge):
    with pytest.raises(ValueError, match="ridge"):
        mx.GroupLasso().with_ridge(2).with_ridge(ridge)
    with pytest.raises(ValueError, match="ridge"):
        mx.MSDA(1, mx.GroupLasso().with_ridge(2)).set_params(penalty__ridge=ridge).fit(*wide)


def test_it_is_a_scikit_learn_parameter(wide):
    plain = mx.SparseGroupLasso(0.5)
    model = mx.MSDA(0.3, plain.with_ridge(1)).set_params(penalty__penalty__l1_ratio=0.2)
    assert model.get_params()["penalty__penalty__l1_ratio"] == 0.2 and plain.l1_ratio == 0.5
    for copy in (clone(model), pickle.loads(pickle.dumps(model))):
        assert repr(copy.penalty) == f"{mx.SparseGroupLasso(0.2)!r}.with_ridge(1.0)"
    grid = {"penalty__ridge": [0.5], "penalty__l1_ratio": [0.7]}
    best = GridSearchCV(model, grid, cv=2).fit(*wide).best_estimator_.solution_.penalty
    assert (best.ridge, best.l1_ratio) == (0.5, 0.7)
    with pytest.raises(ValueError, match="no parameter 'c'"):
        model.set_params(penalty__c=1)


def test_check_penalty_sees_through_the_ridge():
    class Wrong(Entries):
        def prox_matrix(self, theta, step):
            return theta / (1 + step)

    assert mx.check_penalty(Wrong().with_ridge(1)).findings[-1][:2] == ("prox", False)
    assert mx.check_penalty(mx.GroupMCP().with_ridge(1))


def test_proofs_cover_the_group_lasso_and_name_what_they_refuse(wide):
    solution = mx.MSDA(1, mx.GroupLasso().with_ridge(0.5), tol=1e-9).fit(*wide).solution_
    assert mx.prove(*wide, solution).support_proved
    with pytest.raises(ValueError, match=r"GroupLinf\(.*\).with_ridge"):
        mx.prove(*wide, mx.MSDA(1, mx.GroupLinf().with_ridge(0.5)).fit(*wide).solution_)


def test_a_users_penalty_is_tuned_saved_and_checked_with_its_ridge(tmp_path):
    X, y = make_data(24, 30, 3)
    model = mx.MSDACV(cv=2, n_lambdas=4, penalty=EntriesAtOnce().with_ridge(1)).fit(X, y)
    mx.save_model(model, tmp_path / "m.json", X, y)
    assert mx.check_model(tmp_path / "m.json", X, y, penalty=EntriesAtOnce().with_ridge(1))
    assert not mx.check_model(tmp_path / "m.json", X, y, penalty=EntriesAtOnce().with_ridge(2))
