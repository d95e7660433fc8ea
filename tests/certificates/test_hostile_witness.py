"""Whatever witness is given, a gap that is reported is a true bound, as judged in rationals.

Each column comes in three copies, so that Z has an exact null space in which a witness can hide.
"""

from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from scipy import sparse

import msdacvx as mx
from msdacvx._utils.rows import SparseRows
from msdacvx.certificates import plain
from msdacvx.certificates.lpd_road_dsda import (
    Columns,
    Dual,
    LeastSquares,
    check_least_squares,
    check_lpd,
    is_lpd_ray,
)
from msdacvx.certificates.rays import ray_gain
from tests.helpers import moments
from tests.model_file.test_rechecking import recheck, saved
from tests.rationals import exact, exact_lasso, exact_loss, exact_moments
from tests.user_penalties import PlainGroupLasso

LABELS = np.repeat([0, 1], 3)
ROUNDING = Fraction(1, 10**8)  # Of the objective's terms. λ is as near as 2⁻²¹ to λ_max.


class Case(NamedTuple):
    X: np.ndarray
    lam: float
    pairs: list  # Of θ and Φ.


@cache
def case(seed):
    """Seed 0 starts with a pair whose ZΦ and Z(θ − Φ), rounded separately, give a gap of 0."""
    generator = np.random.default_rng(seed)
    e = 2.0 ** -(30 if seed == 0 else generator.integers(0, 31))
    lam = 1 - 2.0 ** -(21 if seed == 0 else generator.integers(1, 22))
    columns = np.array([[0, e, -e, 1, 1 + e, 1 - e]]).T
    if seed % 2:
        columns = np.column_stack([columns, generator.standard_normal(6)])
    best = exact_lasso(*exact_moments(columns, LABELS), [lam] * len(columns.T))[1].astype(float)
    t, right = best[0], np.kron(best, [1, 0, 0])
    crafted = [(1 + 2.0**-52) * t / 2, 2.0**52 * t, -(2.0**52) * t]
    pairs = [(2.0**-53 * right, np.append(crafted, right[3:])), (right, right), (0 * right, right)]
    for _ in range(12):
        power = generator.choice([10, 30, 45, 50, 51, 52, 53, 54, 60, 200])
        null = np.concatenate([size * generator.permutation([0, 1, -1]) for size in best])
        near = np.concatenate([size * generator.permutation([1, 0, 0]) for size in best])
        share = generator.choice([0, 0.5, 0.5 + 2.0**-53, 1, 1 + 2.0**-20, 2])
        theta = generator.choice([0, 2.0**-53, 0.5, 1]) * right
        pairs.append((theta, share * near + 2.0**power * null))
    return Case(columns.repeat(3, axis=1), lam, [(a[:, None], b[:, None]) for a, b in pairs])


def assert_true_bounds(judge, seeds, weights=(1, 1, 1), ridge=0, verdicts=True):
    """``judge`` is for a lasso with these weights on a column's copies, and this ridge."""
    finite = 0
    for X, lam, pairs in map(case, seeds):
        (sigma, delta), count = exact_moments(X, LABELS), len(X.T) // 3
        # Under a ridge the copies share their coefficient equally.
        merged = sigma[::3, ::3] + exact(np.eye(count)) * Fraction(ridge) / 3
        least = exact_lasso(merged, delta[::3], [lam * min(weights)] * count)[0]
        for theta, dual in pairs:
            rows = exact(theta[:, 0])
            penalty = exact(lam * np.tile(weights, count)) @ abs(rows)
            value = exact_loss(sigma, delta, theta) + penalty + Fraction(ridge) * (rows @ rows) / 2
            found, noise = judge(X, theta, lam, dual), ROUNDING * (abs(least) + penalty)
            if found.gap != np.inf:
                assert value - least <= Fraction(found.gap) + noise
                finite += 1
            assert not (verdicts and found.ok) or value - least <= 200 * noise
    assert finite >= len(seeds)  # Refusing everything would be true too.


def test_the_plain_checker():
    assert_true_bounds(
        lambda X, theta, lam, dual: plain.check(X, LABELS, theta, lam, dual=dual), range(20)
    )


def certifier(penalty_for, layout=np.asarray):
    def judge(X, theta, lam, dual):
        problem = mx.Problem.from_data(layout(X), LABELS)
        return mx.certify(problem, theta, lam, penalty_for(len(X.T)), dual=dual)

    return judge


@pytest.mark.parametrize(
    "penalty_for, layout, count",
    [
        (lambda p: None, np.asarray, 20),
        (lambda p: None, sparse.csr_array, 6),
        (lambda p: mx.GroupLinf(), np.asarray, 4),
        (lambda p: mx.SparseGroupLasso(0.5), np.asarray, 4),
        (lambda p: mx.GroupSLOPE([1] * p), np.asarray, 6),
        (lambda p: mx.GeneSetLasso([[j] for j in range(p)]), np.asarray, 4),
    ],
    ids=["group", "sparse X", "linf", "sparse group", "slope", "gene sets"],
)
def test_certify(penalty_for, layout, count):
    assert_true_bounds(certifier(penalty_for, layout), range(count))


