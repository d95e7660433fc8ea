"""The floor is the λ below which the objective is unbounded. Every search for it narrows a bracket.

A ray V with ZV = 0 shows that the floor is at least ⟨δ, V⟩/Ω(V). Any Φ shows that it is at most the
dual norm of δ − ΣΦ.
"""

from dataclasses import dataclass, field

import numpy as np

from msdacvx._utils.types import Floats
from msdacvx.problem import Problem


@dataclass(frozen=True, eq=False)
class Floor:
    """A bracket on the λ below which the objective is unbounded, from `lambda_floor`.

    Attributes
    ----------
    lower, upper : float
        The floor lies between them.
    ray : ndarray of shape (p, K-1) or None
        V with ZV = 0 and ⟨δ, V⟩ = lower·Ω(V). None when ``lower`` is 0.
    dual : ndarray of shape (p, K-1) or None
        Φ such that δ − ΣΦ has the dual norm ``upper``. None when no λ has a solution.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1, 1], [1, 1]], delta=[3.0, 1.0])
    >>> floor = mx.lambda_floor(problem)
    >>> round(floor.lower, 2), round(floor.upper, 2), (floor.ray / floor.ray[0]).round(6).tolist()
    (1.0, 1.0, [[1.0], [-1.0]])
    """

    lower: float
    upper: float
    ray: Floats | None = field(repr=False)
    dual: Floats | None = field(repr=False)


@dataclass
class Bracket:
    """The best bounds that a search has found so far, and the evidence for each."""

    upper: float
    witness: Floats | None
    lower: float = 0.0
    ray: Floats | None = None

    def offer_lower(self, bound: float, ray: Floats | None) -> None:
        if bound > self.lower:
            self.lower, self.ray = bound, ray

    def offer_upper(self, bound: float, witness: Floats) -> None:
        if bound < self.upper:
            self.upper, self.witness = bound, witness

    def is_within(self, rtol: float) -> bool:
        return self.upper <= self.lower * (1 + rtol)

    def is_zero(self, negligible: float) -> bool:
        """Whether there is no ray, and the upper bound is too small to tell from 0."""
        return self.lower == 0 and self.upper <= negligible

    def as_floor(self, negligible: float = 0.0) -> Floor:
        upper = 0.0 if self.is_zero(negligible) else max(self.upper, self.lower)
        return Floor(self.lower, upper, self.ray, self.witness)


def unpenalised_solution(problem: Problem) -> Floats:
    """Φ = Σ⁻¹δ on the features that vary, by conjugate gradients. It witnesses the floor."""
    from scipy.sparse.linalg import LinearOperator, cg

    factor, p = problem.factor, problem.n_features
    everything = np.arange(p)
    sigma = LinearOperator(
        (p, p), lambda v: factor.covariance_times(everything, v.reshape(1, 1, p)), dtype=float
    )
    inverse = LinearOperator((p, p), lambda v: factor.precondition(v.reshape(1, p)), dtype=float)
    targets = problem.delta.T * (factor.variances > 0)
    # For a singular Σ, the part of δ outside its range is small but not 0.
    accuracy = 1e-12 if factor.is_definite else 1e-9
    return np.column_stack([cg(sigma, target, rtol=accuracy, M=inverse)[0] for target in targets])
