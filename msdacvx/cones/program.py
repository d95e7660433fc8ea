"""Cone programs: building on them, restricting and scaling them, and solving them with Clarabel."""

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from msdacvx._utils.types import Floats, Indices
from msdacvx.cones.backends import SHORT_STEPS, call_clarabel
from msdacvx.cones.cones import Cone, Cones, Kind

# The gap asked for is more than Clarabel often reaches; it then returns its last point. Where one
# of these settings stalls another usually does not, so they are tried until one is accurate.
_GAP, _ACCURATE, _ROUGH = 1e-12, 1e-9, 1e-6
_SETTINGS: dict[str, Any] = {"max_threads": 1, "tol_gap_abs": _GAP, "tol_gap_rel": _GAP}
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {"tol_feas": 1e-10, "equilibrate_enable": False},
    {"tol_feas": 1e-12},
    {"tol_feas": 1e-9, "max_step_fraction": 0.9, "static_regularization_constant": 1e-11},
    {
        "tol_feas": 1e-8,
        "max_step_fraction": 0.7,
        "static_regularization_constant": 1e-12,
        "equilibrate_enable": False,
    },
)


class Outcome(Enum):
    """What Clarabel believes. It only decides what to check next."""

    POINT = auto()
    UNBOUNDED = auto()
    INFEASIBLE = auto()


class Answer(NamedTuple):
    outcome: Outcome
    x: Floats
    z: Floats  # The multipliers of the cones.
    s: Floats  # b − Ax, as Clarabel has it.


