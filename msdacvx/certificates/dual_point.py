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
from msdacvx._utils.types import Floats
from msdacvx.penalties.cone_program.cones import Kind
from msdacvx.penalties.cone_program.objective import ConicProblem, Scale
from msdacvx.penalties.cone_program.program import ConeProgram

_ROUNDS, _LSQR_STEPS = 12, 200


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


class Equations:
    """The equations Px + c + A'z = (δ − Z'R, 0), which a dual point must meet."""

    def __init__(self, posed: ConicProblem, program: ConeProgram) -> None:
        self.posed, self.problem, self.program = posed, posed.problem, program
        self.sizes = replace(program, P=abs(program.P), c=np.abs(program.c), A=abs(program.A))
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
        """What each residual would be with no cancellation."""
        loss = np.abs(self.problem.delta) + self.deviations * np.linalg.norm(point.scores)
        return self.penalty_terms(point) + self._padded(loss)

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
