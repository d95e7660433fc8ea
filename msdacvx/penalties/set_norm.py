"""The latent group norm (Obozinski, Jacob and Vert, 2011), through one multiplier η_g for each set.

With d_j the sum of η_g over the sets that hold feature j,

    Ω(θ) = min over η ≥ 0 of ½ Σ_j ‖θ_j‖²/d_j + ½ Σ_g w_g² η_g.

Any η splits θ into the copies V_g = η_g θ_j/d_j, so it bounds Ω from above.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, cho_factor, cho_solve, solve_triangular
from scipy.optimize import nnls

from msdacvx._utils.rows import lengths, strongest
from msdacvx._utils.types import Floats, Indices
from msdacvx.penalties.matrix_norm import WholeNorm

_NEWTON_SETS = 300  # The most that a ray may touch and still be priced exactly.


class Evaluation(NamedTuple):
    """A convex function of some sets' multipliers, whose gradient is −pulls/2."""

    value: float
    pulls: Floats
    hessian: Callable[[], Floats]
    all_pulls: Callable[[], Floats]  # Of every set.


Model = Callable[[Indices], Callable[[Floats], Evaluation]]


class SetNorm(WholeNorm):
    def __init__(self, members: Any, weights: Floats) -> None:
        """``members`` is sparse, with a row of ones for each set, and covers every feature."""
        self.members, self.weights = members, weights

    def expression(self, theta: Any) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        sizes, (p, n_contrasts) = np.diff(self.members.indptr), theta.shape
        cost: Any = 0
        total: Any = 0
        for size in np.unique(sizes):  # Sets of one size make one vectorised term.
            sets = np.flatnonzero(sizes == size)
            copies, features = (
                cp.Variable((len(sets), size * n_contrasts)),
                self.members[sets].indices,
            )
            places = np.arange(len(features))
            adding = sparse.csr_array((np.ones(len(places)), (features, places)), (p, len(places)))
            cost += self.weights[sets] @ cp.norm(copies, 2, axis=1)
            total += adding @ cp.reshape(copies, (len(places), n_contrasts), order="C")
        return cost, [total == theta]

    def dual(self, gradient: Floats) -> float:
        return float((np.sqrt(self.members @ lengths(gradient) ** 2) / self.weights).max())

    def excess(self, gradient: Floats, lam: float) -> tuple[float, Floats]:
        """Set by set, which has a closed form."""
        norms = np.sqrt(self.members @ lengths(gradient) ** 2)
        beyond = np.maximum(norms - lam * self.weights, 0)
        shares = np.divide(beyond, norms, out=np.zeros(len(norms)), where=beyond > 0)
        return float(beyond @ beyond), (shares @ self.members)[:, None] * gradient

    def value(self, theta: Floats, hint: Any = None) -> float:
        """``hint`` is a guess at the multipliers. A wrong one can only make the bound loose."""
        return float(self.weights @ self.copy_norms(theta, hint))

    def ray_cost(self, ray: Floats) -> float:
        """A ray can touch most of the sets. Majorisation then replaces Newton's dense systems."""
        squares = lengths(ray) ** 2
        support = np.flatnonzero(squares)
        members, squares = self.members[:, support], squares[support]
        multipliers = np.sqrt(members @ squares) / self.weights
        if np.count_nonzero(multipliers) <= _NEWTON_SETS:
            return self.value(ray)
        cost, transposed = np.inf, members.T.tocsr()
        for _ in range(2000):
            norms = multipliers * np.sqrt(members @ (squares / (transposed @ multipliers) ** 2))
            before, cost = cost, float(self.weights @ norms)
            if cost > before * (1 - 1e-7):
                break
            multipliers = norms / self.weights
        return cost

    def copy_norms(self, theta: Floats, hint: Any = None) -> Floats:
        """‖V_g‖ for each set."""
        squares = lengths(theta) ** 2
        if not squares.any():
            return np.zeros(len(self.weights))
        multipliers = self._multipliers(squares) if hint is None else np.maximum(hint, 0)
        totals = multipliers @ self.members
        if (totals[squares > 0] == 0).any():
            return self.copy_norms(theta)
        shares = np.divide(squares, totals**2, out=np.zeros(len(totals)), where=squares > 0)
        return multipliers * np.sqrt(self.members @ shares)

    def _multipliers(self, squares: Floats) -> Floats:
        support = np.flatnonzero(squares)
        members, squares, costs = self.members[:, support], squares[support], self.weights**2
        # Majorisation gets near at little cost, and shows which sets to give Newton's method.
        start = np.sqrt(members @ squares) / self.weights
        for _ in range(60):
            start *= np.sqrt(members @ (squares / (start @ members) ** 2) / costs)
        shares = sparse.diags_array(start) @ members @ sparse.diags_array(1 / (start @ members))
        largest = shares.max(axis=0).toarray()
        start[(shares @ sparse.diags_array(1 / largest)).max(axis=1).toarray() < 0.3] = 0

        def model(sets: Indices) -> Callable[[Floats], Evaluation]:
            own = members[sets]

            def at(multipliers: Floats) -> Evaluation:
                totals = np.maximum(multipliers @ own, 1e-60 * multipliers.max(initial=0) + 1e-100)
                ratios = squares / totals**2
                return Evaluation(
                    float(ratios @ totals) / 2,
                    own @ ratios,
                    lambda: (own.multiply(ratios / totals) @ own.T).toarray(),
                    lambda: members @ ratios,
                )

            return at

        return minimise(model, costs, start, 1e-10, 300)[0]