@dataclass(frozen=True, eq=False)
class ConeProgram:
    """Minimise ½x'Px + c'x + constant subject to b − Ax ∈ cones. Matrices are sparse, by rows."""

    P: Any
    c: Floats
    A: Any
    b: Floats
    cones: Cones
    constant: float = 0.0

    @property
    def is_homogeneous(self) -> bool:
        """If so, x ↦ tx keeps a point feasible and multiplies its objective by t."""
        return not (self.b.any() or self.constant or self.P.count_nonzero())

    def objective(self, x: Floats) -> float:
        return float(x @ (self.P @ x) / 2 + self.c @ x + self.constant)

    def with_leading_fixed(self, leading: Floats) -> tuple[Floats, "ConeProgram", Indices, Indices]:
        """Hold the leading variables at given values, as when a penalty is evaluated at θ.

        Returns x with zeros for the other variables, the program in those, the positions in it of
        the variables that need a solver, and a mask of their blocks.
        """
        x = np.pad(leading, (0, len(self.c) - len(leading)))
        fixed = replace(self, b=self.b - self.A @ x, c=self.c + self.P @ x, constant=0.0)
        fixed = fixed.select(np.arange(len(leading), len(x)))
        # An independent part with no constants and no curvature is least at zero.
        variables, blocks = fixed.components
        constants = blocks[fixed.cones.block_of_row[fixed.b != 0]]
        needed = np.union1d(constants, variables[(fixed.P.diagonal() != 0) & (fixed.c != 0)])
        own = np.flatnonzero(np.isin(variables, needed))
        return x, fixed, own, np.isin(blocks, variables[own])

    def recession(self) -> "ConeProgram":
        """The recession program, whose objective at x is the limit of objective(tx)/t."""
        curved = self.P[np.flatnonzero(self.P.diagonal())]
        flat = replace(self, P=0 * self.P, b=0 * self.b, constant=0.0)
        flat = flat.subject_to(Kind.ZERO, curved, np.zeros(curved.shape[0]))
        while (reduced := flat.on_faces()) is not None:
            flat = reduced
        return flat

    def on_faces(self) -> "ConeProgram | None":
        """One round of facial reduction, for b = 0; or None if there is nothing to reduce.

        Clarabel is inaccurate on a cone that can be met only on its boundary. Each such cone is
        replaced by the linear constraints that describe that part of the boundary.
        """
        cones, equations = self.cones, self.A[self.cones.first_rows(Kind.ZERO)] != 0
        free = np.ones(len(self.c))
        free[equations[np.flatnonzero(equations.sum(axis=1) == 1)].indices] = 0
        A = sparse.csr_array(self.A @ sparse.diags_array(free))
        # With y = 0 or z = 0, y·exp(x/y) ≤ z says that x ≤ 0, y = 0 and z ≥ 0.
        exp = cones.first_rows(Kind.EXPONENTIAL)
        exp = exp[_is_empty(A[exp + 1]) | _is_empty(A[exp + 2])]
        # With t = ±u, ‖(u, v)‖ ≤ t says that t ≥ 0 and v = 0. cvxpy writes powers so.
        top = cones.first_rows(Kind.SECOND_ORDER)
        top = top[cones.sizes[cones.block_of_row[top]] > 1]
        flat = _is_empty(A[top] - A[top + 1]) | _is_empty(A[top] + A[top + 1])
        null = _is_empty(A[top])
        top, null = top[flat & ~null], top[null]
        # With a factor of 0, a geometric mean is 0.
        power = cones.first_rows(Kind.POWER)
        power = power[cones.sizes[cones.block_of_row[power]] == 3]
        power = power[_is_empty(A[power]) | _is_empty(A[power + 1])]
        replaced = cones.block_of_row[np.concatenate([exp, top, null, power])]
        if len(replaced) == 0:
            return None
        zero = np.isin(cones.block_of_row, replaced)
        zero[np.concatenate([exp, exp + 2, top, top + 1, power, power + 1])] = False
        program = self.select(np.arange(len(self.c)), ~np.isin(np.arange(len(cones)), replaced))
        positive = sparse.vstack([-A[exp], A[np.concatenate([exp + 2, top, power, power + 1])]])
        equal = A[np.flatnonzero(zero)]
        for kind, rows in [(Kind.NONNEGATIVE, positive.tocsr()), (Kind.ZERO, equal)]:
            rows = rows[np.flatnonzero(~_is_empty(rows))]
            program = program.subject_to(kind, rows, np.zeros(rows.shape[0]))
        return program

    def tightened(self, z: Floats) -> Floats:
        """Lower the multipliers of exponential cones' constants to the dual cone's boundary."""
        first, z = self.cones.first_rows(Kind.EXPONENTIAL), z.copy()
        first = first[(z[first] < 0) & _is_empty(self.A[first + 2]) & (self.b[first + 2] > 0)]
        with np.errstate(over="ignore"):
            least = -z[first] * np.exp(z[first + 1] / z[first] - 1) * (1 + 1e-14)
        z[first + 2] = np.minimum(z[first + 2], np.maximum(least, 1e-300))
        return z

    def inset(self, magnitudes: Floats, share: float) -> "ConeProgram":
        """Shrink each cone by a share of its rows' size; a negative share widens it."""
        shift = share * self.row_magnitudes(magnitudes) * self.cones.interior()
        return replace(self, b=self.b - shift)

    def plus_linear(self, c: Floats) -> "ConeProgram":
        """Add a linear cost on the leading variables."""
        return replace(self, c=self.c + np.pad(c, (0, len(self.c) - len(c))))

    def subject_to(self, kind: Kind, A: Any, b: Floats) -> "ConeProgram":
        """Add the constraint that b − Ax is in a cone, where A covers the leading variables."""
        A = sparse.csr_array(A)
        A.resize(len(b), len(self.c))
        run = (Cone(kind, len(b)), 1) if kind is Kind.SECOND_ORDER else (Cone(kind), len(b))
        return replace(
            self,
            A=sparse.vstack([self.A, A], format="csr"),
            b=np.concatenate([self.b, b]),
            cones=self.cones + Cones.of([run]),
        )

    def plus_squares(self, matrix: Any, offset: Floats | float = 0.0) -> "ConeProgram":
        """Add ½‖matrix·x − offset‖² on the leading variables, with a new variable for each row."""
        count, size = matrix.shape[0], len(self.c)
        identity = sparse.eye_array(count)
        wider = replace(
            self,
            P=sparse.block_diag([self.P, identity], format="csr"),
            c=np.pad(self.c, (0, count)),
            A=sparse.hstack([self.A, sparse.csr_array((len(self.b), count))], format="csr"),
        )
        between = sparse.csr_array((count, size - matrix.shape[1]))
        equations = sparse.hstack([matrix, between, -identity])
        return wider.subject_to(Kind.ZERO, equations, np.zeros(count) + offset)

    def costs(self, magnitudes: Floats) -> Floats:
        """About each variable's part in the objective, if it has its magnitude."""
        return np.abs(self.c) * magnitudes + self.P.diagonal() * magnitudes**2

    def part_maximum(self, values: Floats) -> Floats:
        """For each variable, the largest of ``values`` in its independent part."""
        parts = self.components[0]
        largest = np.zeros(parts.max() + 1)
        np.maximum.at(largest, parts, values)
        return largest[parts]

    def balanced(self, magnitudes: Floats) -> "ConeProgram":
        """Scale each independent part to a cost of about 1, which leaves the minimiser as it is."""
        costs = self.part_maximum(self.costs(magnitudes))
        shares = 1 / np.where(costs > 0, costs, 1)
        return replace(self, c=shares * self.c, P=sparse.diags_array(shares).tocsr() @ self.P)

    def select(self, variables: Indices, blocks: Indices | None = None) -> "ConeProgram":
        """Hold the other variables at zero, and drop the blocks that are not in the mask."""
        A, b, cones = self.A[:, variables], self.b, self.cones
        if blocks is not None:
            rows = blocks[cones.block_of_row]
            A, b, cones = A[rows], b[rows], cones.select(blocks)
        P = self.P[variables][:, variables]
        return ConeProgram(P, self.c[variables], A, b, cones, self.constant)

    @cached_property
    def components(self) -> tuple[Indices, Indices]:
        """Labels of the independent parts of the program, for variables and for blocks."""
        size, A, P = len(self.c), self.A.tocoo(), self.P.tocoo()
        used, curved = A.data != 0, P.data != 0
        heads = np.concatenate([A.col[used], P.col[curved]])
        tails = np.concatenate([size + self.cones.block_of_row[A.row[used]], P.row[curved]])
        shape = (size + len(self.cones),) * 2
        graph = sparse.coo_array((np.ones(len(heads), bool), (heads, tails)), shape=shape)
        labels = connected_components(graph, directed=False)[1]
        return labels[:size], labels[size:]

    def magnitudes(self, leading: Floats) -> Floats:
        """Each variable's likely size, inferred through the constraints from the leading ones."""
        A = abs(self.A).tocoo()
        A.eliminate_zeros()
        sizes = np.pad(leading, (0, len(self.c) - len(leading)))
        while (unknown := sizes == 0).any():
            reached = self.cones.block_maximum(self._largest_terms(sizes))
            reached = np.where(reached > 0, np.maximum(reached, self._constants), 0)
            entries = unknown[A.col] & (reached[A.row] > 0)
            if not entries.any():
                break
            np.maximum.at(sizes, A.col[entries], reached[A.row[entries]] / A.data[entries])
        return np.where(sizes > 0, sizes, 1.0)

    def charged_to_leading(self, costs: Floats, magnitudes: Floats, count: int) -> Floats:
        """Pass each variable's cost back through the constraints to the first ``count`` variables.

        A cost is shared among the variables that bound its own, in proportion to their terms.
        """
        A = abs(self.A).tocoo()
        terms = A.data * magnitudes[A.col], (self.cones.block_of_row[A.row], A.col)
        links = sparse.csr_array(terms, shape=(len(self.cones), len(self.c)))
        levels, reached = [np.arange(len(self.c)) < count], np.zeros(len(self.c), bool)
        while levels[-1].any():
            reached |= levels[-1]
            levels.append((links.T @ (links @ levels[-1] > 0) > 0) & ~reached)
        costs, touches = costs.copy(), (links > 0).astype(float)
        for nearer, farther in zip(levels[-3::-1], levels[-2::-1], strict=False):
            totals = touches.T @ (links @ nearer)
            shares = np.divide(costs, totals, out=np.zeros(len(costs)), where=farther)
            costs += nearer * (links.T @ (touches @ shares))
        return costs[:count]

    @cached_property
    def _constants(self) -> Floats:
        return self.cones.block_maximum(np.abs(self.b))

    def _largest_terms(self, magnitudes: Floats) -> Floats:
        largest, A = np.zeros(len(self.b)), self.A.tocoo()
        np.maximum.at(largest, A.row, np.abs(A.data) * magnitudes[A.col])
        return largest

    def row_magnitudes(self, magnitudes: Floats) -> Floats:
        """The likely size of each row of b − Ax. It is the same throughout a block."""
        sizes = self.cones.block_maximum(self._largest_terms(magnitudes))
        sizes = np.maximum(sizes, self._constants)
        return np.where(sizes > 0, sizes, 1.0)

    def solve(self, magnitudes: Floats, scale: float, *, rough: bool = False) -> Answer:
        """Solve in units of the variables' ``magnitudes`` and the objective's ``scale``.

        A ``rough`` answer is not tried again for its last digits.
        """
        rows, columns = self.row_magnitudes(magnitudes), sparse.diags_array(magnitudes)
        data = (
            sparse.triu(columns @ self.P @ columns / scale, format="csc"),
            self.c * magnitudes / scale,
            sparse.csc_array(sparse.diags_array(1 / rows) @ self.A @ columns),
            self.b / rows,
            self.cones.for_clarabel(),
        )
        attempts, answers = list(_ATTEMPTS), []
        if not self.cones.is_symmetric:
            attempts += [attempt | SHORT_STEPS for attempt in _ATTEMPTS]
        for attempt in attempts:
            answers.append(call_clarabel(data, _SETTINGS | attempt))
            if _error(answers[-1]) <= (_ROUGH if rough else _ACCURATE):
                break
        found = min(answers, key=_error)
        status = str(found.status)
        outcome = Outcome.UNBOUNDED if "DualInfeasible" in status else Outcome.POINT
        outcome = Outcome.INFEASIBLE if "PrimalInfeasible" in status else outcome
        x, z, s = (
            np.nan_to_num(np.array(part), posinf=0, neginf=0).clip(-1e100, 1e100)
            for part in (found.x, found.z, found.s)
        )
        return Answer(outcome, x * magnitudes, z * scale / rows, s * rows)