@pytest.mark.usefixtures("route")
def test_certify_by_the_expression():
    # Near θ = 0 this checker's verdict measures the gap against a typical row's gain instead.
    assert_true_bounds(certifier(lambda p: PlainGroupLasso()), range(3), verdicts=False)


def test_certify_with_a_ridge():
    assert_true_bounds(certifier(lambda p: mx.GroupElasticNet(2.0**-60)), range(6), ridge=2.0**-60)


@pytest.mark.parametrize("weights", [(0, 1, 1), (0, 0, 0)])
def test_certify_with_unpenalised_rows(weights):
    def judge(X, theta, lam, dual):
        scale = 1 / (1 - lam)  # From the minimiser at λ to that at 0, for a single column.
        return certifier(lambda p: mx.GroupLasso(weights))(X, theta, lam, scale * dual)

    assert_true_bounds(judge, range(0, 12, 2), weights)


def test_check_model():
    document = cache(lambda size: saved(mx.MSDA(10.0), case(size // 6).X, LABELS))

    def judge(X, theta, lam, dual):
        theta, dual = (
            {"support": part.support.tolist(), "rows": part.rows.tolist()}
            for part in map(SparseRows.of, (theta, dual))
        )
        edits = {"lam": lam, "theta": theta, "dual": dual}
        return recheck(document(len(X.T)) | edits, X, LABELS).certificate

    assert_true_bounds(judge, range(2))


def test_dsda_road_and_lpd():
    """With copies of one column, all three minima have closed forms."""
    informative = 0
    for X, lam, pairs in map(case, range(0, 20, 2)):
        (Z, delta), (sigma, _) = moments(X, LABELS), exact_moments(X, LABELS)
        delta, variance, cost = delta[:, 0], sigma[0, 0], Fraction(lam)
        response = Z[:, 0] / float(variance)
        least = exact_lasso(2 * sigma[:1, :1], exact([[2.0]]), [lam])[0]
        for theta, dual in ((theta[:, 0], dual[:, 0]) for theta, dual in pairs):
            total, size = exact(theta).sum(), abs(exact(theta)).sum()
            witness, unit = Dual(response - Z @ dual, 0.0), np.array([2.0, -1, 0])
            dsda = check_least_squares(LeastSquares(Z, response, lam), theta, 1e-6, witness)
            excess = variance * total**2 - 2 * total + cost * size - least
            assert excess <= dsda.gap * (1 + 1e-12)
            witness = Dual(-Z @ dual, dual.sum())
            road = check_least_squares(
                LeastSquares(Z, 0 * response, lam, delta), unit, 1e-6, witness
            )
            assert 2 * cost <= road.gap * (1 + 1e-12)
            lpd = check_lpd(Z, delta, lam, 2 * theta, dual, 1e-6)
            assert 2 * size - (1 - cost) / variance <= lpd.gap * (1 + 1e-12)
            informative += max(dsda.gap, road.gap, lpd.gap) < np.inf
    assert informative >= 10


@pytest.mark.parametrize("power", range(10, 60, 3))
def test_a_long_null_part_does_not_make_a_ray(power):
    """The problem is bounded at every λ. The third column is short, and carries all the gain."""
    e, noise = 2.0**-30, np.array([1.0, 1, -2, 0, 0, 0])
    X = np.column_stack([noise, noise, [0, e, -e, 1, 1 + e, 1 - e]])
    ray = np.array([2.0**power, -(2.0**power), 1])
    assert ray_gain(mx.Problem.from_data(X, LABELS), SparseRows.of(ray[:, None])) == 0
    Z, delta = moments(X, LABELS)
    assert not is_lpd_ray(Columns(Z), delta[:, 0], 0.0, ray)


def test_a_theta_that_a_block_of_sigma_cannot_see_is_no_witness_for_itself():
    """Σ's entries all round to 1, so that the rounded Σθ is 0, while ½‖Zθ‖² is about 2⁶⁰."""
    y, e = np.repeat([0, 1, 2], 3), 2.0**-30
    first, second = np.tile([1.0, -1, 0], 3), np.tile([1.0, 1, -2], 3)
    X = np.column_stack([first + (y == 1), first + e * second - (y == 1)])
    theta = 2.0**60 * np.array([[1.0, 0], [-1, 0]])
    value = exact_loss(*exact_moments(X, y), theta) + 2**61
    found = mx.certify(mx.Problem.from_data(X, y), theta, 1.0, dual=theta)
    assert not found.ok and found.gap >= float(value) * (1 - 1e-6) > 0
