from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from flint import arb, ctx
from scipy import sparse
from scipy.linalg import hadamard

import msdacvx as mx
from msdacvx import theory
from msdacvx._utils.rows import SparseRows
from msdacvx.certificates.proofs import balls
from msdacvx.optimize import prove as proving
from tests.helpers import make_data, moments, real_data

EDGE = 2.0**-40  # About 1e-12.


def constructed(seed, *, edge=None, offset=0.0):
    """Data whose exact minimiser at λ = 5 is known, as every number is a short binary fraction.

    Rows of θ lie along (3, 4), so their norms are rational. Feature 3's gradient is ``edge`` inside
    the boundary; for a negative ``edge`` its row is non-zero, and of that size.
    """
    generator = np.random.default_rng(seed)
    halves = generator.integers(-2, 3, (8, 6)).astype(float)
    residuals = np.vstack([halves, -halves, np.zeros((3, 6))])
    y = np.r_[np.arange(8) % 3, np.arange(8) % 3, 0, 1, 2]  # n − K = 16.
    directions = np.array([generator.permutation([3.0, 4]) for _ in range(6)])
    directions *= generator.choice([-1, 1], (6, 2))
    sizes = np.r_[generator.integers(1, 9, 3) / 8, 0, 0, 0]
    reach = np.array([1, 1, 1, 0.5, 0.25, 0.75])
    if edge is not None:
        sizes[3], reach[3] = max(-edge, 0), 1 - max(edge, 0)
    theta, sigma = sizes[:, None] * directions, residuals.T @ residuals / 16
    delta = sigma @ theta + reach[:, None] * directions
    X = residuals + np.vstack([np.zeros(6), delta.T])[y] + offset
    rational = np.frompyfunc(Fraction, 1, 1)
    exact_theta, exact_sigma = rational(theta), rational(sigma)
    exact_delta = exact_sigma @ exact_theta + rational(reach[:, None] * directions)
    assert (rational(X[-2:]) - rational(X[-3]) == exact_delta.T).all()
    assert (rational(X[:8]) + rational(X[8:16]) == 2 * rational(X[-3:])[y[:8]]).all()
    return X, y, theta, -(exact_theta * (exact_sigma @ exact_theta)).sum() / 2


def with_theta(solution, theta):
    return replace(solution, sparse_theta=SparseRows.of(theta))


def assert_sound(proof, claimed, theta, value):
    assert proof.objective[0] <= value <= proof.objective[1]
    assert np.abs(claimed - theta).max() <= proof.radius
    assert not proof.ok or proof.support.tolist() == np.flatnonzero(theta.any(axis=1)).tolist()


@pytest.mark.parametrize("offset", [0, 2.0**30])
@pytest.mark.parametrize("seed", range(10))
def test_enclosures_contain_a_known_solution(seed, offset):
    X, y, theta, value = constructed(seed, offset=offset)
    solution = mx.solve(mx.Problem.from_data(X, y), 5)
    proof = mx.prove(X, y, solution)
    assert proof.ok and proof.radius < 1e-6 and np.diff(proof.objective) < 1e-13
    assert_sound(proof, solution.theta, theta, value)


@pytest.mark.parametrize("edge", [EDGE, 0, -EDGE])
@pytest.mark.parametrize("seed", range(10))
def test_a_feature_at_the_boundary(seed, edge):
    X, y, theta, value = constructed(seed, edge=edge)
    solution = mx.solve(mx.Problem.from_data(X, y), 5)
    assert_sound(mx.prove(X, y, solution), solution.theta, theta, value)
    Z, delta = moments(X, y)
    pull = (delta - Z.T @ Z @ theta)[3].round(6)
    for selected in (False, True):
        claimed = theta.copy()
        claimed[3] = selected * 2 * EDGE * pull / 5
        proof = mx.prove(X, y, with_theta(solution, claimed))
        assert_sound(proof, claimed, theta, value)
        assert proof.ok == (edge < 0 if selected else edge > 0)
        assert proof.ok or (3 in proof.in_doubt and "Not decided" in proof.statement)


@pytest.mark.parametrize("seed", range(5))
def test_duplicate_columns_are_in_doubt(seed):
    X, y, _, value = constructed(seed)
    X = np.column_stack([X, X[:, 0]])
    proof = mx.prove(X, y, mx.solve(mx.Problem.from_data(X, y), 5))
    assert not proof.ok and len(proof.in_doubt) and set(proof.in_doubt) <= {0, 6}
    assert value - 1e-6 < proof.objective[0] <= value <= proof.objective[1] < value + 1e-6


@pytest.mark.parametrize("fault", ["scaled", "dropped", "added", "zero", "negated"])
def test_a_tampered_theta_is_never_proved(fault):
    X, y, theta, value = constructed(0)
    claimed = theta * {"scaled": 1.0001, "zero": 0, "negated": -1}.get(fault, 1)
    claimed[1] *= fault != "dropped"
    claimed[5] = 1e-9 * (fault == "added")
    proof = mx.prove(X, y, with_theta(mx.solve(mx.Problem.from_data(X, y), 5), claimed))
    assert not proof.ok and not proof.support_proved
    assert_sound(proof, claimed, theta, value)