def _is_empty(matrix: Any) -> Indices:
    return np.asarray(abs(matrix).sum(axis=1) == 0)


def _error(found: Any) -> float:
    if "Infeasible" in str(found.status):
        return 1e-4 if "Almost" in str(found.status) else 0.0
    gap = abs(found.obj_val - found.obj_val_dual) / max(1, abs(found.obj_val))
    return float(np.nan_to_num(np.max([found.r_prim / 3, found.r_dual, gap]), nan=np.inf))


class Restriction(NamedTuple):
    """A penalty's cone program with only some rows of θ free, and the others held at zero.

    Variables and cones that do not affect the free rows are left out.
    """

    program: ConeProgram
    magnitudes: Floats
    features: Indices
    shape: tuple[int, ...]

    @classmethod
    def of(
        cls, whole: ConeProgram, features: Indices, units: Floats, n_contrasts: int
    ) -> "Restriction":
        size = len(units) * n_contrasts
        entries = (features[:, None] * n_contrasts + np.arange(n_contrasts)).ravel()
        variables = np.concatenate([entries, np.arange(size, len(whole.c))])
        program = whole.select(variables)
        labels, blocks = program.components
        touched = np.unique(labels[: len(entries)])
        kept = np.flatnonzero(np.isin(labels, touched))
        program = program.select(kept, np.isin(blocks, touched))
        magnitudes = whole.magnitudes(units.repeat(n_contrasts))[variables[kept]]
        return cls(program, magnitudes, features, (len(units), n_contrasts))

    def theta(self, x: Floats) -> Floats:
        theta, count = np.zeros(self.shape), len(self.features)
        theta[self.features] = x[: count * self.shape[1]].reshape(count, -1)
        return theta

    def on_each_column(self, matrix: Any) -> Any:
        return sparse.kron(matrix, sparse.eye_array(self.shape[1]), format="csr")


