"""A cvxpy expression's value and domain. cvxpy's own ``value`` ignores the domain."""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality
from cvxpy.transforms import indicator
from scipy import sparse

from msdacvx._utils.types import Floats

_ELEMENTWISE = (Equality, Inequality, cp.NonNeg, cp.Zero)


class DomainAndValue:
    """Splits a function of ``theta`` into a finite expression and the constraints of its domain.

    ``is_explicit`` says whether both can be evaluated with no solver: not if the function has
    variables of its own, which are minimised over.
    """

    def __init__(self, theta: Any, expression: Any, constraints: list[Any]) -> None:
        self.theta, self.is_explicit = theta, True
        self.domain: list[Any] = []
        self._tests: list[Any] = []
        self._seen: dict[int, Any] = {}
        self._finite = self._split(expression)
        for constraint in constraints:
            self._require(constraint)

    def value(self, theta: Floats) -> float:
        """The value at a point of the domain."""
        self.theta.value = theta
        with np.errstate(all="ignore"):
            value = float(np.sum(self._finite.value))
        return np.inf if np.isnan(value) else value

    def contains(self, theta: Floats, rounding: Floats) -> bool:
        """Whether each constraint holds, or misses by less than moving θ by ``rounding`` does."""
        with np.errstate(all="ignore"):
            self.theta.value = theta
            misses = [(test, _violation(test)) for test in self._tests]
            missed = [(test, miss, _difference(test)) for test, miss in misses if np.any(miss != 0)]
            allowed: list[Any] = [0.0] * len(missed)
            # Any such move would do; several keep one from cancelling within a constraint.
            moves = np.random.default_rng(0).uniform(-1, 1, (4 * bool(missed), *theta.shape))
            for move in moves:
                self.theta.value = theta + move * rounding
                for i, (test, _, before) in enumerate(missed):
                    change = np.abs(_difference(test) - before)
                    change = change if isinstance(test, _ELEMENTWISE) else change.max()
                    allowed[i] = np.fmax(allowed[i], np.where(np.isfinite(change), change, 0))
        pairs = zip(missed, allowed, strict=True)
        return all(np.all(miss <= limit) for (_, miss, _), limit in pairs)

    def _split(self, node: Any) -> Any:
        if id(node) not in self._seen:
            self._seen[id(node)] = node, self._finite_part(node)
        return self._seen[id(node)][1]

    def _finite_part(self, node: Any) -> Any:
        if isinstance(node, indicator):
            for constraint in node.args:
                self._require(constraint)
            return cp.Constant(0.0)
        if isinstance(node, cp.Variable | cp.Constant | cp.Parameter):
            self.is_explicit &= node is self.theta or node.is_constant()
            return node
        if not isinstance(node, cp.atoms.atom.Atom):  # Such as a partial minimisation.
            self.is_explicit = False
            self.domain += [constraint for constraint in node.domain if constraint.is_dcp()]
            return node
        arguments = [self._split(argument) for argument in node.args]
        for constraint, i in _own_domain(node):
            # cvxpy drops a bound that is not convex, and extends the atom as a constant past it.
            if constraint.is_dcp():
                self._require(constraint)
            if i is not None:
                arguments[i] = cp.maximum(arguments[i], constraint.args[0])
        unchanged = all(new is old for new, old in zip(arguments, node.args, strict=True))
        return node if unchanged else node.copy(arguments)

    def _require(self, constraint: Any) -> None:
        self.domain.append(constraint)
        self.is_explicit &= isinstance(constraint, (*_ELEMENTWISE, cp.PSD))
        self._tests.append(constraint.copy([self._split(side) for side in constraint.args]))


def addends(expression: Any) -> list[Any]:
    """The terms of a scalar sum."""
    is_sum = isinstance(expression, cp.AddExpression | cp.Sum)
    if is_sum and all(term.is_scalar() for term in expression.args):
        return [term for part in expression.args for term in addends(part)]
    return [expression]


def _own_domain(atom: Any) -> Iterator[tuple[Any, int | None]]:
    """The constraints of an atom's domain, each with the argument that it bounds below, if any.

    cvxpy's ``domain`` mixes in the constraints of the arguments, and fails on an indicator. So it
    is asked of a copy of the atom whose arguments are plain variables.
    """
    if atom.is_atom_affine():
        return
    stand_ins = [arg if arg.is_constant() else cp.Variable(arg.shape) for arg in atom.args]
    positions = {id(stand_in): i for i, stand_in in enumerate(stand_ins)}

    def restored(node: Any) -> Any:
        if id(node) in positions:
            return atom.args[positions[id(node)]]
        return node.copy([restored(arg) for arg in node.args]) if node.args else node

    for constraint in atom.copy(stand_ins).domain:
        is_bound = isinstance(constraint, Inequality) and constraint.args[0].is_constant()
        yield restored(constraint), positions.get(id(constraint.args[1])) if is_bound else None


def _violation(constraint: Any) -> Floats:
    """How far a constraint is from holding. cvxpy's ``residual`` changes sign between releases."""
    difference = _difference(constraint)
    if isinstance(constraint, cp.PSD):
        least = np.linalg.eigvalsh((difference + difference.swapaxes(-1, -2)) / 2).min()
        return np.maximum(-least, 0)
    if isinstance(constraint, Equality | cp.Zero):
        return np.abs(difference)
    return np.maximum(-difference if isinstance(constraint, cp.NonNeg) else difference, 0)


def _difference(constraint: Any) -> Floats:
    """A constraint's left side less its right side, or the one expression that it is about."""
    sides = constraint.args
    value = (sides[0] - sides[1] if len(sides) == 2 else sides[0]).value
    return np.array(value.toarray() if sparse.issparse(value) else value)
