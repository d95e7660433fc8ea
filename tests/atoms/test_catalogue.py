"""Each atom's prox, Jacobian and conjugate, against cvxpy and against their definitions."""

import inspect

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from msdacvx.atoms import catalogue
from msdacvx.atoms.subgradients import project
from msdacvx.atoms.sums import AtomSum, Terms

# Each atom as a cvxpy expression or constraint.
PLAIN = {
    catalogue.Norm1(): cp.norm1,
    catalogue.Norm2(): cp.norm2,
    catalogue.NormInf(): cp.norm_inf,
    catalogue.Hinge(): lambda u: cp.pos(cp.max(u)),
    catalogue.PositiveNorm2(): lambda u: cp.norm2(cp.pos(u)),
    catalogue.Huber(0.7): lambda u: cp.huber(cp.norm2(u), 0.7),
    catalogue.SquaredNorm1(): lambda u: cp.norm1(u) ** 2,
    catalogue.SquaredNorm2(): cp.sum_squares,
    catalogue.SquaredNormInf(): lambda u: cp.norm_inf(u) ** 2,
    catalogue.SquaredHinge(): lambda u: cp.sum_squares(cp.pos(u)),
    catalogue.Zero(): lambda u: u == 0,
    catalogue.NonPositive(): lambda u: u <= 0,
    catalogue.Nuclear(2.0): lambda u: cp.normNuc(cp.reshape(u, (-1, 2), order="C")),
}
each_atom = pytest.mark.parametrize("atom", PLAIN, ids=lambda atom: type(atom).__name__)


class Case:
    """Terms of several sizes, at points well inside, near and well outside their dual balls."""

    def __init__(self, atom, heights=(1, 2, 3, 5)):
        rng, sizes = np.random.default_rng(0), atom.width * np.tile(heights, 3)
        n, ones = sizes.sum(), np.ones(len(sizes))
        terms = Terms(atom, sparse.eye_array(n, format="csr"), np.zeros(n), sizes, ones)
        self.omega = AtomSum.of([terms], np.zeros((n, 1)))
        self.point = rng.normal(size=n) * np.repeat([0.1, 1, 4], len(heights)).repeat(sizes)
        self.radii, self.steps = rng.uniform(0.5, 2, (2, len(sizes)))
        self.starts = self.omega.starts[:-1]
        self.prox, self.factors = self.projected(self.point)
        # By Moreau's identity, this is the prox of the term itself.
        self.u = (self.point - self.prox.y) / self.steps.repeat(sizes)

    def projected(self, point):
        return project(self.omega, point.copy(), self.radii, self.steps)


def test_every_atom_is_tested():
    classes = [each for each in vars(catalogue).values() if inspect.isclass(each)]
    atoms = {each for each in classes if issubclass(each, catalogue.Atom)}
    assert {each for each in atoms if not inspect.isabstract(each)} == set(map(type, PLAIN))


@each_atom
def test_the_prox_and_the_value_are_cvxpys(atom):
    case = Case(atom)
    u, steps = cp.Variable(len(case.point)), case.steps[case.omega.term_of]
    terms = [PLAIN[atom](u[i:j]) for i, j in zip(case.starts, case.omega.starts[1:], strict=True)]
    objective = steps @ cp.square(u) / 2 - case.point @ u
    objective += 0 if atom.is_constraint else case.radii @ cp.hstack(terms)
    problem = cp.Problem(cp.Minimize(objective), terms if atom.is_constraint else [])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    least = problem.value
    np.testing.assert_allclose(case.u, u.value, atol=1e-4)
    u.value = case.u
    assert objective.value == pytest.approx(least, rel=1e-8)
    u.value = case.point
    expected = [np.max(term.violation()) if atom.is_constraint else term.value for term in terms]
    np.testing.assert_allclose(atom.value(case.point, case.starts), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("atom", "heights"),
    [
        *((atom, (atom.width, 2, 3, 5)) for atom in PLAIN),
        (catalogue.Nuclear(3.0), (1, 2)),
    ],
    ids=str,
)
def test_the_jacobian_matches_finite_differences(atom, heights):
    case = Case(atom, heights)
    term_of, spike, n = case.omega.term_of, case.prox.spike, len(case.point)
    blocks = (term_of[:, None] == term_of) * case.factors[term_of]
    jacobian = np.diag(case.prox.diagonal) + blocks * np.outer(spike, spike)
    for values, entries, starts, factors in atom.more_curvature(
        case.point, case.starts, case.radii
    ):
        vectors = sparse.csr_array((values, entries, starts), shape=(len(factors), n)).toarray()
        jacobian += vectors.T * factors @ vectors
    differences = [
        case.projected(case.point + move)[0].y - case.projected(case.point - move)[0].y
        for move in 1e-6 * np.eye(n)
    ]
    np.testing.assert_allclose(jacobian, np.transpose(differences) / 2e-6, atol=1e-7)


@each_atom
def test_fenchel_and_youngs_inequality_holds_with_equality_at_the_prox(atom):
    case = Case(atom)

    def gaps(u, y):
        values = atom.value(u, case.starts)
        values = np.where(values > 0, np.inf, 0) if atom.is_constraint else case.radii * values
        conjugates = atom.conjugate(y, case.starts, case.radii)
        return values + conjugates - np.add.reduceat(u * y, case.starts)

    np.testing.assert_allclose(gaps(case.u, case.prox.y), 0, atol=1e-12)
    # A conjugate that is finite where it should not be fails this, at a long multiple of y.
    for y in (case.prox.y, 1.01 * case.prox.y, -case.prox.y, case.point):
        for u in (case.u, 100 * case.u, 100 * y, -case.point):
            assert (gaps(u, y) >= -1e-9).all()
