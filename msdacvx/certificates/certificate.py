"""A certificate: the evidence that one θ is optimal, or the reason why it is not known to be.

Users get a `Certificate`. The checkers return `Residuals`, the same figures for a whole path.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from msdacvx._utils.rows import SparseRows, lengths
from msdacvx._utils.thresholds import EPS, LEAST_KKT_DIVISOR, LOST_SCORES, SMALL_SUBGRADIENT
from msdacvx._utils.types import Floats, Indices, Verdict
from msdacvx.problem import Problem

STATEMENTS = {
    "optimal": "θ meets the optimality conditions, and the dual witness bounds how far its "
    "objective is above the global minimum.",
    "stationary": "θ is a stationary point. The objective is not convex, so there is no duality "
    "gap, and no claim that θ is a global minimum.",
    "fixed_point": "θ is a fixed point of the penalty's own prox, which was taken on trust. If "
    "that prox is right, θ is optimal. The expression was not consulted, so there is no gap.",
    # Only saved models carry this claim.
    "subgradient": "δ − Σθ is a subgradient of the penalty at θ. So a point at distance d from θ "
    "is better by at most about tol·λ·d. No feasible dual point was found, so there is no gap.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Certificate(Verdict):
    """Evidence about one θ. It is true in an ``if`` or an ``assert`` only when ``ok`` is.

    Attributes
    ----------
    ok : bool
        Whether ``kkt_residual`` and ``relative_gap`` are both within ``tol``. Where ``claim`` is
        not "optimal" there is no gap, and ``ok`` asserts only that claim.
    kkt_residual : float
        The largest row-wise distance from δ − Σθ to λ∂Ω(θ), over λ. The divisor is rescaled if
        Ω's own scale is far from 1.
    gap, relative_gap : float
        P(θ) − D(Φ), and that over ``|P(θ)| + λΩ(θ)``. Infinite when no feasible Φ is known.
    tol : float
        The tolerance that θ was judged at.
    claim : str
        What ``ok`` asserts, in a word; `statement` spells it out.
    reason : str
        Why θ is not certified, where the figures alone do not say; otherwise empty.
    rounding : str
        What ``round_negligible`` set to zero before the check; otherwise empty.

    Examples
    --------
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[2.0]], delta=[4.0])
    >>> certificate = mx.certify(problem, theta=[1.4], lam=1.0)
    >>> certificate.ok, round(certificate.kkt_residual, 6), round(certificate.gap, 6)
    (False, 0.2, 0.01)
    """

    headlines = ("Certified", "Not certified")

    ok: bool
    kkt_residual: float
    gap: float
    relative_gap: float
    tol: float
    claim: str = "optimal"
    sparse_dual: SparseRows | None = field(default=None, repr=False)
    reason: str = field(default="", kw_only=True)
    rounding: str = field(default="", kw_only=True)
    _rounded: SparseRows | None = field(default=None, repr=False, kw_only=True)

    def _shown(self) -> list[str]:
        notes = [
            name for name in ("claim" if self.ok else "reason", "rounding") if getattr(self, name)
        ]
        return ["ok", "kkt_residual", "gap", "relative_gap", "tol", *notes]

    @property
    def rounded(self) -> Floats | None:
        """The θ that was judged, if it was rounded first; otherwise None."""
        return None if self._rounded is None else self._rounded.dense()

    @property
    def dual(self) -> Floats | None:
        """The witness Φ, shaped like θ; None if there is none."""
        return None if self.sparse_dual is None else self.sparse_dual.dense()

    @property
    def statement(self) -> str:
        """What is certified, or why nothing is, in words."""
        if self.ok:
            claim = f"To a tolerance of {self.tol:g}, {STATEMENTS[self.claim]}"
            return f"{self.rounding} {claim}".strip()
        figures = f"the KKT residual is {self.kkt_residual:.2e}"
        if self.claim not in ("stationary", "fixed_point"):
            figures += f" and the relative gap {self.relative_gap:.2e}"
        verdict = f"Not certified: {figures}, against tol={self.tol:g}."
        return " ".join(filter(None, [verdict, self.reason, self.rounding]))


class Residuals(NamedTuple):
    """The results of checking many solutions: one entry for each."""

    objective: Floats
    kkt_residual: Floats
    gap: Floats
    relative_gap: Floats
    optimality_error: Floats  # What must be within the tolerance.
    within: Floats  # θ'Σθ, which the classifier needs.
    claim: Floats
    reason: Floats  # Sentences, for failures that the residuals do not explain.

    @classmethod
    def single(
        cls, objective: float, kkt: float, gap: float, size: float, scores: Floats, reason: str = ""
    ) -> "Residuals":
        """For one θ under a convex penalty. ``scores`` is (Zθ)'; the gap is divided by ``size``."""
        objectives, kkts, gaps, sizes = np.array([[objective], [kkt], [gap], [size]])
        shares, within = relative(gaps, sizes), (scores @ scores.T)[None]
        claim, reasons = np.array([["optimal"], [reason]], dtype=object)
        return cls(objectives, kkts, gaps, shares, np.maximum(shares, kkts), within, claim, reasons)

    def certificate(self, index: int, tol: float, dual: SparseRows | None) -> Certificate:
        ok = bool(self.optimality_error[index] <= tol)
        return Certificate(
            ok,
            float(self.kkt_residual[index]),
            float(self.gap[index]),
            float(self.relative_gap[index]),
            tol,
            str(self.claim[index]),
            dual if np.isfinite(self.gap[index]) else None,
            reason="" if ok else str(self.reason[index]),
        )

    def fails(self, tol: float) -> Any:
        """Whether each point misses the tolerance. An error of NaN counts as a miss."""
        return ~(self.optimality_error <= tol)

    def at(self, index: int) -> "Residuals":
        return Residuals(*(column[index : index + 1] for column in self))

    @classmethod
    def join(cls, parts: list["Residuals"], n_contrasts: int) -> "Residuals":
        if len(parts) == 1:
            return parts[0]
        none = np.empty(0)  # A path may have no points.
        words, within = none.astype(object), np.empty((0, n_contrasts, n_contrasts))
        empty = cls(none, none, none, none, none, within, words, words)
        return cls(*(np.concatenate(column) for column in zip(empty, *parts, strict=True)))


