"""(C0) and the oracle for penalties beyond the built-in row norms, against plain cvxpy."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import helmert

import msdacvx as mx
from msdacvx import theory
from tests import user_penalties as user
from tests.theory.test_variants import KINDS
from tests.user_penalties import Written
from verification.trials import confounded


def pairwise_fusion(theta):
    beta = [0, *(theta[:, k] for k in range(theta.shape[1]))]
    return sum(cp.sum(cp.abs(a - b)) for a, b in combinations(beta, 2))


def group(theta):
    return cp.sum(cp.norm(theta, 2, axis=1))


def latent(theta):
    part = cp.Variable(theta.shape)
    return group(part) + 0.8 * cp.sum(cp.abs(theta - part))


BY_ROWS = {
    "pairwise": Written(pairwise_fusion),
    "latent": Written(latent),
    "elastic": user.ElasticNet(0.3),
    "3-norm": Written(lambda theta: sum(cp.pnorm(row, 3) for row in theta)),
}
COUPLED = {
    "slope": mx.GroupSLOPE([2, 1.8, 1.6, 1.5, 1.2]),
    "own slope": Written(
        lambda theta: cp.dotsort(cp.norm(theta, 2, axis=1), [2, 1.8, 1.6, 1.5, 1])
    ),
    "gene sets": mx.GeneSetLasso([[0, 1], [1, 2], [2, 3], [4, 5]]),
    "fused": user.Fused(3.0),
    "l1 fused": Written(lambda theta: group(theta) + 0.2 * cp.sum(cp.abs(cp.diff(theta)))),
    "nuclear": Written(lambda theta: group(theta) + 0.3 * cp.normNuc(theta)),
    "laplacian": Written(lambda theta: group(theta) + 0.05 * cp.sum_squares(cp.diff(theta))),
}


def draw(seed):
    """A population with ties and zeros in its three true rows, and its problem."""
    generator = np.random.default_rng(seed)
    size, contrast = 2 + seed % 3, ["reference", "symmetric"][seed // 3 % 2]
    root = np.eye(6) + generator.choice([0.1, 0.5]) * generator.standard_normal((6, 6))
    rows = generator.integers(-1, 3, (size - 1, 3))
    rows[0, ~rows.any(axis=0)] = 1
    sigma = root @ root.T + 0.2 * np.eye(6)
    population = theory.Population.from_coefficients(np.pad(rows, ((1, 0), (0, 3))), sigma)
    delta = population.delta if contrast == "reference" else (helmert(size) @ population.means).T
    return population, contrast, mx.Problem.from_moments(sigma, delta)


def plain_support(problem, penalty, lam):
    """Solve for (θ − θ*)/λ, so that a row of order λ stands well above the solver's error."""
    u, best = cp.Variable(problem.delta.shape), np.linalg.solve(problem.sigma, problem.delta)
    omega = penalty.expression(best + lam * u)
    omega, constraints = omega if isinstance(omega, tuple) else (omega, [])
    loss = cp.sum_squares(np.linalg.cholesky(problem.sigma).T @ u) / 2
    cp.Problem(cp.Minimize(loss + omega / lam), constraints).solve(cp.CLARABEL)
    return np.flatnonzero(abs(best / lam + u.value).max(axis=1) > 1e-3).tolist()


@pytest.mark.parametrize("name", BY_ROWS | COUPLED)
def test_the_verdict_is_that_of_a_small_lambda(name):
    penalty, verdicts = (BY_ROWS | COUPLED)[name], set()
    for population, contrast, problem in map(draw, range(6)):
        check = theory.check_c0(population, penalty, contrast)
        assert np.isnan(check.kappa) == (name in COUPLED)
        if check.decided:
            assert check.holds == (plain_support(problem, penalty, 1e-3) == [0, 1, 2])
            verdicts.add(check.holds)
    assert verdicts == {True, False}