def polished_minimiser(
    program: ConeProgram, magnitudes: Floats, scale: float, *, rough: bool = False
) -> Floats | None:
    """One Newton step after Clarabel, which doubles the digits of a second-order cone's direction.

    An interior-point answer whose objective has twelve correct digits has only about six in the
    direction of each θ_j under a Euclidean norm. That is too few for a KKT residual of 1e-6. So
    each cone that is active away from its apex is replaced by its tangent plane, its curvature is
    moved into the objective, and the program is solved again. This is a step of sequential
    quadratic programming.

    Returns x, or None if Clarabel finds no minimum. The arguments are those of `ConeProgram.solve`.
    """
    answer = program.solve(magnitudes, scale, rough=rough)
    if answer.outcome is not Outcome.POINT:
        return None
    curved = _curved_blocks(program, answer, program.row_magnitudes(magnitudes), scale)
    if not curved.any():
        return answer.x
    model = _quadratic_model(program, answer, curved)
    sizes = np.pad(magnitudes, (0, len(model.c) - len(magnitudes)), constant_values=scale**0.5)
    step = model.solve(sizes, scale, rough=rough)
    return step.x[: len(magnitudes)] if step.outcome is Outcome.POINT else answer.x


def _curved_blocks(program: ConeProgram, answer: Answer, sizes: Floats, scale: float) -> Indices:
    """A mask of the second-order cones in which both s and z are on the boundary, and not zero."""
    cones = program.cones
    curved = np.zeros(len(cones), bool)
    for cone, rows in cones.groups():
        if cone.kind is Kind.SECOND_ORDER and cone.size > 2:  # A smaller one has flat sides.
            s, z = answer.s[rows] / sizes[rows], answer.z[rows] * sizes[rows] / scale
            s_depth, z_depth = (v[:, 0] - np.linalg.norm(v[:, 1:], axis=1) for v in (s, z))
            # Of each of these pairs, complementarity sends one to zero: the smaller.
            is_off_apex, is_active = s[:, 0] * z[:, 0] > z_depth, z[:, 0] > np.abs(s_depth)
            curved[cones.block_of_row[rows[:, 0]]] = is_off_apex & is_active & s[:, 1:].any(axis=1)
    return curved