def minimise(
    model: Model,
    costs: Floats,
    start: Floats,
    accuracy: float,
    max_steps: int,
    ceiling: float = np.inf,
) -> tuple[Floats, bool]:
    """Minimise a model plus ½ costs'η over η ≥ 0, by projected Newton steps on a working set.

    Returns η, and whether each set's pull then matches its cost to a relative ``accuracy``. It
    gives up once a multiplier passes the ``ceiling``.
    """
    multipliers, sets = start.copy(), np.flatnonzero(start)
    at = model(sets)
    here = at(multipliers[sets])
    for _ in range(max_steps):
        own = multipliers[sets]
        if own.max(initial=0) > ceiling:
            break
        misses = here.pulls / costs[sets] - 1
        worst = np.where(own > 0, np.abs(misses), misses).max(initial=0)
        if worst < 0.02:  # Only now is a pass over all the sets worth its cost.
            outside = here.all_pulls() / costs - 1
            outside[sets] = -1
            new = strongest(outside, accuracy, max(10, int((own > 0).sum()) // 2))
            if len(new) == 0 and worst <= accuracy:
                return multipliers, True
            if len(new):
                sets = np.union1d(sets[(own > 0) | (misses > -0.1)], new)
                at, own = model(sets), multipliers[sets]
                here = at(own)
        slope = (costs[sets] - here.pulls) / 2
        move, cost = _newton_move(here.hessian(), slope, own), costs[sets] / 2
        move /= max(1, move.max() / ceiling / 2)
        rounding = 1e-13 * (abs(here.value) + cost @ own)
        for length in 0.5 ** np.arange(40):
            there = at(np.maximum(own + length * move, 0))
            fall = here.value - there.value - length * cost @ move
            if fall >= -1e-4 * length * slope @ move - rounding:
                break
        else:
            break
        multipliers[sets], here = np.maximum(own + length * move, 0), there
    return multipliers, False


def _newton_move(hessian: Floats, slope: Floats, point: Floats) -> Floats:
    """The move to the quadratic model's minimum over η ≥ 0."""
    diagonal = np.diag(hessian)
    # A set with no curvature, such as a column that is constant within classes, goes far.
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1e-12 * (diagonal.max() or 1)))
    hessian, slope, point = hessian / np.outer(scale, scale), slope / scale, point * scale
    for damping in (1e-10, 1e-6, 1e-2):  # Nested and repeated sets make it singular.
        np.fill_diagonal(hessian, 1 + damping)
        try:
            free = (point > 0) | (slope < 0)
            move = np.zeros(len(point))
            move[free] = -cho_solve(cho_factor(hessian[np.ix_(free, free)]), slope[free])
            if (point + move < 0).any():
                root = np.linalg.cholesky(hessian)
                target = root.T @ point - solve_triangular(root, slope, lower=True)
                move = nnls(root.T, target, maxiter=30 * len(point))[0] - point
            return move / scale
        except (LinAlgError, RuntimeError):
            continue
    return np.maximum(-slope, -point) / scale
