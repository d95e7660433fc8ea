"""What a penalty is, and what a weighted sum of row norms adds to that."""

import inspect
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from msdacvx._types import Floats


class Penalty(ABC):
    """The Ω in ½ tr(θ'Σθ) − ⟨δ, θ⟩ + λ Ω(θ).

    A subclass defines `expression`. It may add ``prox(self, row, step)``, which returns the
    minimiser over v of ½‖v − row‖² + step·Ω(v) for one row, to run on the compiled solver.
    Store each argument of ``__init__`` under its own name, as in scikit-learn.
    """

    @abstractmethod
    def expression(self, theta: Any) -> Any:
        """Ω as a convex cvxpy expression of the (p, K-1) variable ``theta``.

        It may be returned with a list of constraints, as a pair. Ω is infinite where they cannot
        be met, and is the least value over any variables that are the expression's own.
        """

    def _check_params(self) -> None:  # noqa: B027
        """Refuse bad parameters. This runs before each use, since ``set_params`` skips __init__."""

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **params: Any) -> Self:
        for name, value in params.items():
            if name not in self.get_params():
                raise ValueError(f"{self!r} has no parameter {name!r}.")
            setattr(self, name, value)
        return self

    def __repr__(self) -> str:
        names = inspect.signature(type(self)).parameters
        with np.printoptions(threshold=6, precision=3):
            shown = ", ".join(f"{name}={getattr(self, name, ...)!r}" for name in names)
        return f"{type(self).__name__}({shown})"


def lengths(rows: Floats) -> Floats:
    """Euclidean norms along the last axis."""
    return np.sqrt(np.einsum("...k,...k->...", rows, rows))


class RowNorm(Penalty):
    """Ω(θ) = Σ_j w_j N(θ_j) for a norm N, whose certificate has a closed form.

    The array methods work along the last axis. None of them uses `prox`, so a certificate is
    independent of the solver's update.
    """

    weights: Any = None

    @abstractmethod
    def _row_expressions(self, theta: Any) -> Any:
        """N of each row, in cvxpy."""

    @abstractmethod
    def _norm(self, rows: Floats) -> Floats: ...

    @abstractmethod
    def _dual_norm(self, rows: Floats) -> Floats: ...

    @abstractmethod
    def _excess(self, gradient: Floats, levels: Floats) -> Floats:
        """The Euclidean distance from each row to the dual ball of radius ``level``."""

    @abstractmethod
    def _distance(self, gradient: Floats, rows: Floats, levels: Floats) -> Floats:
        """The Euclidean distance from each row of ``gradient`` to level·∂N(row), for row ≠ 0."""

    @abstractmethod
    def _stretch(self, width: int) -> float:
        """A bound on the ratio of the dual norm to the Euclidean norm, either way round."""

    def _fixed_ridge(self) -> float:
        """The ρ of a term ρ/2·‖θ‖² that λ does not multiply."""
        return 0.0

    def _row_weights(self, n_features: int) -> Floats:
        if self.weights is None:
            return np.ones(n_features)
        weights = np.array(self.weights, dtype=float)
        if weights.shape != (n_features,):
            raise ValueError(
                f"weights has shape {weights.shape}; give one for each of {n_features} features."
            )
        if not (weights >= 0).all():
            j = np.flatnonzero(~(weights >= 0))[0]
            raise ValueError(
                f"weights[{j}] is {weights[j]}. Weights cannot be negative or NaN: "
                "0 leaves a feature unpenalised and infinity excludes it."
            )
        return weights

    def expression(self, theta: Any) -> Any:
        from cvxpy.transforms import indicator

        weights = self._row_weights(theta.shape[0])
        excluded = np.isinf(weights)
        total = np.where(excluded, 0, weights) @ self._row_expressions(theta)
        return total + indicator([theta[excluded] == 0]) if excluded.any() else total


def keeps_expression(penalty: Penalty, parent: Any) -> bool:
    return getattr(penalty.expression, "__func__", None) is parent.expression


def has_closed_form(penalty: Penalty) -> bool:
    """False too for a subclass that rewrites Ω, since the inherited formulas no longer apply."""
    return keeps_expression(penalty, RowNorm)


def fixed_ridge(penalty: Penalty) -> float:
    return penalty._fixed_ridge() if isinstance(penalty, RowNorm) else 0.0


def excluded_rows(penalty: Penalty, n_features: int) -> Floats:
    """The rows that a built-in parent excludes, whatever a subclass does to the expression."""
    if isinstance(penalty, RowNorm) and np.shape(penalty.weights) == (n_features,):
        return np.isinf(penalty._row_weights(n_features))
    return np.zeros(n_features, bool)


def penalty_expression(penalty: Penalty, theta: Any) -> tuple[Any, list[Any]]:
    """Ω in cvxpy and its constraints, checked to be convex."""
    import cvxpy as cp

    expression, name = penalty.expression(theta), f"{type(penalty).__name__}.expression"
    paired = isinstance(expression, tuple) and len(expression) == 2
    expression, constraints = expression if paired else (expression, [])
    constraints = [constraints] if isinstance(constraints, cp.Constraint) else constraints
    if paired and isinstance(expression, int | float):
        expression = cp.Constant(expression)
    if not isinstance(expression, cp.Expression) or not expression.is_scalar():
        raise ValueError(f"{name} must return a scalar cvxpy expression; sum it over the rows.")
    if not isinstance(constraints, list | tuple) or not all(
        isinstance(constraint, cp.Constraint) for constraint in constraints
    ):
        raise ValueError(f"The second item that {name} returns must be a list of constraints.")
    whole = cp.Problem(cp.Minimize(cp.sum(expression)), list(constraints))
    if not whole.is_dcp() or whole.is_mixed_integer():
        raise ValueError(f"{name} is not convex by cvxpy's rules (DCP).")
    if any(parameter.value is None for parameter in whole.parameters()):
        raise ValueError(f"{name} has a cvxpy Parameter with no value.")
    excluded = excluded_rows(penalty, theta.shape[0])
    own = [theta[excluded] == 0] if excluded.any() and not has_closed_form(penalty) else []
    return cp.sum(expression), [*constraints, *own]


def penalty_levels(lam: Floats | float, weights: Floats) -> Floats:
    """λ·w. An excluded row gets a level that nothing reaches, but finite, so that 0·level is 0."""
    excluded = np.isinf(weights)
    if not excluded.any():
        return lam * weights
    return np.where(excluded, 1e300, lam * np.where(excluded, 0, weights))
