"""A dual point for ½‖Zθ‖² − ⟨δ, θ⟩ plus a cone program, checked rather than trusted.

For scores R, a point x and multipliers z in the dual cone that meet

    Px + c + A'z = (δ − Z'R, 0),

the objective is nowhere below −½‖R‖² − ½x'Px − b'z + constant. Clarabel proposes x and z. They are
moved into the cone, and the equations are refined until each holds to rounding.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsqr

from msdacvx._utils.rows import lengths
from msdacvx._utils.thresholds import EQUATION_ROUNDING, LONGEST_MOVE
from msdacvx._utils.types import Floats, Indices
from msdacvx.cones.cones import Kind
from msdacvx.cones.objective import ConicProblem, Scale
from msdacvx.cones.program import ConeProgram

_ROUNDS, _LSQR_STEPS = 12, 200
# In `Equations.terms`: how many multipliers a residual may pass through, and by what factor an
# equation's terms may exceed the largest that can take it up, since there may be many such.
_PASSES, _SPARE = 12, 30


class DualPoint(NamedTuple):
    scores: Floats  # R, (K-1, n)
    x: Floats
    z: Floats


def propose(
    posed: ConicProblem, program: ConeProgram, centre: Floats, scores: Floats, scale: Scale
) -> DualPoint:
    """Minimise the program less ⟨δ − Z'R, θ⟩ within a trust region around ``centre``.

    The region keeps that bounded. Its multiplier is zero, and the equations hold, exactly when
    the minimum is inside. Otherwise x shows which rows want to move.
    """
    entries = scale.units.repeat(centre.shape[1])
    offset, pull = centre.ravel() / entries, posed.gradient(scores).ravel()
    local, x, z = program.plus_linear(-pull), np.zeros(len(program.c)), np.zeros(len(program.b))
    variables, rows = np.arange(len(x)), np.arange(len(z))
    if program is posed.program and posed.lam and (screen := posed.penalty.screen):
        undecided, blocks, z = screen.undecided(posed.lam, pull, centre.ravel())
        variables, rows = variables[undecided], rows[blocks[program.cones.block_of_row]]
        local = local.select(variables, blocks)
    if len(variables):
        leading = variables[variables < centre.size]
        ball = [sparse.csr_array((1, len(leading))), sparse.diags_array(1 / entries[leading])]
        radius = 2 * max(1.0, float(np.linalg.norm(offset)))
        limits = np.append(radius, offset[leading])
        local = local.subject_to(Kind.SECOND_ORDER, sparse.vstack(ball), limits)
        answer = local.solve(program.magnitudes(entries)[variables], scale.size**2)
        x[variables], z[rows] = answer.x, answer.z[: len(rows)]
    return DualPoint(scores, x, program.tightened(z))


def without_noise(
    program: ConeProgram,
    point: DualPoint,
    entries: Floats,
    size: float,
    x_threshold: float,
    z_threshold: float,
) -> DualPoint:
    """Set the tiny entries of x and z to zero, which an interior-point method never does itself."""
    magnitudes = program.magnitudes(entries)
    shares = program.cones.block_maximum(np.abs(point.z)) * program.row_magnitudes(magnitudes)
    x = np.where(np.abs(point.x) > x_threshold * magnitudes, point.x, 0)
    return point._replace(x=x, z=np.where(shares > z_threshold * size**2, point.z, 0))


def _least_of_the_others(values: Floats, rows: Indices, n_rows: int) -> Floats:
    """For each entry, the least value among the other entries of its row."""
    least, second = np.full((2, n_rows), np.inf)
    np.minimum.at(least, rows, values)
    is_only = (is_least := values == least[rows]) & (np.bincount(rows, is_least)[rows] == 1)
    np.minimum.at(second, rows[~is_only], values[~is_only])
    return np.where(is_only, second[rows], least[rows])


class Equations:
    """The equations Px + c + A'z = (δ − Z'R, 0), which a dual point must meet."""

    def __init__(self, posed: ConicProblem, program: ConeProgram) -> None:
        self.posed, self.problem, self.program = posed, posed.problem, program
        self.sizes = replace(program, P=abs(program.P), c=np.abs(program.c), A=abs(program.A))
        self.sizes.A.eliminate_zeros()
        self.deviations = np.sqrt(self.problem.factor.variances)[:, None]

    def _padded(self, rows: Floats) -> Floats:
        return np.pad(rows.ravel(), (0, len(self.program.c) - rows.size))

    def row_lengths(self, values: Floats) -> Floats:
        """Given a value for each equation, the length of those that belong to each row of θ."""
        delta = self.problem.delta
        return lengths(values[: delta.size].reshape(delta.shape))

    def residual(self, point: DualPoint) -> Floats:
        slope = self.program.P @ point.x + self.program.c + self.program.A.T @ point.z
        return slope - self._padded(self.posed.gradient(point.scores))

    def penalty_terms(self, point: DualPoint) -> Floats:
        heights = self.program.cones.block_maximum(np.abs(point.z))
        return self.sizes.P @ np.abs(point.x) + self.sizes.c + self.sizes.A.T @ heights

    def terms(self, point: DualPoint) -> Floats:
        """The size against which each residual counts as rounding.

        That is its size with no cancellation, unless the large terms cannot take a residual up. In
        1e10·|θ_1 − θ_2| they can for θ_1 − θ_2 alone, and must not excuse an error in θ_1 + θ_2.
        """
        sizes, A = self.sizes, self.sizes.A
        loss = np.abs(self.problem.delta) + self.deviations * np.linalg.norm(point.scores)
        terms = self.penalty_terms(point) + self._padded(loss)
        # A residual can be put down to a small relative change in the equation's own cost. Or it
        # can be passed through a multiplier to the other equations that the multiplier appears in.
        capacity = sizes.P @ np.abs(point.x) + sizes.c + self._padded(loss)
        heights, rows = sizes.cones.block_maximum(np.abs(point.z)), A.tocoo().row
        for _ in range(_PASSES):
            if (terms <= _SPARE * capacity).all():
                break
            room = _least_of_the_others(capacity[A.indices] / A.data, rows, len(heights))
            np.maximum.at(capacity, A.indices, A.data * np.minimum(room, heights[rows]))
        return np.minimum(terms, _SPARE * capacity)

    def refine(self, point: DualPoint) -> DualPoint | None:
        """A point near this one that is in the cone and meets the equations, if one is found."""
        cones, start = self.program.cones, point.scores
        point = point._replace(z=cones.into_dual(point.z))
        room, errors = np.ones(len(point.z)), [np.inf] * 3
        for _ in range(_ROUNDS):
            residual, terms = self.residual(point), self.terms(point)
            if (np.abs(residual) <= EQUATION_ROUNDING * terms).all():
                moved = np.linalg.norm(point.scores - start)
                return point if moved <= LONGEST_MOVE * np.linalg.norm(start) else None
            errors.append(float((np.abs(residual) / np.where(terms > 0, terms, 1)).max()))
            if errors[-1] > errors[-4] / 2:
                break
            heights = cones.block_maximum(np.abs(point.z))
            stepped = self._step(point, residual, heights * room)
            # An entry that one step shrinks this much is converging to zero, so put it there.
            z = np.where(cones.block_maximum(np.abs(stepped.z)) > 1e-4 * heights, stepped.z, 0)
            x = np.where(np.abs(stepped.x) > 1e-4 * np.abs(point.x), stepped.x, 0)
            point = DualPoint(stepped.scores, x, cones.into_dual(z))
            # A block that left its cone is on the boundary, so later steps should move it less.
            room[cones.block_maximum(np.abs(point.z - z)) > 1e-14 * heights] *= 0.03
        return None

    def _step(self, point: DualPoint, residual: Floats, z_weights: Floats) -> DualPoint:
        """The least relative change that removes the residual."""
        factor, (p, n_contrasts) = self.problem.factor, self.problem.delta.shape
        everything, reach = np.arange(p), 0.03 * float(np.linalg.norm(point.scores))
        weights = np.concatenate([np.abs(point.x), z_weights])
        matrix = sparse.hstack([self.program.P, self.program.A.T], format="csr")
        matrix = matrix @ sparse.diags_array(weights)
        squares = (matrix * matrix).sum(axis=1)
        norms = np.sqrt(squares + self._padded((reach * self.deviations).repeat(n_contrasts) ** 2))
        norms[norms == 0] = np.inf
        count, transposed = len(weights), matrix.T

        def forward(move: Floats) -> Floats:
            images = reach * factor.correlate(move[count:].reshape(n_contrasts, -1)).T
            return (matrix @ move[:count] + self._padded(images)) / norms

        def backward(errors: Floats) -> Floats:
            errors = errors / norms
            scores = factor.project(everything, errors[: p * n_contrasts].reshape(p, n_contrasts).T)
            return np.concatenate([transposed @ errors, reach * scores.ravel()])

        shape = (len(norms), count + point.scores.size)
        operator = LinearOperator(shape, forward, backward, dtype=float)
        move = lsqr(operator, -residual / norms, atol=1e-9, btol=1e-7, iter_lim=_LSQR_STEPS)[0]
        x, z = np.split(weights * move[:count], [len(point.x)])
        scores = point.scores + reach * move[count:].reshape(n_contrasts, -1)
        return DualPoint(scores, point.x + x, point.z + z)
