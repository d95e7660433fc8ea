"""The two reference solvers. cvxpy loads only when one of them runs."""

from typing import Any

from msdacvx._utils.errors import UnboundedError
from msdacvx._utils.rows import SparseRows
from msdacvx._utils.types import Floats
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.solvers.base import Iterates, Request, Solver, Unbounded
from msdacvx.solvers.path.presolve import Presolved


class RowNormInteriorPoint(Solver):
    """Minimises ½ tr(θ'Σθ) − ⟨δ, θ⟩ + λ Σ_j w_j N(θ_j) by Clarabel (Goulart and Chen, 2024).

    It is chosen by ``solver="cvxpy"``, as an independent check on the faster solvers.
    It needs N in cvxpy, its dual norm to grow the working set, and its prox to polish the answer.
    """

    @classmethod
    def accepts(cls, penalty: BoundPenalty) -> str | None:
        return None if penalty.is_row_norm else "This needs a sum of row norms."

    def solve_at(self, lam: float, start: SparseRows, request: Request) -> SparseRows:
        from msdacvx.solvers.clarabel.row_norm import solve_row_norm

        return solve_row_norm(self.presolved, lam, start, request.accuracy)


class InteriorPoint(Solver):
    """Minimises ½ tr(θ'Σθ) − ⟨δ, θ⟩ + λΩ(θ), for any convex Ω, by Clarabel.

    It needs only Ω's cvxpy expression, so it is the last resort of ``solver="auto"``.
    """

    advice = "Clarabel could not reach that; rescale X, or raise tol."

    def __init__(self, presolved: Presolved) -> None:
        super().__init__(presolved)
        self._hints: list[Any] = []

    @classmethod
    def accepts(cls, penalty: BoundPenalty) -> str | None:
        return None if not penalty.is_row_norm else "This needs a cvxpy expression."

    def solve(self, lambdas: Floats, request: Request) -> Iterates:
        self._hints = []
        return super().solve(lambdas, request)._replace(hints=self._hints)

    def solve_at(self, lam: float, start: SparseRows, request: Request) -> SparseRows:
        from msdacvx.solvers.clarabel.expression import solve_conic

        penalty = self.presolved.penalty
        try:
            theta, hint = solve_conic(penalty.conic_problem(lam), start.dense(), request.tol)
        except UnboundedError as error:
            assert error.ray is not None
            raise Unbounded(SparseRows.of(error.ray)) from None
        self._hints.append(hint)
        return SparseRows.of(theta)
