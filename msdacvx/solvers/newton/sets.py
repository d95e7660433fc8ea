"""The gene-set penalty, through one multiplier for each set."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from msdacvx._utils.rows import SparseRows, lengths
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.check import Candidates
from msdacvx.certificates.rays import nearest_ray
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.penalties.gene_sets import GeneSetLasso
from msdacvx.penalties.multipliers import Fit, Model, minimise_over_sets
from msdacvx.solvers.base import (
    Budget,
    Request,
    Solver,
    Stalled,
    raise_if_unbounded,
    with_continuation,
)
from msdacvx.solvers.extrapolation import WarmStart
from msdacvx.solvers.path.presolve import Presolved
from msdacvx.solvers.settings import settings

# A small budget stalls after this many Newton steps.
_FEW_STEPS = 40


class _Block(NamedTuple):
    """Some sets, and the features in them."""

    sets: Indices
    rows: Indices
    members: Any  # Sparse, (len(sets), len(rows))
    transposed: Any
    Z: Floats
    columns: Floats  # Z'


class SetNewton(Solver):
    """Minimises ½ tr(θ'Σθ) − ⟨δ, θ⟩ + λΩ(θ) for the latent group norm, by Newton's method.

    Given the sets' multipliers η, the best θ is a ridge regression with the variance d_j/λ on row
    j, which takes one system of n equations. What remains is smooth and convex in η, as in multiple
    kernel learning (Bach, 2008), and few η_g are positive.

    A ridge ρ in the penalty multiplies that variance by λ/(λ + ρ·d_j).

    It needs the sets and their weights.
    """

    def __init__(self, presolved: Presolved) -> None:
        super().__init__(presolved)
        self.norm: GeneSetLasso = presolved.penalty.norm
        self._block: _Block | None = None
        self._restart()

    @classmethod
    def accepts(cls, penalty: BoundPenalty) -> str | None:
        is_sets = penalty.kind == "matrix norm" and isinstance(penalty.norm, GeneSetLasso)
        return None if is_sets else "This needs sets of features."

    def _restart(self) -> None:
        top = self.norm.dual(self.presolved.problem.delta)
        self._warm_start = WarmStart()
        self._warm_start.add(top, np.zeros(len(self.norm.weights)))
        self._likely: Indices | None = None

    def solve(self, lambdas: Floats, request: Request) -> Candidates:
        self._restart()
        return super().solve(lambdas, request)

    def solve_at(self, lam: float, start: SparseRows, request: Request) -> SparseRows:
        theta = SparseRows.zero(self.presolved.problem.delta.shape)
        last, multipliers = self._warm_start.lambdas[0], self._warm_start.values[0]
        if multipliers.any() or lam < last:
            for step in with_continuation(last, np.array([lam]), request.floor)[0]:
                theta, multipliers = self._solve(step, lam, request)
        self.hints[lam] = multipliers
        return theta

    def _solve(self, lam: float, wanted: float, request: Request) -> tuple[SparseRows, Floats]:
        guess = np.maximum(self._warm_start.at(lam), self._warm_start.values[0] / 2)
        # As in descent, a slightly smaller λ leaves δ − Σθ strictly feasible.
        margin, full = settings.weight_margin * request.accuracy, request.budget is Budget.FULL
        level = lam * (1 - margin)
        steps = min(request.max_iter, settings.newton_steps if full else _FEW_STEPS)
        # Past this the ridge is lost in Σ's rounding: θ is running away along a ray.
        costs = level * self.norm.weights**2  # They convert to the units of `multipliers`.
        ceiling = costs * 1e10 * lam / float(np.median(self.presolved.curvature))
        model = self._model(level, costs)
        multipliers, self._likely = minimise_over_sets(
            model, guess * costs, margin / 2, steps, ceiling, self._likely
        )
        multipliers /= costs
        assert self._block is not None
        sets, rows, _, transposed, Z, _ = self._block
        totals, converged = transposed @ multipliers[sets], self._likely is not None
        gradient = self._ridge_fit(Z, rows, totals, level)[1]
        theta = SparseRows.on(rows, totals[:, None] * gradient / level, self.norm.sets.shape[1])
        if not converged and not full:
            raise Stalled
        if not converged and len(theta.support) and not self.presolved.penalty.ridge:
            raise_if_unbounded(self.presolved, wanted, nearest_ray(self.presolved.problem, theta))
        self._warm_start.add(lam, multipliers)
        return theta, multipliers

    def _ridge_fit(
        self, Z: Floats, rows: Indices, totals: Floats, lam: float
    ) -> tuple[Any, Floats]:
        """The factor of λI + Z·diag(d·shrinkage)·Z', and δ − Σθ − ρθ on these rows."""
        shrinkage = self._shrinkage(totals, lam)
        totals = totals * shrinkage
        delta, scaled = self.presolved.problem.delta[rows], Z * np.sqrt(totals)
        if len(rows) == 0:
            return None, delta
        system = scaled @ scaled.T
        system[np.diag_indices(len(Z))] += max(lam, 1e-15 * system.trace())
        factor, gradient = cho_factor(system, check_finite=False), delta
        # A large d_j magnifies the rounding of δ − Z'R, which a second pass removes.
        scores = np.zeros((len(Z), delta.shape[1]))
        for _ in range(2):
            change = cho_solve(
                factor, Z @ (totals[:, None] * gradient) - lam * scores, check_finite=False
            )
            scores, gradient = scores + change, gradient - Z.T @ change
        return factor, shrinkage[:, None] * gradient

    def _shrinkage(self, totals: Floats, lam: float) -> Floats:
        return lam / (lam + self.presolved.penalty.ridge * totals)

    def _block_of(self, sets: Indices) -> _Block:
        """The last block is kept, since neighbouring λs mostly use the same sets."""
        if self._block is None or not np.array_equal(self._block.sets, sets):
            own = self.norm.sets[sets]
            rows, places = np.unique(own.indices, return_inverse=True)
            own = sparse.csr_array((own.data, places, own.indptr), (len(sets), len(rows)))
            Z = self.presolved.problem.factor.compact_columns(rows)
            self._block = _Block(sets, rows, own, own.T, Z, np.ascontiguousarray(Z.T))
        return self._block

    def _model(self, lam: float, costs: Floats) -> Model:
        problem, members = self.presolved.problem, self.norm.sets
        ridge = self.presolved.penalty.ridge

        def model(sets: Indices) -> Callable[[Floats], Fit]:
            _, rows, own, transposed, Z, columns = self._block_of(sets)
            units = costs[sets]

            def fit_at(multipliers: Floats) -> Fit:
                totals = transposed @ (multipliers / units)
                factor, gradient = self._ridge_fit(Z, rows, totals, lam)
                theta = totals[:, None] * gradient / lam

                def hessian(entering: Indices) -> Floats:
                    free = np.append(multipliers.nonzero(), entering)
                    shrinkage = self._shrinkage(totals, lam)
                    shrunk = shrinkage * gradient.T
                    images = ((own @ (columns * column[:, None]))[free] for column in shrunk)
                    total = sum(B @ cho_solve(factor, B.T, check_finite=False) for B in images)
                    if ridge:
                        curvature = ridge / lam * shrinkage * lengths(gradient) ** 2
                        total += (own[free].multiply(curvature) @ own[free].T).toarray()
                    return np.asarray(total) / np.outer(lam * units[free], units[free])

                def all_ratios() -> Floats:
                    everywhere = problem.gradient(rows, theta)
                    everywhere[rows] -= ridge * theta
                    squares = members @ lengths(everywhere) ** 2
                    return np.asarray(np.sqrt(squares / (lam * costs)))

                value = -float(np.vdot(problem.delta[rows], theta)) / 2
                ratios = np.sqrt(own @ lengths(gradient) ** 2 / (lam * units))
                return Fit(value, ratios, hessian, all_ratios)

            return fit_at

        return model
