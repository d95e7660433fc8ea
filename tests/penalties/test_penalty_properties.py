"""Generated penalties on generated problems, against a plain cvxpy model."""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms import indicator
from hypothesis import assume, event, given
from hypothesis import strategies as st

import msdacvx as mx
from tests.helpers import moments


def rows(theta):
    return cp.norm(theta, 2, axis=1)


def infimal_convolution(theta):
    part = cp.Variable(theta.shape)
    return cp.sum(rows(part)) + 0.8 * cp.sum(cp.abs(theta - part))


def uneven(theta):
    return (np.arange(theta.shape[0]) % 3 * 0.7) @ rows(theta)


ATOMS = {
    "group": lambda t: cp.sum(rows(t)),
    "l1": lambda t: cp.sum(cp.abs(t)),
    "linf": lambda t: cp.sum(cp.norm(t, "inf", axis=1)),
    "uneven": uneven,
    "fused": lambda t: cp.sum(rows(t[1:] - t[:-1])),
    "largest": lambda t: cp.sum_largest(rows(t), 2),
    "nuclear": lambda t: cp.normNuc(t),
    "latent": infimal_convolution,
    "pos": lambda t: cp.sum(cp.pos(t)),
    "neg squared": lambda t: cp.square(cp.neg(t[0, 0])),
    "hinge": lambda t: cp.sum(cp.pos(cp.abs(t) - 0.3)),
    "ridge": lambda t: cp.sum_squares(t),
    "shifted": lambda t: cp.sum(cp.abs(t - 0.2)),
    "exclusive": lambda t: cp.sum(cp.square(cp.norm(t, 1, axis=1))),
    "huber": lambda t: cp.sum(cp.huber(t, 0.5)),
    "bridge": lambda t: cp.sum(cp.power(cp.abs(t), 1.5)),
    "logistic": lambda t: cp.sum(cp.logistic(t)),
    "linear": lambda t: 0.1 * cp.sum(t),
    "constant": lambda t: cp.Constant(1e4) + 0 * t[0, 0],
    "entropy": lambda t: cp.sum(t) - cp.sum(cp.entr(t)),
    "power": lambda t: cp.sum(cp.power(t, 1.5)),
    "inverse": lambda t: cp.sum(cp.inv_pos(t + 1)),
    "barrier": lambda t: -cp.sum(cp.log(2 - t)),
    "root": lambda t: -cp.sum(cp.sqrt(t[0] + 0.5)),
    "non-negative": lambda t: indicator([t >= 0]),
    "box": lambda t: indicator([cp.abs(t) <= 0.7]),
    "ball": lambda t: indicator([cp.norm(t, "fro") <= 1.5]),
    "sum to zero": lambda t: indicator([cp.sum(t, axis=0) == 0]),
    "ordered": lambda t: indicator([t[0] >= t[1]]),
}


class Generated(mx.Penalty):
    """A sum of atoms, of θ in the given unit."""

    def __init__(self, terms, unit=1.0):
        self.terms, self.unit = terms, unit

    def expression(self, theta):
        return sum(weight * ATOMS[name](theta / self.unit) for name, weight in self.terms.items())


