"""One problem of the suite, with its answer."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats
from msdacvx.problem import Problem


@dataclass(frozen=True, eq=False, repr=False)
class Case:
    """Minimise ½ tr(θ'Σθ) − ⟨δ, θ⟩ + λ Σ_j w_j‖θ_j‖₂. Every number here is exact.

    Attributes
    ----------
    name : str
        Unique, and safe as a file's name.
    tags : frozenset of str
        What the case exercises.
    sigma : ndarray of shape (p, p)
        Σ: the pooled covariance, with the divisor n−K.
    delta : ndarray of shape (p, K-1)
        Each class's mean less that of the first sorted label.
    lam : float
        λ.
    weights : ndarray of shape (p,)
        0 leaves a row unpenalised, and infinity holds it at zero.
    X : ndarray of shape (n, p), or None
        Samples that give Σ and δ. None for a case that is posed from moments.
    y : ndarray of shape (n,), or None
        Their labels, from 1 to K, in no order.
    theta : ndarray of shape (p, K-1), or None
        A minimiser: the only one, unless the case is tagged "not_unique". None if there is none.
    ray : ndarray of shape (p, K-1), or None
        A V with ΣV = 0. It proves that a case has no solution, or that it is near the floor.

    Examples
    --------
    >>> import msdacvx as mx
    >>> case = mx.testing.cases()[0]
    >>> case
    Case('one_feature_k2', p=1, K=2)
    >>> mx.certify(case.problem, case.theta, case.lam).ok
    True
    """

    name: str
    tags: frozenset[str]
    sigma: Floats
    delta: Floats
    lam: float
    weights: Floats
    X: Floats | None
    y: Any
    theta: Floats | None
    ray: Floats | None = None

    @cached_property
    def problem(self) -> Problem:
        """The same Σ and δ, for this package's own functions."""
        if self.X is None:
            return Problem.from_moments(self.sigma, self.delta)
        return Problem.from_data(self.X, self.y)

    @property
    def objective(self) -> float | None:
        """The optimal value, to rounding. None if there is no solution."""
        return None if self.theta is None else objective_at(self, self.theta)

    def __repr__(self) -> str:
        return f"Case({self.name!r}, p={len(self.delta)}, K={self.delta.shape[1] + 1})"


def thresholds_of(case: Case) -> Floats:
    """λw, with 0 on the excluded rows."""
    return case.lam * np.where(np.isinf(case.weights), 0, case.weights)


def objective_at(case: Case, theta: Floats) -> float:
    """The case's objective, at a θ that is zero on the rows with infinite weights."""
    loss = np.vdot(theta, case.sigma @ theta / 2 - case.delta)
    return float(loss + thresholds_of(case) @ lengths(theta))


def deviations_of(case: Case) -> Floats:
    """Each feature's standard deviation, with the median of the others in place of a zero."""
    deviations = np.sqrt(np.diag(case.sigma))
    return np.where(deviations > 0, deviations, np.median(deviations[deviations > 0]))