@pytest.mark.parametrize("kind", KINDS, ids=range(3))
def test_an_expression_has_the_kappa_of_its_closed_form(kind):
    built_in = kind(weights=[1, 0, 3, 0.01, 200, np.inf])
    for population, contrast, _ in map(draw, range(1, 5)):
        closed = theory.check_c0(population, built_in, contrast)
        written = theory.check_c0(population, Written(built_in.expression), contrast)
        assert written.holds == closed.holds and written.decided
        assert written.features.tolist() == closed.features.tolist()
        np.testing.assert_allclose(written.values, closed.values, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize(
    "formula, reason",
    [
        (lambda theta: (group(theta), [theta <= 0.5]), "constraints"),
        (lambda theta: np.array([1, 0.5]) @ cp.abs(theta[:, 0]), "within its error"),
        (lambda theta: cp.norm(theta) + 0.5 * cp.abs(theta[1, 0]), "no room"),
    ],
)
def test_no_verdict_is_given_on_the_boundary(formula, reason):
    population = theory.Population.from_coefficients([[0, 0], [2, 0]], [[1, 0.5], [0.5, 1]])
    check = theory.check_c0(population, Written(formula))
    assert not check and not check.decided
    assert reason in check.reason and repr(check).startswith("Cannot decide")


@pytest.mark.parametrize("penalty", [BY_ROWS["pairwise"], COUPLED["slope"]], ids=range(2))
def test_an_added_ridge_is_refused(penalty):
    with pytest.raises(ValueError, match="with a ridge"):
        theory.check_c0(draw(1)[0], penalty.with_ridge(0.5))


def test_a_feature_that_enters_at_second_order_is_not_passed():
    # At θ* the first piece holds row 1 at zero. Just beside θ* the second piece is the larger.
    def formula(theta):
        return cp.maximum(theta[0, 0] + cp.sum(cp.abs(theta[1])), cp.norm(theta[0]))

    population = theory.Population.from_coefficients([[0, 0], [2, 0], [0, 0]], [[1, 0.2], [0.2, 1]])
    check = theory.check_c0(population, Written(formula))
    assert not check.decided and "higher order" in check.reason


@pytest.mark.parametrize(
    ("penalty", "route"),
    [(user.WithProx(), "cones"), (user.PlainGroupLasso(), "atoms"), (mx.GroupSLOPE([1]), "atoms")],
    indirect=["route"],
)
@pytest.mark.usefixtures("route")
def test_the_group_lasso_has_one_oracle_however_it_is_given(penalty):
    population = confounded(0.8, p=5)
    problem = mx.Problem.from_data(*population.sample(400, seed=0))
    closed = theory.oracle_range(problem, [0, 1], n_lambdas=20)
    found = theory.oracle_range(problem, [0, 1], penalty=penalty, n_lambdas=20, rtol=0.01)
    np.testing.assert_allclose(found.exact_support, closed.exact_support, rtol=found.rtol)
    low, high = closed.exact_support[0]
    for lam, holds in [(low / 2, False), ((low + high) / 2, True)]:
        check, plain = (theory.check_oracle(problem, [0, 1], lam, p) for p in (penalty, None))
        assert check.holds == check.exact_support == holds
        np.testing.assert_allclose(check.theta, plain.theta, atol=1e-4)
        if not isinstance(penalty, mx.GroupSLOPE):
            assert check.margin == pytest.approx(plain.margin, abs=1e-4)


@pytest.mark.parametrize("name", ["pairwise", "slope", "fused"])
def test_the_range_ends_where_the_support_changes(name):
    penalty, (_, _, problem) = (BY_ROWS | COUPLED)[name], draw(4)
    support = plain_support(problem, penalty, lam := 0.3 * mx.lambda_max(problem, penalty))
    found = theory.oracle_range(problem, support, penalty=penalty, n_lambdas=25, rtol=0.01)
    [high] = [high for low, high in found.exact_support if low <= lam <= high]
    assert plain_support(problem, penalty, 0.98 * high) == support
    assert plain_support(problem, penalty, 1.03 * high) != support


def test_an_exact_support_between_two_points_of_the_scan_is_found():
    problem = mx.Problem.from_moments(np.eye(3), [4.0, 2.0, 1.99])
    found = theory.oracle_range(problem, [0, 1], n_lambdas=5)
    np.testing.assert_allclose(found.exact_support, [(1.99, 2.0)], rtol=1e-5)


def test_c0_takes_a_penalty_as_a_sample_adapted_it():
    class Learnt(mx.GroupLasso):
        def adapt(self, problem):
            return Learnt(1 / np.linalg.norm(problem.delta, axis=1))

    population = theory.paper_model(6, p=12)
    adapted = mx.solve(mx.Problem.from_data(*population.sample(30, seed=0)), 1, Learnt()).penalty
    expected = theory.check_c0(population, mx.GroupLasso(adapted.weights))
    assert theory.check_c0(population, adapted).kappa == pytest.approx(expected.kappa)
    with pytest.raises(ValueError, match="adapts to a sample"):
        theory.check_c0(population, Learnt())
