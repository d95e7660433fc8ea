"""The latent group norm (Obozinski, Jacob and Vert, 2011), through one multiplier η_g for each set.

With d_j the sum of η_g over the sets that hold feature j,

    Ω(θ) = min over η ≥ 0 of ½ Σ_j ‖θ_j‖²/d_j + ½ Σ_g w_g² η_g.

Any η splits θ into the copies V_g = η_g θ_j/d_j, so it bounds Ω from above.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from msdacvx._utils.rows import lengths, strongest
from msdacvx._utils.types import Floats, Indices
from msdacvx.penalties.matrix_norm import WholeNorm
from msdacvx.penalties.multipliers import Fit, minimise

_NEWTON_SETS = 300  # The most that a ray may touch and still be priced exactly.


# Gives the fit as a function of some sets' multipliers. The fit's solution is a function that gives
# the ratio of every set.
Model = Callable[[Indices], Callable[[Floats], Fit]]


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

    def row_residuals(self, gradient: Floats, theta: Floats, hint: Any = None) -> Floats:
        """Ω's slope in a non-zero row is θ_j/d_j."""
        used = theta.any(axis=1)
        totals = (self.copy_norms(theta, hint) / self.weights) @ self.members
        slopes = theta[used] / totals[used, None]
        return lengths(gradient[used] - slopes) / np.maximum(lengths(slopes), self.weights.min())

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

        def model(sets: Indices) -> Callable[[Floats], Fit]:
            own = sparse.diags_array(1 / costs[sets]) @ members[sets]

            def fit_at(multipliers: Floats) -> Fit:
                totals = np.maximum(multipliers @ own, 1e-60 * multipliers.max(initial=0) + 1e-100)
                pulls = squares / totals**2

                def hessian(entering: Indices) -> Floats:
                    free = own[np.append(multipliers.nonzero(), entering)]
                    return np.asarray((free.multiply(pulls / totals) @ free.T).toarray())

                value, ratios = float(pulls @ totals) / 2, np.sqrt(own @ pulls)
                return Fit(value, ratios, hessian, lambda: np.sqrt(members @ pulls / costs))

            return fit_at

        return minimise_over_sets(model, start * costs, 1e-10, 300)[0] / costs


def minimise_over_sets(
    model: Model, start: Floats, accuracy: float, max_steps: int, ceiling: Any = np.inf
) -> tuple[Floats, bool]:
    """`multipliers.minimise` on a growing list of sets. Returns η, and whether it is optimal."""
    multipliers, sets = start.copy(), np.flatnonzero(start)
    ceiling, allowed = np.broadcast_to(ceiling, len(start)), 0.01  # Rough while sets still enter.
    while True:
        outcome = minimise(model(sets), multipliers[sets], allowed, max_steps, ceiling[sets])
        multipliers[sets], max_steps = outcome.multipliers, max_steps - outcome.steps
        if not outcome.is_solved:
            return multipliers, False
        ratios = outcome.solution()
        kept = sets[ratios[sets] > 0.95]
        ratios[sets] = 0
        new = strongest(ratios, 1 + accuracy, max(10, len(kept) // 2))
        if len(new) == 0 and allowed == accuracy:
            return multipliers, True
        if outcome.steps == 0 or len(new) == 0 or ratios.max() < 1 + allowed:
            allowed = accuracy
        sets = np.union1d(kept, new)
