"""Whether a penalty selects exactly a given support, at one λ or at any."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.optimize import minimize_scalar

from msdacvx._utils.errors import UnboundedError
from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Indices
from msdacvx.optimize.knots import unchecked_knots
from msdacvx.optimize.solve import solve_path
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.problem import Problem
from msdacvx.solvers.base import MAX_ITER
from msdacvx.solvers.floor import lambda_max
from msdacvx.solvers.path.driver import solve_lambdas
from msdacvx.solvers.path.presolve import presolve
from msdacvx.solvers.path.requests import checked_request
from msdacvx.theory.oracle import check_oracle

# The ratio of neighbouring λs in a scan. Without a prox, each solve takes several cone programs.
_STEP_WITH_PROX, _STEP_WITHOUT_PROX = 1.2, 2.0
_NARROWEST = 1.001  # Bisection ends at this ratio of λs.
_LOWEST = 1e-7  # A scan ends at this share of λ_max, at the latest.


def group_lasso_recovers(problem: Problem, support: Indices, lam: float | None) -> bool:
    """Whether the group lasso selects exactly the support at ``lam``, or for None at some λ.

    It does so when the oracle estimator has no zero row and meets Lemma 3's condition. Σ is
    therefore read only in the support's columns.
    """
    if lam is not None:
        try:
            return check_oracle(problem, support, lam).exact_support
        except UnboundedError:
            return False
    if len(support) == 0:
        return True
    oracle = restricted(problem, support)
    # A cheap first try: recovery is most likely just after the last true feature has entered.
    if len(support) <= problem.freedom and oracle.delta_size > 0:
        rough = solve_path(oracle, oracle.delta_size * np.geomspace(1, 1e-3, 40))
        full = next((point for point in rough if len(point.support) == len(support)), None)
        if full is not None and group_lasso_recovers(problem, support, full.lam):
            return True
    return any(
        kkt_ratio(least_point(kkt_ratio, low, high)) < 1
        for low, high, kkt_ratio in full_oracle_intervals(problem, support)
    )


def restricted(problem: Problem, features: Indices) -> Problem:
    return Problem(problem.factor.subset(features), problem.delta[features], problem.freedom)


def full_oracle_intervals(
    problem: Problem, support: Indices
) -> Iterator[tuple[float, float, Callable[[float], float]]]:
    """The intervals of log λ in which the group lasso's oracle estimator has no zero row.

    With each comes a function of log λ: the largest ‖gradient_j‖/λ outside the support. Where that
    ratio is below 1, no other feature enters.
    """
    path = unchecked_knots(restricted(problem, support), _LOWEST)

    def kkt_ratio(log_lam: float) -> float:
        gradient = problem.gradient(support, path.theta(lam := np.exp(log_lam)))
        return float(np.delete(lengths(gradient), support).max(initial=0) / lam)

    ends = np.append(path.lambdas[1:], max(path.end, 1e-6 * path.lambdas[-1]))
    for high, low, active in zip(path.lambdas, ends, path.supports, strict=True):
        if len(active) == len(support) and low < high * (1 - 1e-8):
            yield np.log(low) + 1e-9, np.log(high) - 1e-9, kkt_ratio


def least_point(
    function: Callable[[float], float], low: float, high: float, tol: float = 1e-5
) -> float:
    """Minimise on a grid, and then between the best point's neighbours.

    That suits the KKT ratio, which is convex in 1/λ for two classes and nearly convex for more.
    """
    grid = np.linspace(high, low, 12)
    values = [function(point) for point in grid]
    best = int(np.argmin(values))
    bounds = grid[min(best + 1, len(grid) - 1)], grid[max(best - 1, 0)]
    found = minimize_scalar(function, bounds=bounds, options={"xatol": tol})
    return float(found.x if found.fun < values[best] else grid[best])


class SupportSearch:
    """Compares any penalty's solutions of the whole problem with a support.

    Only a certified solution counts as exact. ``uncertified`` says whether any other was met.
    """

    def __init__(self, penalty: BoundPenalty, support: Indices) -> None:
        self.penalty, self.support, self.uncertified = penalty, support, False
        self._true = frozenset(support.tolist())
        self._request = checked_request(penalty.problem, "auto", 1e-6, MAX_ITER)
        self._wrong: dict[float, frozenset[int] | None] = {}

    def wrong_at(self, lam: float) -> frozenset[int] | None:
        """The features that are missing or extra at λ. None if no solution is found there."""
        if lam not in self._wrong:
            result = solve_lambdas(self.penalty, np.array([lam]), self._request)
            self._wrong[lam] = None
            if len(result.lambdas):
                selected = result[0].support
                wrong = self._true.symmetric_difference(selected.tolist())
                certified = not result.residuals.fails(self._request.tol).any()
                self.uncertified |= not certified
                self._wrong[lam] = wrong if wrong or certified else None
        return self._wrong[lam]

    def is_exact_at(self, lam: float) -> bool:
        return self.wrong_at(lam) == frozenset()

    def is_exact_somewhere(self) -> bool:
        """Try the likeliest λ, and then scan down from λ_max, bisecting between neighbours."""
        penalty, problem = self.penalty, self.penalty.problem
        if np.isinf(penalty.weights[self.support]).any():
            return False
        top = 1.01 * lambda_max(presolve(penalty))
        if not 0 < top < np.inf:  # λ_max gives no scale, so start far above δ's.
            top = 1e3 * problem.delta_size
        elif penalty.weights.all():  # θ is zero there, which saves a solve.
            self._wrong[top] = self._true
        noise = self._noise_level(top)
        step = _STEP_WITH_PROX if penalty.has_prox else _STEP_WITHOUT_PROX
        grid = (top * step ** -np.arange(np.log(_LOWEST) / -np.log(step))).tolist()
        likeliest = np.sqrt(top * max(noise, 1e-4 * top))
        if self.is_exact_at(min(grid, key=lambda lam: abs(np.log(lam / likeliest)))):
            return True
        for high, low in pairwise(grid):
            if self._is_exact_between(high, low):
                return True
            wrong = self.wrong_at(low)
            # A false feature that is in at a large λ may still leave, but not one that noise holds.
            if wrong is None or (low < noise / 2 and wrong - self._true):
                return False
        return False

    def _is_exact_between(self, high: float, low: float) -> bool:
        """Bisect, on the assumption that no feature enters or leaves twice between the two λs.

        A feature that is wrong at both ends is then wrong all the way between them.
        """
        if self.is_exact_at(low) or self.is_exact_at(high):
            return True
        above, below = self.wrong_at(high), self.wrong_at(low)
        if above is None or high < low * _NARROWEST:
            return False
        # Where ``low`` has no solution, only the extra features at ``high`` are taken to stay.
        if above - self._true if below is None else above & below:
            return False
        middle = float(np.sqrt(high) * np.sqrt(low))
        return self._is_exact_between(high, middle) or self._is_exact_between(middle, low)

    def _noise_level(self, top: float) -> float:
        """The λ below which sampling noise alone would bring in a false feature.

        That is λ_max for the gradient that an unpenalised fit on the support leaves. Shrinkage adds
        about κλ to that gradient, so for κ ≤ 1 a false feature is in below half of this level.
        """
        problem, support = self.penalty.problem, self.support
        hessian = problem.factor.gram(support, support) + self.penalty.ridge * np.eye(len(support))
        gradient = problem.gradient(support, np.linalg.lstsq(hessian, problem.delta[support])[0])
        gradient[support] = 0
        residual = replace(problem, delta=gradient)
        level = lambda_max(presolve(replace(self.penalty, problem=residual)))
        return level if level < np.inf else residual.delta_size
