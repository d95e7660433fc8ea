"""Read a cvxpy expression as an `AtomSum`, and verify the reading against cvxpy's own numerics.

Working up from the leaves, every node becomes a linear function of z = (1, θ, x, t). An x stands
for one entry of the affine part of a non-linear node's argument. A t stands for a term: an atom of
a linear function of x. A node whose argument has terms merges them, so that the square of a sum of
absolute values is one `SquaredNorm1`. The root's coefficients of t are the terms' weights.

A dual bound trusts the reading. A comparison of whole values would let a heavy term mask a light
one, and an inactive hinge hide its weight. So the parts are tested one by one, as identities:

1. Each affine piece (an argument, a constraint, or the outer sum) is compared with cvxpy's, entry
   by entry, with t independent of θ. Two different affine maps agree only on a hyperplane, which a
   random point misses. The point 0 tests the constants; the others are so far out that constants
   mask nothing, and are scaled so that every coefficient of z counts equally.
2. Each non-linear node is compared with cvxpy's, entry by entry, with x independent of θ. So no
   offset or weight can keep a term from being tried at both signs and each side of a threshold.
   A maximum shows only its largest entry, so some of these points tie all the entries.

The `AtomSum` only selects from those parts. As a last check, its value and its largest violation of
a constraint are compared with the whole expression's, at one random θ.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property
from math import prod
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality
from cvxpy.transforms import indicator
from scipy import sparse

from msdacvx._utils.types import Floats, Indices
from msdacvx.atoms import affine, catalogue
from msdacvx.atoms.affine import Form, added, dense, require, require_equal, require_room, stacked
from msdacvx.atoms.catalogue import Atom, Hinge, Huber, Norm1, Norm2, NormInf, SquaredNorm2
from msdacvx.atoms.sums import AtomSum, Terms

# What one entry of an argument can be: affine, a multiple of one term, or a sum of absolute values.
_AFFINE, _ABS, _NORM2, _NORM_INF, _HINGE, _NORM1 = range(6)
_KINDS = {Norm1(): _ABS, Norm2(): _NORM2, NormInf(): _NORM_INF, Hinge(): _HINGE}
_SQUARES = {
    _NORM1: catalogue.SquaredNorm1(),
    _NORM_INF: catalogue.SquaredNormInf(),
    _HINGE: catalogue.SquaredHinge(),
}
_OF_ONE_ENTRY = {
    Norm2(): Norm1(),
    NormInf(): Norm1(),
    catalogue.SquaredNorm1(): SquaredNorm2(),
    catalogue.SquaredNormInf(): SquaredNorm2(),
}
_SENSES = {Inequality: 1.0, cp.NonNeg: -1.0, Equality: 0.0, cp.Zero: 0.0}
_FAR = 1e30  # Beside a number this large, no constant counts.


def read(theta: Any, expression: Any, constraints: Sequence[Any]) -> AtomSum | None:
    """A convex scalar expression in θ, with constraints, as a sum of atoms, if it is one."""
    try:
        with np.errstate(all="ignore"):
            reading = _Reading(theta, expression, constraints)
            _verify_affine_pieces(reading)
            _verify_nonlinear_nodes(reading)
            omega = _assembled(reading)
            _verify_whole(reading, omega)
    except Exception:  # Besides `Unreadable`, cvxpy's numerics fail in many ways on odd constants.
        return None
    return omega


class _Batch(NamedTuple):
    """Terms that one node made. Term g is z[~g], counted from the end of z."""

    atom: Atom
    argument: Form
    starts: Indices
    first: int


class _Claim(NamedTuple):
    """That ``function`` of the arguments (forms or constants) is ``result``, for every x."""

    function: Callable[[list[Any]], Any]
    arguments: list[Any]
    shapes: list[tuple[int, ...]]
    result: Form


class _Reading:
    """An expression as forms and terms, with what must be verified. Nodes go by their ids."""

    def __init__(self, theta: Any, expression: Any, constraints: Sequence[Any]) -> None:
        require(not any(theta.attributes.values()), "θ has attributes.")
        self.theta, self.expression, self.n_inputs = theta, expression, 1 + theta.size
        self.items: dict[int, Any] = {}  # Each node's form, or its value if it is constant.
        self.steps: list[tuple[Any, list[int]]] = []  # The nodes that vary, with their arguments.
        self.definitions: list[Form] = []  # Of x.
        self.batches: list[_Batch] = []
        self.batch_of: list[int] = []  # For each term.
        self.required: list[int] = []  # The batches that must be zero.
        self.pieces: list[tuple[int, Form]] = []  # The arguments of the non-linear nodes.
        self.claims: dict[int, _Claim] = {}  # One for each non-linear node.
        self.lemmas: list[_Claim] = []  # That weights were rightly moved inside terms.
        self.n_held = 0
        for node, arguments in _from_the_leaves([expression, *constraints]):
            item = self.items[id(node)] = self._read(node, arguments)
            self.n_held += max(item.size, len(item.rows)) if isinstance(item, Form) else 0
            require_room(self.n_held)
        self.root = Form.of(self.items[id(expression)])
        self.width = self.n_inputs + len(self.batch_of)

    def _read(self, node: Any, arguments: Sequence[Any]) -> Any:
        kind: Any = type(node)
        keys = [id(argument) for argument in arguments]
        items = [self.items[key] for key in keys]
        if node is self.theta:
            entries = np.arange(node.size)
            return Form(node.size, entries, 1 + entries, np.ones(node.size))
        if kind is indicator or 0 in node.shape:
            return np.zeros(node.shape)
        if items and kind is not cp.psd_wrap:  # Other nodes may make a sparse matrix dense.
            require_room(prod(node.shape))
        if kind not in _SENSES and Form not in map(type, items):
            return _constant(node, items)
        self.steps.append((node, keys))
        if kind in affine.LINEAR:
            return affine.LINEAR[kind](node, items)
        require(kind in _RULES, "An unknown atom.")
        n_forms = len(items) if kind in (cp.maximum, cp.minimum) else 1
        require(Form not in map(type, items[n_forms:]), "A parameter depends on θ.")
        items[:n_forms] = [self._with_stand_ins(Form.of(item)) for item in items[:n_forms]]
        self.pieces += zip(keys, items[:n_forms], strict=False)
        result = _RULES[kind](self, node, *items)
        function = _violation(kind) if kind in _SENSES else node.numeric
        self.claims[id(node)] = _Claim(function, items, [arg.shape for arg in arguments], result)
        return result

    def _with_stand_ins(self, form: Form) -> Form:
        """Replace the affine part of each entry with a new x."""
        is_used = (form.columns >= 0) & (form.values != 0)
        is_affine = is_used.all()
        part = form if is_affine else form.only(is_used)
        rows = np.bincount(part.rows, minlength=form.size).nonzero()[0]
        self.definitions.append(part if len(rows) == form.size else part.take(rows))
        first, self.n_inputs = self.n_inputs, self.n_inputs + len(rows)
        x = Form(form.size, rows, np.arange(first, self.n_inputs), np.ones(len(rows)))
        return x if is_affine else added([x, form.only((form.columns < 0) & (form.values != 0))])

    def terms(self, atom: Atom, u: Form, owners: Indices | None = None, size: int = 1) -> Form:
        """New terms: one for each entry of u, or one for the entries of each owner."""
        if owners is None:
            rows, starts, size = np.arange(u.size), np.arange(u.size + 1), u.size
        elif size == 1 and u.size:
            rows, starts = np.zeros(1, int), np.array([0, u.size])
        else:
            counts = np.bincount(owners, minlength=size)
            rows, u = counts.nonzero()[0], u.take(owners.argsort(kind="stable"))
            starts = np.append(0, counts[rows].cumsum())
        first, self.n_held = len(self.batch_of), self.n_held + len(u.rows)
        self.batch_of += [len(self.batches)] * len(rows)
        self.batches.append(_Batch(atom, u, starts, first))
        return Form(size, rows, ~np.arange(first, first + len(rows)), np.ones(len(rows)))

    def unfolded(self, form: Form, *allowed: int) -> tuple[Form, Indices, Indices]:
        """The arguments of a form's terms, with their weights. An affine entry is its own.

        Also the entry of the form that owns each entry of the result, and the owner's kind.
        """
        kinds, is_term = np.full(form.size, _AFFINE), form.columns < 0
        if not is_term.any():
            return form, np.arange(form.size), kinds
        rows, terms, weights = form.rows[is_term], ~form.columns[is_term], abs(form.values[is_term])
        counts = np.bincount(rows, minlength=form.size)
        require(not counts[form.rows[~is_term]].any(), "An atom of a term with a shift.")
        owners = [np.flatnonzero(counts == 0)]
        parts = [form.take(owners[0])]
        sources = np.array([self.batch_of[g] for g in terms.tolist()])
        order = sources.argsort(kind="stable")
        for chosen in np.split(order, np.diff(sources[order]).nonzero()[0] + 1):
            atom, argument, starts, first = self.batches[sources[chosen[0]]]
            require(atom in _KINDS, "An atom of a term that is not homogeneous.")
            require(
                atom == Norm1() or counts[rows[chosen]].max() == 1, "An atom of a sum of norms."
            )
            entries, places = affine.runs(starts, terms[chosen] - first)
            parts.append(argument.take(entries).scaled(weights[chosen][places]))
            owners.append(rows[chosen][places])
            kinds[rows[chosen]] = _KINDS[atom]
            each = np.arange(len(chosen))
            scaled = Form(len(chosen), each, ~terms[chosen], weights[chosen])
            value = _value_of(atom, places.searchsorted(each))
            self.lemmas.append(_Claim(value, [parts[-1]], [(len(entries),)], scaled))
        kinds[counts > 1] = _NORM1
        require(set(kinds.tolist()) <= {_AFFINE, _ABS, *allowed}, "The atoms do not merge.")
        owner = np.concatenate(owners)
        return stacked(parts), owner, kinds[owner]

    def absolute(self, form: Form) -> Form:
        """No term is negative, and by cvxpy's rules the terms in one entry have one sign."""
        is_term = form.columns < 0
        if not is_term.any():
            return self.terms(Norm1(), form)
        terms = form.only(is_term)
        rows = np.unique(form.rows[~is_term])
        require(not np.isin(rows, terms.rows).any(), "An atom of a term with a shift.")
        others = self.terms(Norm1(), form.take(rows)).summed(rows, form.size)
        return added([Form(form.size, terms.rows, terms.columns, abs(terms.values)), others])

    def squares(self, form: Form) -> Form:
        if not (form.columns < 0).any():
            return self.terms(SquaredNorm2(), form)
        u, owners, kinds = self.unfolded(form, _NORM2, *_SQUARES)
        require(np.bincount(owners, kinds == _HINGE).max() <= 1, "The square of a maximum.")
        rest = np.flatnonzero(kinds <= _NORM2)
        parts = [self.terms(SquaredNorm2(), u.take(rest)).summed(owners[rest], form.size)]
        for kind, atom in _SQUARES.items():
            if len(chosen := np.flatnonzero(kinds == kind)):
                parts.append(self.terms(atom, u.take(chosen), owners[chosen], form.size))
        return added(parts)

    def largest(self, form: Form, groups: Indices, size: int) -> Form:
        """The maximum of each group of entries: max(u) = u_1 + max(0, u_2 − u_1, u_3 − u_1, …)."""
        if form.size == size:
            return form
        if (is_term := form.columns < 0).any():
            u, owners, kinds = self.unfolded(form.only(is_term), _NORM_INF, _HINGE)
            if is_term.all() and _HINGE not in kinds:
                return self.terms(NormInf(), u, groups[owners], size)
            # |u| is max(u, −u), and a hinge is max(0, u), so each entry is itself a maximum.
            zeros = np.unique(owners[kinds == _HINGE])
            mirrored = np.flatnonzero((kinds == _ABS) | (kinds == _NORM_INF))
            options = stacked([Form.of(np.zeros(len(zeros))), u, u.take(mirrored).scaled(-1.0)])
            owners = np.concatenate([zeros, owners, owners[mirrored]])
            order = owners.argsort(kind="stable")
            form = added([options.take(order), form.only(~is_term).take(owners[order])])
            groups = groups[owners[order]]
        firsts = np.unique(groups, return_index=True)[1]
        rest = np.delete(np.arange(form.size), firsts)
        u = added([form.take(rest), form.take(firsts[groups[rest]]).scaled(-1.0)])
        return added([form.take(firsts), self.terms(Hinge(), u, groups[rest], size)])

    @cached_property
    def arguments(self) -> Form:
        """The arguments of all the terms, end to end."""
        return stacked([Form.of(()), *(batch.argument for batch in self.batches)])

    @cached_property
    def layout(self) -> tuple[list[Atom], Indices, Indices]:
        """The atoms, and for each term its atom's place among them and its argument's size."""
        atoms: dict[Atom, int] = {}
        codes = np.array([atoms.setdefault(each.atom, len(atoms)) for each in self.batches], int)
        starts = np.concatenate([[0], *(batch.starts for batch in self.batches)])
        sizes = np.diff(starts)
        counts = [len(batch.starts) - 1 for batch in self.batches]
        return list(atoms), codes.repeat(counts), sizes[sizes > 0]

    def with_terms(self, z: Floats, absolute: bool = False) -> Floats:
        """Give t the value that x implies, in each column of z; perhaps without cancellation."""
        (atoms, codes, sizes), u = self.layout, self.arguments.at(z, absolute)
        for code in np.bincount(codes).nonzero()[0]:
            terms, entries = np.flatnonzero(codes == code), (codes == code).repeat(sizes)
            starts = sizes[terms].cumsum() - sizes[terms]
            for point, arguments in zip(z.T, u.T, strict=True):
                point[~terms] = atoms[code].value(arguments[entries], starts)
        return z

    @cached_property
    def substitution(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The matrix that puts x's definition in its place, and the same without cancellation."""
        first, n_terms = 1 + self.theta.size, len(self.batch_of)
        theta, t = (
            Form(len(kept), np.arange(len(kept)), kept, np.ones(len(kept)))
            for kept in (np.arange(first), self.n_inputs + np.arange(n_terms))
        )
        form = stacked([theta, *self.definitions, t])
        exact, sizes = form.matrix(self.width).tocsr(), form.matrix(self.width, True).tocsr()
        # A maximum leaves an x in its result, so one x may be defined by another.
        while ((sizes.indices >= first) & (sizes.indices < self.n_inputs)).any():
            exact, sizes = exact @ exact, sizes @ sizes
        return exact, sizes

    def evaluated(self, theta: Floats, given: dict[int, Floats]) -> dict[int, Any]:
        """Each node's value by cvxpy's numerics, but for those that are given."""
        values = self.items | given | {id(self.theta): theta.reshape(self.theta.shape)}
        for node, keys in self.steps:
            if (key := id(node)) not in given:
                function = self.claims[key].function if key in self.claims else node.numeric
                values[key] = dense(function([values[each] for each in keys]))
        return values


def _from_the_leaves(roots: list[Any]) -> Iterator[tuple[Any, Sequence[Any]]]:
    """Each node once, after its arguments, in the order written. Recursion would go too deep."""
    seen = set()
    stack: list[tuple[Any, Any]] = [(root, None) for root in reversed(roots)]
    while stack:
        node, arguments = stack.pop()
        if arguments is not None:
            yield node, arguments
        elif id(node) not in seen:
            seen.add(id(node))
            is_plain = isinstance(node, cp.Expression) or type(node) in _SENSES
            require(is_plain, "A conic constraint, or the problem in a partial minimisation.")
            require(type(node).__module__.startswith("cvxpy."), "An unknown node.")
            arguments = [node.expr] if type(node) in _SENSES else node.args
            stack += [(node, arguments), *((each, None) for each in reversed(arguments))]


def _constant(node: Any, items: list[Any]) -> Any:
    require(not isinstance(node, cp.Variable), "A variable of the penalty's own.")
    value = node.numeric(items) if items else node.value
    require(value is not None and not np.iscomplexobj(value), "A complex or missing value.")
    is_sparse = sparse.issparse(value)
    value = sparse.csr_array(value, dtype=float) if is_sparse else np.asarray(value, float)
    require(np.isfinite(value.data if is_sparse else value).all(), "A constant is not finite.")
    return value


# The rules. Each reads one kind of non-linear node, given its arguments.


def _groups(node: Any) -> tuple[Indices, int]:
    return affine.groups(node.args[0].shape, getattr(node, "axis", None)), prod(node.shape)


def _norm2(reading: _Reading, node: Any, x: Form) -> Form:
    require(getattr(node, "p", 2) == 2, "A norm other than the 1, 2 and ∞ norms.")
    groups, size = _groups(node)
    if x.size == size:
        return reading.absolute(x)
    u, owners, kinds = reading.unfolded(x, _NORM2, _HINGE)
    if _HINGE not in kinds:
        return reading.terms(Norm2(), u, groups[owners], size)
    require((kinds == _HINGE).all() and u.size == x.size, "A norm of maxima.")
    return reading.terms(catalogue.PositiveNorm2(), u, groups[owners], size)


def _norm_inf(reading: _Reading, node: Any, x: Form) -> Form:
    groups, size = _groups(node)
    if x.size == size or (x.columns < 0).any():
        return reading.largest(reading.absolute(x), groups, size)
    return reading.terms(NormInf(), x, groups, size)


def _of_singular_values(reading: _Reading, node: Any, x: Form) -> Form:
    shape = node.args[0].shape
    require(len(shape) == 2, "Not a matrix.")
    if min(shape) == 1:
        return _norm2(reading, node, x)
    require(type(node) is cp.normNuc and not (x.columns < 0).any(), "A spectral norm.")
    x = x if shape[0] >= shape[1] else x.take(np.arange(x.size).reshape(shape).T.ravel())
    return reading.terms(catalogue.Nuclear(float(min(shape))), x, *_groups(node))


def _power(reading: _Reading, node: Any, x: Form) -> Form:
    require(node.p.value in (1, 2), "A power other than the square.")
    return x if node.p.value == 1 else reading.squares(x)


def _sum_of_squares(reading: _Reading, node: Any, x: Form, divisor: Any) -> Form:
    require((divisor := dense(divisor).item()) > 0, "A divisor is not positive.")
    return reading.squares(x).summed(*_groups(node)).scaled(1 / divisor)


def _quadratic_form(reading: _Reading, node: Any, x: Form, matrix: Any) -> Form:
    root, weights = affine.square_root(matrix)
    u = x.take(root.col).scaled(root.data).summed(root.row.astype(int), len(weights))
    return reading.squares(u).scaled(weights).summed(np.zeros(len(weights), int), 1)


def _huber(reading: _Reading, node: Any, x: Form) -> Form:
    require(np.size(node.M.value) == 1 and 0 < node.M.value < np.inf, "An unusable threshold.")
    u, owners, _ = reading.unfolded(x, _NORM2)
    return reading.terms(Huber(np.asarray(node.M.value, float).item()), u, owners, x.size)


def _extreme(reading: _Reading, node: Any, x: Form) -> Form:
    sign = 1.0 if type(node) is cp.max else -1.0
    return reading.largest(x.scaled(sign), *_groups(node)).scaled(sign)


def _entrywise_extreme(reading: _Reading, node: Any, *forms: Form) -> Form:
    sign, size = 1.0 if type(node) is cp.maximum else -1.0, prod(node.shape)
    # With a constant first, max(x, c) is c + pos(x − c), and has no linear part.
    pairs = zip(node.args, forms, strict=True)
    ordered = sorted(pairs, key=lambda pair: isinstance(reading.items[id(pair[0])], Form))
    x = stacked([affine.broadcast(form, arg.shape, node.shape) for arg, form in ordered])
    return reading.largest(x.scaled(sign), np.arange(x.size) % size, size).scaled(sign)


def _constraint(reading: _Reading, node: Any, x: Form) -> Form:
    """The violation, as one batch of absolute values or of maxima that must all be zero."""
    if sense := _SENSES[type(node)]:
        options = stacked([Form.of(np.zeros(x.size)), x.scaled(sense)])
        violation = reading.largest(options, np.arange(options.size) % x.size, x.size)
    else:
        require(not (x.columns < 0).any(), "An equality that is not affine.")
        violation = reading.terms(Norm1(), x)
    reading.required.append(len(reading.batches) - 1)
    return violation


_RULES: dict[type, Callable[..., Form]] = {
    cp.abs: lambda reading, node, x: reading.absolute(x),
    cp.norm1: lambda reading, node, x: reading.absolute(x).summed(*_groups(node)),
    **dict.fromkeys((cp.Pnorm, cp.PnormApprox), _norm2),
    cp.norm_inf: _norm_inf,
    **dict.fromkeys((cp.normNuc, cp.sigma_max), _of_singular_values),
    **dict.fromkeys((cp.Power, cp.PowerApprox), _power),
    cp.quad_over_lin: _sum_of_squares,
    cp.QuadForm: _quadratic_form,
    type(cp.huber(0.0)): _huber,
    **dict.fromkeys((cp.max, cp.min), _extreme),
    **dict.fromkeys((cp.maximum, cp.minimum), _entrywise_extreme),
    **dict.fromkeys(_SENSES, _constraint),
}


def _assembled(reading: _Reading) -> AtomSum:
    """Put θ in the place of x, and keep the terms that the root or a constraint uses."""
    first, substitution = 1 + reading.theta.size, reading.substitution[0]
    root = reading.root.matrix(reading.width).toarray()[0] @ substitution
    (atoms, codes, sizes), weights = reading.layout, root[reading.n_inputs :][::-1]
    require((weights >= 0).all(), "A term is concave.")
    require_room(np.diff(substitution.indptr)[reading.arguments.columns].sum())
    u = reading.arguments.matrix(reading.width).tocsr() @ substitution
    matrix, offset = u[:, 1:first], u[:, :1].toarray().ravel()
    term_of, varies = np.arange(len(sizes)).repeat(sizes), np.diff(matrix.indptr) > 0
    is_constant, constant = np.bincount(term_of, varies, len(sizes)) == 0, root[0]
    if is_constant.any():
        at_zero = reading.with_terms(substitution[:, :1].toarray())[reading.n_inputs :, 0][::-1]
        constant += weights[is_constant] @ at_zero[is_constant]
    # An entry that is always zero changes no atom, unless it holds a place in a matrix.
    is_matrix = np.array([atom.width > 1 for atom in atoms], bool)[codes]
    is_kept = varies | (offset != 0) | is_matrix[term_of]
    sizes, found = np.bincount(term_of[is_kept], minlength=len(sizes)), []
    simpler = [_OF_ONE_ENTRY.get(atom, atom) for atom in atoms]
    names = atoms + simpler
    final = np.array([names.index(atom) for atom in names], int)[codes + len(atoms) * (sizes == 1)]
    is_used = ~is_constant & (weights > 0)
    for code in dict.fromkeys(final[is_used].tolist()):
        terms = is_used & (final == code)
        at = np.flatnonzero(terms[term_of] & is_kept)
        found.append(Terms(names[code], matrix[at], offset[at], sizes[terms], weights[terms]))
    # A hinge is zero if no entry of its argument is positive, and a norm if each entry is zero.
    is_required = np.isin(np.arange(len(reading.batches)), reading.required)
    is_required = is_required.repeat([batch.argument.size for batch in reading.batches])
    is_bound = np.array([atom == Hinge() for atom in atoms], bool)[codes][term_of]
    holds = np.where(is_bound, offset <= 0, offset == 0)
    require(holds[is_required & ~varies].all(), "A constraint can never hold.")
    for atom, entries in ((catalogue.Zero(), ~is_bound), (catalogue.NonPositive(), is_bound)):
        if n := len(at := np.flatnonzero(is_required & varies & entries)):
            found.append(Terms(atom, matrix[at], offset[at], np.ones(n, int), np.ones(n)))
    return AtomSum.of(found, root[1:first].reshape(reading.theta.shape), float(constant))


# The verification.


def _value_of(atom: Atom, starts: Indices) -> Callable[[list[Floats]], Floats]:
    return lambda values: atom.value(values[0], starts)


@cache
def _violation(kind: type) -> Callable[[list[Floats]], Floats]:
    """By how much a constraint's expression misses. cvxpy is asked which signs it forbids."""
    others = [cp.Constant(0.0)] if kind in (Inequality, Equality) else []
    below, above = (not kind(cp.Constant(sign), *others).value() for sign in (-1.0, 1.0))
    return lambda values: np.maximum(-1.0 * below * values[0], above * values[0])


def _generic(*shape: int) -> Floats:
    """Random numbers of either sign, none of which is too small to count."""
    values = np.random.default_rng(0).uniform(-1, 1, shape)
    return values + np.copysign(1, values)


def _split(forms: list[Form], z: Floats) -> list[Floats]:
    """The value of each form, with a row for each column of z."""
    values = np.ascontiguousarray(stacked([Form.of(()), *forms]).at(z).T)
    ends = np.cumsum([form.size for form in forms]).tolist()
    return [values[:, end - form.size : end] for form, end in zip(forms, ends, strict=True)]


def _verify_affine_pieces(reading: _Reading) -> None:
    (exact, sizes), width = reading.substitution, reading.width
    pieces = [(id(reading.expression), reading.root), *reading.pieces]
    whole = stacked([form for _, form in pieces])
    columns, z = whole.columns % width, _FAR * _generic(width, 4)
    z[:, 0] = 0
    for point, is_counted in ((1, whole.rows == 0), (2, whole.rows > 0)):
        total = np.bincount(columns, abs(whole.values) * is_counted, width) @ sizes
        # A column that seems to be unused is made huge, in case it is not.
        z[:, point] /= np.where(total > 0, total, 1 / _FAR)
    z[0] = 1
    z, magnitudes = exact @ z, sizes @ abs(z)
    nodes = [node for node, _ in reading.steps if id(node) in reading.claims]
    results = _split([reading.claims[id(node)].result for node in nodes], z)
    results = [each.reshape(4, *node.shape) for node, each in zip(nodes, results, strict=True)]
    theirs = []
    for point, theta in enumerate(z[1 : 1 + reading.theta.size].T):
        given = {id(node): each[point] for node, each in zip(nodes, results, strict=True)}
        values = reading.evaluated(theta, given)
        theirs.append(np.concatenate([dense(values[key]) for key, _ in pieces], axis=None))
    require_equal(whole.at(z), np.transpose(theirs), whole.at(magnitudes, True))


def _verify_nonlinear_nodes(reading: _Reading) -> None:
    claims, u = [*reading.claims.values(), *reading.lemmas], reading.arguments
    if not claims:
        return
    atoms, codes, sizes = reading.layout
    # Each x is in the unit that puts its outermost term at that atom's threshold, or else is huge.
    thresholds = np.array([atom.parameter for atom in atoms])[codes].repeat(sizes)
    units = np.full(reading.width, _FAR)
    units[u.columns] = thresholds[u.rows] / abs(u.values)
    x = _generic(reading.width)
    points = [4 * units * np.sign(x), -4 * units * x, 1e-4 * units * x, -np.sign(x)]
    z = reading.with_terms(np.column_stack(points))
    forms = [each for claim in claims for each in claim.arguments if isinstance(each, Form)]
    values = iter(_split(forms, z))
    theirs: list[list[Floats]] = [[] for _ in points]
    for function, arguments, shapes, _ in claims:
        tried = [
            next(values).reshape(4, *shape) if isinstance(each, Form) else [each] * 4
            for each, shape in zip(arguments, shapes, strict=True)
        ]
        for found, *given in zip(theirs, *tried, strict=True):
            found.append(dense(function(given)))
    results = stacked([claim.result for claim in claims])
    expected = np.transpose([np.concatenate(found, axis=None) for found in theirs])
    require_equal(results.at(z), expected, results.at(reading.with_terms(abs(z), True), True))


def _verify_whole(reading: _Reading, omega: AtomSum) -> None:
    z = _generic(reading.width, 1)
    z[0], theta = 1, z[1 : 1 + reading.theta.size, 0]
    values, sizes = reading.evaluated(theta, {}), reading.substitution[1] @ abs(z)
    sizes = reading.with_terms(sizes, True)
    each, is_constraint = omega.term_values(omega.arguments(theta)), omega.is_constraint
    total = omega.linear.ravel() @ theta + omega.constant + omega.weights @ (each * ~is_constraint)
    worst = each[is_constraint].max(initial=0)
    misses = [values[id(node)] for node, _ in reading.steps if type(node) in _SENSES]
    theirs = np.sum(values[id(reading.expression)]), np.concatenate([[0], *misses], axis=None).max()
    scale = reading.root.at(sizes, True).item()
    require_equal(np.array([total, worst]), np.array(theirs), np.array([scale, sizes.max()]))