@pytest.mark.parametrize(
    "forge",
    [
        lambda hints: hints._replace(centre=hints.centre + 1e-20),
        lambda hints: hints._replace(centre=hints.centre + 1e-20, convexity=1e30),
        lambda hints: hints._replace(centre=hints.centre + 1e-20, convexity=-1e30, radius=-1e-28),
        lambda hints: hints._replace(root=0 * hints.root),
        lambda hints: hints._replace(radius=1e3),
    ],
)
def test_forged_hints_prove_nothing(monkeypatch, forge):
    X, y, _, _ = constructed(0)
    honest = proving.optimum_hints
    monkeypatch.setattr(proving, "optimum_hints", lambda *a: (forge(honest(*a)[0]), None))
    assert mx.prove(X, y, mx.solve(mx.Problem.from_data(X, y), 5)).radius == np.inf


@pytest.mark.parametrize(
    "options",
    [
        {"contrast": "symmetric"},
        {"reference": 2, "standardize": True},
        {"penalty": mx.GroupElasticNet(0.1), "contrast": "symmetric"},
        {"penalty": mx.GroupLasso(np.r_[np.inf, np.linspace(1, 2, 78), 0])},
        {"penalty": mx.AdaptiveGroupLasso()},
    ],
)
def test_penalties_and_contrasts(wide, options):
    X, y = wide
    solution = mx.MSDA(tol=1e-9, **options).fit(X, y).solution_
    proof = mx.prove(sparse.csr_array(X), y, solution)
    assert proof.ok and proof.radius < 1e-6
    assert proof.objective[0] == pytest.approx(solution.objective, rel=1e-9)
    assert not mx.prove(X + 1e-3 * (y == 1)[:, None], y, solution).ok


def test_more_active_rows_than_degrees_of_freedom():
    X, y = make_data(14, 200, 6)
    problem = mx.Problem.from_data(X, y)
    solution = mx.solve(problem, 1.01 * mx.lambda_floor(problem).upper)
    assert len(solution.support) > 8 and mx.prove(X, y, solution).ok


@pytest.mark.parametrize("name", ["ibd", "srbct"])
def test_real_data(name):
    X, y = real_data(name)
    for solution in mx.solve_path(mx.Problem.from_data(X, y), tol=1e-9)[20::35]:
        proof = mx.prove(X, y, solution)
        assert proof.ok and proof.radius < 1e-6


def test_other_penalties_are_refused(tall):
    with pytest.raises(ValueError, match="Proofs cover"):
        mx.prove(*tall, mx.solve(mx.Problem.from_data(*tall), 1, mx.GroupLinf()))


@pytest.mark.parametrize("repeat", [1, 2])
def test_unboundedness(wide, repeat):
    X, y = np.vstack([wide[0]] * repeat), np.tile(wide[1], repeat)
    floor = mx.lambda_floor(mx.Problem.from_data(X, y))
    proof = mx.prove_unbounded(X, y, 0.999 * floor.lower, ray=floor.ray)
    assert proof.ok and proof.rate[0] > 0 and (proof.ray[0] <= proof.ray[1]).all()
    np.testing.assert_allclose(proof.ray[0], floor.ray, atol=1e-9)
    assert mx.prove_unbounded(X, y, 0.9 * floor.lower).ok
    assert not mx.prove_unbounded(X, y, floor.upper * 1.0001, ray=floor.ray).ok
    assert not mx.prove_unbounded(X, y, 2 * floor.upper).ok
    assert not mx.prove_unbounded(X, y, 0, ray=floor.ray, penalty=mx.GroupElasticNet(1e-9)).ok


def test_a_ray_that_is_null_only_to_rounding_is_refused():
    X = np.vstack([hadamard(4)[:, [1, 1]], [[1.0, -1]]])
    y, ray = [1, 1, 1, 1, 2], [[1], [-1]]
    assert mx.prove_unbounded(X, y, 0.5, ray=ray).ok
    assert not mx.prove_unbounded(X, y, 1, ray=ray).ok  # Exactly the floor.
    X[0, 0] += 2.0**-52
    assert not mx.prove_unbounded(X, y, 0.5, ray=ray).ok


@pytest.mark.parametrize("rho", [0.5 - EDGE, 0.5, 0.5 + EDGE])
def test_c0_at_its_boundary(rho):
    sigma = np.eye(3)
    sigma[2, :2] = sigma[:2, 2] = rho
    proof = theory.prove_c0(theory.Population.from_coefficients([[0, 0, 0], [1, 3, 0]], sigma))
    assert proof.kappa[0] <= 2 * rho <= proof.kappa[1]
    assert proof.holds == (rho < 0.5) and (rho == 0.5 or proof.fails == (rho > 0.5))


def test_intervals_round_outwards():
    with ctx.workprec(balls.PRECISION):
        for numerator in (1, -1, 2, 10**40):
            low, high = balls.interval(arb(numerator) / 3)
            assert low < Fraction(numerator, 3) < high == np.nextafter(low, np.inf)


def test_threads_leave_each_others_precision_alone(wide):
    solution, before = mx.solve(mx.Problem.from_data(*wide), 2, tol=1e-9), ctx.prec
    population = mx.theory.paper_model(1, 40)
    jobs = [
        lambda: mx.prove(*wide, solution).objective,
        lambda: mx.prove_unbounded(*wide, 0.1).rate,
        lambda: mx.theory.prove_c0(population).kappa,
    ]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda job: job(), jobs * 15))
    assert np.isfinite(results).all() and ctx.prec == before
    assert results == [job() for job in jobs] * 15