def relative(gap: Floats, size: Floats) -> Floats:
    """gap / size, where 0 / 0 is 0."""
    fallback = np.where(gap == 0, 0, np.inf)
    return np.divide(gap, size, out=fallback, where=(size > 0) & np.isfinite(size))


def kkt_divisors(lam: float, gradient: Floats, terms: Floats) -> Floats:
    """What each row's KKT residual is divided by, under a penalty that a user wrote.

    ``terms`` holds the size that each row of the gradient would have with no cancellation.
    """
    longest = float(lengths(gradient).max())
    return np.maximum(min(lam, SMALL_SUBGRADIENT * longest or lam), LEAST_KKT_DIVISOR * terms)


def witness_scores(problem: Problem, features: Indices, rows: Floats) -> Floats:
    """The scores R that stand for a witness Φ.

    Any R with a feasible δ − Z'R bounds the objective below by −½‖R‖², so R need not equal ZΦ
    exactly. But the test of feasibility and the gap must use the same R: a large part of Φ in the
    null space of Z lets two ways of rounding ZΦ differ by any amount.

    Returns (ZΦ)', or 0 if that overflows or is lost in its own rounding. Such noise can be so long
    that the rounding of Z'R would decide whether R is feasible.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        scores = problem.factor.project(features, rows.T)
        uncancelled = lengths(np.sqrt(problem.factor.variances[features])[:, None] * rows).sum()
        is_resolved = EPS * uncancelled <= LOST_SCORES * np.linalg.norm(scores) < np.inf
    return scores if is_resolved else np.zeros_like(scores)
