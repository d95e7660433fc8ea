"""Penalties that are one-sided, have a domain, or inherit part of the problem."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms import indicator

import msdacvx as mx
from msdacvx.certificates.dual_point import Equations, propose
from msdacvx.cones.cones import Cone, Cones, Kind
from msdacvx.penalties.binding import bind
from tests.helpers import make_data, moments
from tests.user_penalties import PlainGroupLasso, Written


def group(theta):
    return cp.mixed_norm(theta, 2, 1)


def data(n=30, p=6, classes=3):
    generator, y = np.random.default_rng(0), np.arange(n) % classes
    return generator.standard_normal((n, p)) + 1.5 * generator.standard_normal((classes, p))[y], y


@pytest.fixture
def problem():
    return mx.Problem.from_data(*data())


@pytest.mark.usefixtures("route")
def test_a_one_sided_term_is_not_taken_for_a_norm():
    problem = mx.Problem.from_moments(np.eye(2), [-10, 1])
    penalty = Written(lambda t: group(t) + cp.square(cp.neg(t[0, 0])))
    solution = mx.solve(problem, 1, penalty)
    assert solution.certificate and solution.objective == pytest.approx(-13.5)
    assert solution.theta[0, 0] == pytest.approx(-3)
    assert not mx.certify(problem, [0, 0], 1, penalty)
    assert mx.certify(problem, [-5, 0], 1, penalty).gap == pytest.approx(6, rel=1e-5)
    assert mx.check_penalty(penalty)


@pytest.mark.parametrize(
    ("function", "lam", "optimum"),
    [
        (lambda t: cp.sum(t) - cp.sum(cp.entr(t)), 0.5, -8.378392),
        (lambda t: group(t) + 0.1 * cp.sum(cp.power(t, 1.5)), 0.5, -11.229555),
        (lambda t: group(t) + indicator([t >= 0]), 0, -16.915315),
        (lambda t: (group(t), [t >= 0]), 0, -16.915315),
        (lambda t: cp.sum(cp.power(t, 1.5)), 0, -16.915315),
    ],
)
@pytest.mark.usefixtures("route")
def test_the_domain_is_part_of_the_problem(problem, function, lam, optimum):
    solution = mx.solve(problem, lam, Written(function))
    assert solution.certificate and solution.objective == pytest.approx(optimum, abs=2e-6)
    assert solution.theta.min() >= 0
    plain = mx.formulations.msda(problem, lam, penalty=Written(function))
    assert plain.solve().min() > -1e-6
    free = mx.solve(problem, lam).theta
    assert "outside" in mx.certify(problem, free, lam, Written(function)).statement


@pytest.mark.parametrize(
    "function",
    [
        lambda t: cp.sum(cp.inv_pos(t + 1)) + cp.norm1(t),
        lambda t: group(t) - cp.log_det(np.eye(2) + cp.diag(t.T @ np.ones(6) / 6) - 0.99 * t[0, 0]),
        lambda t: group(t) + indicator([cp.ExpCone(t[0, 0], 1, 1e-3 + t[1, 1] / 1e4)]),
    ],
)
def test_a_theta_outside_the_domain_is_refused(problem, function):
    theta = mx.solve(problem, 0).theta * [[-1], *[[1]] * 5] * 3
    theta[0] = 50
    assert not mx.certify(problem, theta, 0.5, Written(function))
    assert not mx.certify(problem, mx.solve(problem, 0).theta, 0.5, Written(function))


@pytest.mark.usefixtures("route")
def test_a_constraint_is_not_met_by_cvxpys_own_loose_tolerance(problem):
    penalty = Written(lambda t: group(t) + indicator([t >= 0]))
    theta = mx.solve(problem, 0.5, Written(lambda t: (group(t), [t >= -1e-5]))).theta
    assert theta.min() < -9e-6 and not mx.certify(problem, theta, 0.5, penalty, tol=1e-3)


@pytest.mark.usefixtures("route")
def test_constraints_that_cannot_be_met(problem):
    with pytest.raises(mx.InfeasibleError, match="constraints"):
        mx.solve(problem, 1, Written(lambda t: (group(t), [t >= 1, cp.sum(t) <= 0])))


class Calling:
    def expression(self, theta):
        return super().expression(theta)


class Replacing:
    def expression(self, theta):
        return group(theta)


class WithProx(Calling):
    def prox(self, row, step):
        return max(0.0, 1 - step / max(np.linalg.norm(row), 1e-300)) * row


@pytest.mark.parametrize("lam", [0, 0.5])
@pytest.mark.parametrize("mixin", [Calling, Replacing, WithProx])
@pytest.mark.usefixtures("route")
def test_a_subclass_keeps_its_parents_ridge_and_exclusions(problem, mixin, lam):
    weights = [np.inf, 1, 1, 1, 1, 1]
    for parent, arguments in [(mx.GroupElasticNet, {"ridge": 2.0}), (mx.GroupLasso, {})]:
        child = type("Child", (mixin, parent), {})(**arguments, weights=weights)
        expected = mx.solve(problem, lam, parent(**arguments, weights=weights))
        solution = mx.solve(problem, lam, child)
        assert solution.certificate and 0 not in solution.support
        assert solution.objective == pytest.approx(expected.objective, rel=1e-6)
        formulation = mx.formulations.msda(problem, lam, penalty=child)
        np.testing.assert_allclose(formulation.solve(), expected.theta, atol=1e-3)
        assert not mx.certify(problem, mx.solve(problem, lam).theta, lam, child)


@pytest.mark.usefixtures("route")
def test_a_borrowed_expression_keeps_its_exclusions(problem):
    built_in = mx.GroupLasso([np.inf, 1, 1, 1, 1, 1])
    assert 0 not in mx.solve(problem, 0.5, Written(built_in.expression)).support


@pytest.mark.parametrize("factor", [1e-12, 1e-6, 1e6])
@pytest.mark.usefixtures("route")
def test_one_columns_scale_hides_no_error(factor):
    X, y = data()
    X[:, 0] *= factor
    problem = mx.Problem.from_data(X, y)
    best, ours = mx.solve(problem, 0.5), mx.solve(problem, 0.5, PlainGroupLasso())
    assert ours.certificate and ours.objective == pytest.approx(best.objective, rel=1e-6)
    wrong = mx.certify(problem, 1.1 * best.theta, 0.5, PlainGroupLasso())
    assert not wrong
    assert wrong.gap == pytest.approx(mx.certify(problem, 1.1 * best.theta, 0.5).gap, rel=1e-3)


@pytest.mark.parametrize("factor", [1e-10, 1e-14])
@pytest.mark.usefixtures("route")
def test_a_tiny_column_that_costs_nothing_must_be_used(factor):
    X, y = data()
    X[:, 0] *= factor
    problem, penalty = mx.Problem.from_data(X, y), Written(lambda t: group(t[1:]))
    without = mx.solve(problem, 0.5, mx.GroupLasso([np.inf, 1, 1, 1, 1, 1]))
    solution = mx.solve(problem, 0.5, penalty)
    assert solution.certificate and solution.objective < without.objective - 4
    assert not mx.certify(problem, without.theta, 0.5, penalty)
    assert not mx.certify(problem, without.theta, 0.5, penalty, dual=without.theta)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("closeness", [1e-7, 1e-11, 1e-13])
@pytest.mark.usefixtures("route")
def test_nearly_equal_columns_are_right_or_not_certified(closeness):
    X, y = data()
    apart = X.copy()
    X[:, 1] = X[:, 0] + closeness * X[:, 1]
    apart[:, 1] = (X[:, 1] - X[:, 0]) / closeness  # The same span, so the same optimum.
    penalty = Written(lambda t: group(t[2:]))
    optimum = mx.solve(mx.Problem.from_data(apart, y), 0.5, penalty).objective
    solution = mx.solve(mx.Problem.from_data(X, y), 0.5, penalty)
    assert not solution.certificate or solution.objective == pytest.approx(optimum, rel=1e-5)


@pytest.mark.usefixtures("route")
def test_a_large_constant_does_not_hide_a_gap(problem):
    penalty = Written(lambda t: group(t) + 1e7)
    solution = mx.solve(problem, 0.5, penalty)
    assert solution.certificate and not mx.certify(problem, 1.01 * solution.theta, 0.5, penalty)


@pytest.mark.parametrize(
    "far", [lambda t: indicator([cp.abs(t) <= 1e25]), lambda t: 1e-30 * cp.sum_squares(t)]
)
@pytest.mark.usefixtures("route")
def test_a_wall_far_away_is_no_floor(wide, far):
    floor = mx.lambda_floor(mx.Problem.from_data(*wide), Written(lambda t: group(t) + far(t)))
    assert floor.lower == 0 and floor.ray is None


@pytest.mark.usefixtures("route")
def test_the_floor_of_a_constrained_penalty_has_a_ray_in_its_domain():
    X, y = data(12, 60)
    problem, penalty = mx.Problem.from_data(X, y), Written(lambda t: (group(t), [t >= 0]))
    floor, (Z, _) = mx.lambda_floor(problem, penalty), moments(X, y)
    assert 0 < floor.upper < mx.lambda_floor(problem).lower
    assert floor.ray.min() > -1e-9 * floor.ray.max()
    assert np.abs(Z @ floor.ray).max() < 1e-12 * floor.ray.max()
    assert mx.solve(problem, 1.01 * floor.upper, penalty).certificate
    with pytest.raises(mx.UnboundedError):
        mx.solve(problem, 0.99 * floor.lower, penalty)


@pytest.mark.usefixtures("unreadable")
def test_a_forged_answer_from_clarabel_certifies_nothing(problem, monkeypatch):
    theta, penalty = 0.9 * mx.solve(problem, 0.5).theta, PlainGroupLasso()
    posed = bind(penalty, problem).conic_problem(0.5)
    scores, equations = posed.scores(theta), Equations(posed, posed.program)
    honest = propose(posed, posed.program, theta, scores, posed.scale)
    # These multipliers meet the equations exactly, but lie outside the cone.
    exact = np.linalg.lstsq(posed.program.A.T.toarray(), -equations.residual(honest))[0]
    forged = honest._replace(z=honest.z + exact)
    assert np.abs(equations.residual(forged)).max() < 1e-12
    monkeypatch.setattr("msdacvx.certificates.conic.propose", lambda *_: forged)
    assert mx.certify(problem, theta, 0.5, penalty, dual=theta).gap == np.inf


@pytest.mark.parametrize(
    ("cone", "constraint"),
    [
        (Cone(Kind.SECOND_ORDER, 4), lambda s: cp.SOC(s[0], s[1:])),
        (Cone(Kind.EXPONENTIAL, 3), lambda s: cp.ExpCone(*s)),
        (Cone(Kind.POWER, 3, (0.3, 0.7)), lambda s: cp.PowCone3D(*s, 0.3)),
        (
            Cone(Kind.SEMIDEFINITE, 3),
            lambda s: cp.bmat([[s[0], s[1] / 2**0.5], [s[1] / 2**0.5, s[2]]]) >> 0,
        ),
    ],
    ids=lambda value: getattr(value, "kind", ""),
)
def test_membership_of_each_cone_and_its_dual_agrees_with_cvxpy(cone, constraint):
    cones, s = Cones.of([(cone, 1)]), cp.Variable(cone.size)
    for point in np.random.default_rng(0).standard_normal((12, cone.size)):
        z = cones.into_dual(point)
        for vector in (point, z):
            least = cp.Problem(cp.Minimize(vector @ s), [constraint(s), cp.norm(s) <= 1])
            assert (least.solve(cp.CLARABEL) > -1e-6) == np.allclose(vector, z)
        distance = cp.Problem(cp.Minimize(cp.norm(s - point)), [constraint(s)]).solve(cp.CLARABEL)
        assert (distance < 1e-6) == (cones.violation(point).max() < 1e-12)
    assert cones.violation(cones.interior()).max() == 0


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.usefixtures("route")
def test_rounding_noise_outside_the_domain_is_no_ray(seed):
    generator, y = np.random.default_rng(seed), np.arange(20) % 2
    X = generator.standard_normal((20, 22)) + generator.standard_normal((2, 22))[y]
    problem, penalty = mx.Problem.from_data(X, y), Written(lambda t: (cp.norm1(t), [t >= 0]))
    assert mx.solve(problem, 0, penalty).certificate
    assert mx.lambda_floor(problem, penalty).upper == 0


@pytest.mark.parametrize(
    ("term", "route"),
    [
        (lambda t: cp.sum(cp.power(cp.abs(t), 1.5)), "cones"),
        (lambda t: cp.sum(cp.power(cp.norm(t, 2, axis=1), 1.5)), "cones"),
        (lambda t: cp.sum(cp.square(cp.norm(t, 1, axis=1))), "cones"),
        (lambda t: cp.sum(cp.square(cp.norm(t, 1, axis=1))), "atoms"),
    ],
    indirect=["route"],
)
@pytest.mark.parametrize("factor", [1, 1e6])
@pytest.mark.usefixtures("route")
def test_faster_than_linear_growth_has_no_floor_and_keeps_lambda_max(term, factor):
    problem = mx.Problem.from_data(*data(12, 50, 2))
    penalty = Written(lambda t: factor * (group(t) + term(t)))
    assert mx.lambda_floor(problem, penalty).upper == 0
    assert factor * mx.lambda_max(problem, penalty) == pytest.approx(mx.lambda_max(problem), 1e-2)
    path = mx.solve_path(problem, n_lambdas=3, penalty=penalty)
    assert path.stop_reason == "completed" and all(solution.certificate for solution in path)


@pytest.mark.usefixtures("route")
def test_a_penalty_that_is_large_at_its_minimiser():
    X, y = data(50, 8)
    problem = mx.Problem.from_data(1000 * X, y)
    penalty = Written(lambda t: group(t - 0.5))
    assert mx.solve(problem, mx.lambda_max(problem) / 2, penalty).certificate


def test_a_subclass_of_the_adaptive_penalty_gets_its_weights(tmp_path):
    class NonNegative(mx.AdaptiveGroupLasso):
        def expression(self, theta):
            return super().expression(theta), [theta >= 0]

    X, y = data()
    model = mx.MSDA(0.5, NonNegative()).fit(X, y)
    weighted = mx.MSDA(0.5, mx.AdaptiveGroupLasso()).fit(X, y).solution_.penalty
    expected = mx.MSDA(0.5, Written(lambda t: (weighted.expression(t), [t >= 0]))).fit(X, y)
    assert model.solution_.objective == pytest.approx(expected.solution_.objective)
    mx.save_model(model, tmp_path / "model.json", X, y)
    assert mx.check_model(tmp_path / "model.json", X, y, penalty=NonNegative())


def test_an_expression_replaced_on_an_instance_loses_the_prox(problem):
    penalty = mx.GroupLasso()
    penalty.expression = lambda t: group(t) / 2
    assert mx.solve(problem, 1, penalty).objective == pytest.approx(
        mx.solve(problem, 0.5).objective
    )


@pytest.mark.parametrize("solver", ["auto", "cvxpy"])
def test_screened_out_rows_cannot_meet_a_constraint_for_the_rest(solver):
    X, y = make_data(40, 12, 3)
    penalty = Written(lambda theta: (cp.mixed_norm(theta, 2, 1), [cp.sum(theta, axis=0) == 0]))
    model = mx.MSDA(0.1, penalty, screen=5, solver=solver).fit(X, y)
    alone = mx.MSDA(0.1, penalty).fit(X[:, model.support_], y).solution_
    assert model.solution_.support.tolist() == model.support_.tolist()
    assert model.solution_.objective == pytest.approx(alone.objective)


def test_rows_that_are_zero_by_cancellation_are_not_selected():
    problem = mx.Problem.from_data(*make_data(40, 10, 4))
    penalty = Written(lambda theta: cp.mixed_norm(cp.cumsum(theta, axis=0), 2, 1))
    for lam in mx.lambda_max(problem, penalty) * np.array([0.98, 0.8]):
        fast, reference = (mx.solve(problem, lam, penalty, each) for each in ("auto", "cvxpy"))
        assert fast.support.tolist() == reference.support.tolist()