def _quadratic_model(program: ConeProgram, answer: Answer, curved: Indices) -> ConeProgram:
    """Replace each ‖v‖ ≤ t by u'v ≤ t and the cost z/(2‖v‖)·‖v − tu‖², where u is v's direction."""
    cones, slack = program.cones, sparse.hstack([program.b[:, None], program.A], format="csr")
    tops = cones.starts[curved]
    others = np.setdiff1d(np.flatnonzero(curved[cones.block_of_row]), tops)
    block = tops.searchsorted(others) - 1
    lengths = np.sqrt(np.bincount(block, answer.s[others] ** 2))
    directions = sparse.csr_array((answer.s[others] / lengths[block], (range(len(block)), block)))
    planes = sparse.vstack([slack[tops], slack[tops] - directions.T @ slack[others]], format="csr")
    weights = sparse.diags_array(np.sqrt(answer.z[tops] / lengths)[block])
    bends = sparse.csr_array(weights @ (slack[others] - directions @ slack[tops]))
    model = program.select(np.arange(len(program.c)), ~curved)
    model = model.subject_to(Kind.NONNEGATIVE, planes[:, 1:], planes[:, [0]].toarray()[:, 0])
    return model.plus_squares(bends[:, 1:], bends[:, [0]].toarray()[:, 0])