class Case(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    terms: dict
    lam: float
    scale: float

    def posed(self):
        """With X multiplied and θ divided by the scale, the objective stays as it is."""
        return mx.Problem.from_data(self.X * self.scale, self.y), Generated(
            self.terms, 1 / self.scale
        )

    def plain(self, at=None):
        """The optimum and its θ; or the objective at one θ."""
        Z, delta = moments(self.X.astype(float), self.y)
        theta = cp.Variable(delta.shape)
        loss = cp.sum_squares(Z @ theta) / 2 - cp.sum(cp.multiply(delta, theta))
        objective = cp.Minimize(loss + self.lam * Generated(self.terms).expression(theta))
        model = cp.Problem(objective, [] if at is None else [cp.abs(theta - at) <= 1e-8])
        data, chain, inverse = model.get_problem_data(cp.CLARABEL, solver_opts={})
        found = chain.invert(chain.solve_via_data(model, data, solver_opts={}), inverse)
        assume(found.status in (cp.OPTIMAL, cp.UNBOUNDED, cp.INFEASIBLE))
        # With no weight on it, an open domain's edge is approached but not reached.
        assume(self.lam > 0 or not {"inverse", "barrier"} & set(self.terms))
        return found.opt_val, found.primal_vars.get(theta.id)


@st.composite
def cases(draw):
    generator = np.random.default_rng(draw(st.integers(0, 2**16)))
    classes = draw(st.integers(2, 4))
    n, p = draw(st.sampled_from([(30, 2), (30, 6), (14, 20), (60, 15), (25, 140)]))
    y = np.arange(n) % classes
    X = generator.standard_normal((n, p)) + generator.standard_normal((classes, p))[y]
    X += draw(st.sampled_from([0, 1])) * generator.standard_normal((n, 1))
    X *= 10 ** (draw(st.sampled_from([0, 0, 1])) * generator.uniform(-1, 1, p))
    if (twist := draw(st.sampled_from([None, None, "duplicate", "constant"]))) is not None:
        X[:, -1] = X[:, 0] if twist == "duplicate" else 0.1
    dtype = draw(st.sampled_from([np.float64, np.float64, np.float32, np.int32]))
    X = (X * (5 if dtype is np.int32 else 1)).astype(dtype)
    names = st.sampled_from([name for name in ATOMS if name != "nuclear" or p < 30])
    terms = draw(st.dictionaries(names, st.sampled_from([1.0, 0.1, 3.0]), min_size=1, max_size=3))
    top = np.linalg.norm(moments(X.astype(float), y)[1], axis=1).max()
    lam = top * draw(st.sampled_from([0.5, 0.8, 0.2, 0.05, 1.5, 0.0]))
    scale = draw(st.sampled_from([1, 1, 2.0**-20, 2.0**20])) if dtype is np.float64 else 1
    return Case(X, y, terms, float(lam), scale)


def tolerance(case, theta, optimum):
    """Twice ours, and the plain model's own."""
    delta = moments(case.X.astype(float), case.y)[1]
    return 4e-6 * abs(np.vdot(delta, theta)) + 1e-6 * (1 + abs(optimum))


@given(cases())
@pytest.mark.usefixtures("route")
def test_solutions_are_certified_and_optimal(case):
    (problem, penalty), (optimum, theta) = case.posed(), case.plain()
    event("unbounded" if optimum == -np.inf else "bounded")
    if optimum == -np.inf:
        with pytest.raises(mx.UnboundedError):
            mx.solve(problem, case.lam, penalty)
        return
    # Otherwise the minimum may not be attained, as when a constant column lowers the penalty.
    assume(np.abs(theta).max() < 1e4 and (np.ptp(case.X[:, -1]) or np.abs(theta[-1]).max() < 8))
    # The entropy keeps θ from zero. A θ that is below Clarabel's resolution has no certificate.
    assume("entropy" not in case.terms or np.abs(theta).max() > 1e-6)
    solution = mx.solve(problem, case.lam, penalty)
    assert solution.certificate
    assert solution.objective == pytest.approx(optimum, abs=tolerance(case, theta, optimum))
    assert mx.certify(problem, solution.theta, case.lam, penalty, dual=solution.certificate.dual)


@given(
    cases(),
    st.sampled_from(["scale", "drop", "noise", "flip", "zero", "ignore the penalty"]),
    st.sampled_from([1e-4, 1e-2, 0.3]),
)
@pytest.mark.usefixtures("route")
def test_a_damaged_theta_is_refused_and_its_gap_is_a_bound(case, damage, amount):
    (problem, penalty), (optimum, best) = case.posed(), case.plain()
    assume(best is not None and np.abs(best).max() < 1e4)
    Z, delta = moments(case.X.astype(float), case.y)
    largest = (np.abs(best).max(axis=1) == np.abs(best).max())[:, None]
    theta = {
        "scale": (1 + amount) * best,
        "drop": best * ~largest,
        "noise": best + amount * np.random.default_rng(0).standard_normal(best.shape),
        "flip": np.where(largest, -best, best),
        "zero": 0 * best,
        "ignore the penalty": np.linalg.lstsq(Z.T @ Z, delta)[0],
    }[damage]
    excess = case.plain(theta)[0] - optimum
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        certificate = mx.certify(problem, theta / case.scale, case.lam, penalty)
    allowed = tolerance(case, best, optimum)
    event("damaged" if excess > allowed else "still optimal")
    assert certificate.gap >= excess - allowed - 1e-6 * min(excess, 1e300)
    assert not (certificate and excess > allowed)
