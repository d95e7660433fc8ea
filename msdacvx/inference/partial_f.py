"""Rao's partial F tests, and intervals for θ, on features that other samples chose.

The features are regressed on the classes and the covariates. Z holds the residuals, with N degrees
of freedom, and the adjusted class differences are d = X'c. Then P = (Z'Z)⁻¹ and b = Pd. With a
features, ν = N − a + 1, and νb estimates θ = Σ⁻¹δ. See docs/inference.md for the formulas.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

from msdacvx._utils.types import Floats, Indices
from msdacvx.problem.constant import is_constant

_NEGLIGIBLE = 1e-7  # A smaller share of a column's length is taken for rounding.


class Design(NamedTuple):
    """The regression on the classes and the covariates."""

    basis: Floats  # Orthonormal, with a row for each sample.
    contrasts: Floats  # c, of shape (n, K-1): each class less the reference class.

    @classmethod
    def of(cls, codes: Indices, C: Floats, reference: int) -> "Design":
        """Every class has a sample, and the covariates C do not determine any class."""
        members = np.eye(codes.max() + 1)[codes]
        columns = np.hstack([members, unit_columns(C)])
        coefficients = linalg.pinv(columns, rtol=1e-10)[: members.shape[1]]
        contrasts = np.delete(coefficients - coefficients[reference], reference, axis=0)
        return cls(linalg.orth(columns, rcond=1e-10), contrasts.T)

    @property
    def degrees(self) -> int:
        return self.basis.shape[0] - self.basis.shape[1]

    def residuals(self, X: Floats) -> Floats:
        return X - self.basis @ (self.basis.T @ X)


def independent_columns(design: Design, X: Floats, limit: int) -> Indices:
    """The first ``limit`` columns of X that the design and the earlier columns do not determine."""
    basis, kept = design.basis, list[int]()
    for j, column in enumerate(unit_columns(X).T):
        if len(kept) == limit:
            break
        for _ in range(2):  # One pass of Gram-Schmidt loses orthogonality on near copies.
            column = column - basis @ (basis.T @ column)
        if (length := np.linalg.norm(column)) > _NEGLIGIBLE:
            basis = np.column_stack([basis, column / length])
            kept.append(j)
    return np.array(kept, dtype=np.intp)


def partial_f_tests(design: Design, X: Floats, level: float) -> tuple[Floats, Floats, Floats]:
    """θ's estimates and their intervals' half-widths, both (a, K-1), and each row's p-value."""
    X, units = _standardised(X)
    c, (n, a) = design.contrasts, X.shape
    q, nu = c.shape[1], design.degrees - a + 1
    Q, R = linalg.qr(design.residuals(X), mode="economic")
    root = linalg.solve_triangular(R, np.eye(a))  # P = root·root'
    whitened = root.T @ (X.T @ c)
    b, P_jj, T = root @ whitened, (root**2).sum(axis=1), c.T @ c + whitened.T @ whitened
    h = (b * np.linalg.solve(T, b.T).T).sum(axis=1) / P_jj
    p_values = stats.beta.sf(h, q / 2, nu / 2)  # The same as (ν/q)·h/(1 − h) ~ F(q, ν).

    theta = nu * b
    normal = nu * (np.outer(P_jj, np.diag(T)) - b**2) + 2 * theta**2 / nu
    leverages = (Q**2).sum(axis=1) + (design.basis**2).sum(axis=1)
    influences = nu * (Q @ root.T)[:, :, None] * (c - Q @ whitened)[:, None, :] + theta / n
    # A sample of leverage 1, such as the only one of its batch, says nothing of the spread.
    informative = leverages < 1 - _NEGLIGIBLE
    sandwich = ((influences[informative] / (1 - leverages[informative, None, None])) ** 2).sum(0)
    # The sandwich allows for heavy tails, but by chance it can be far too small in a small class.
    margins = stats.t.ppf((1 + level) / 2, nu) * np.sqrt(np.maximum(normal, sandwich))
    return theta / units[:, None], margins / units[:, None], p_values


def unit_columns(X: Floats) -> Floats:
    """Centred columns of length 1. A constant column becomes exactly zero."""
    return _standardised(X)[0]


def _standardised(X: Floats) -> tuple[Floats, Floats]:
    """Centred columns of length 1, or exactly 0 if constant, and what each was divided by."""
    varies = ~is_constant(X)
    spans = np.where(varies, np.ptp(X, axis=0), 1)
    X = (X - X[0]) / spans * varies
    X = X - X.mean(axis=0)
    lengths = np.where(X.any(axis=0), np.linalg.norm(X, axis=0), 1)
    return X / lengths, spans * lengths
