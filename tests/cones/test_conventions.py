"""Whichever convention of cvxpy, Clarabel or numba changes, no wrong θ is certified."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.constraints import PSD, Equality, Inequality
from cvxpy.reductions.chain import Chain
from scipy import sparse

import msdacvx as mx
from msdacvx.cones import program
from msdacvx.cones.compiler import verify_cvxpy
from msdacvx.problem import centring
from tests.helpers import make_data
from tests.user_penalties import Written


@pytest.fixture(autouse=True)
def first_use():
    """Each test starts as a new process would."""
    verify_cvxpy.cache_clear()
    centring.verify_numba.cache_clear()


class Nuclear(mx.Penalty):
    def expression(self, theta):
        return cp.normNuc(theta)


def lower_triangle(rows, dims):
    start = dims.zero + dims.nonneg + sum(dims.soc)
    rows[[start + 2, start + 3]] = rows[[start + 3, start + 2]]


def no_root_of_two(rows, dims):
    rows[dims.zero + dims.nonneg + sum(dims.soc) + 1] /= np.sqrt(2)


def semidefinite_before_second_order(rows, dims):
    start = dims.zero + dims.nonneg
    both = slice(start, start + sum(dims.soc) + sum(m * (m + 1) // 2 for m in dims.psd))
    rows[both] = np.roll(rows[both], -sum(dims.soc), axis=0)


def inequalities_first(rows, dims):
    both = slice(dims.zero + dims.nonneg)
    rows[both] = np.roll(rows[both], dims.nonneg, axis=0)


def power_before_exponential(rows, dims):
    start = dims.zero + dims.nonneg + sum(dims.soc) + sum(m * (m + 1) // 2 for m in dims.psd)
    rows[start:] = np.roll(rows[start:], -3 * dims.exp, axis=0)


def other_exponent(rows, dims):
    dims.p3d = [1 - exponent for exponent in dims.p3d]


@pytest.mark.parametrize(
    "change",
    [
        lower_triangle,
        no_root_of_two,
        semidefinite_before_second_order,
        inequalities_first,
        power_before_exponential,
        other_exponent,
    ],
)
@pytest.mark.usefixtures("unreadable")
def test_a_wrong_layout_is_refused(change, monkeypatch):
    problem = mx.Problem.from_moments(sigma=np.eye(2), delta=[[3.0, 1.0], [0.5, 2.0]])
    theta, compile_ = mx.solve(problem, 1.0, Nuclear()).theta, cp.Problem.get_problem_data

    def changed(*arguments, **options):
        data, *rest = compile_(*arguments, **options)
        rows = np.column_stack([data["A"].toarray(), data["b"]])
        change(rows, data["dims"])
        return data | {"A": type(data["A"])(rows[:, :-1]), "b": rows[:, -1]}, *rest

    monkeypatch.setattr(cp.Problem, "get_problem_data", changed)
    verify_cvxpy.cache_clear()
    for call in (
        lambda: mx.solve(problem, 1.0, Nuclear()),
        lambda: mx.certify(problem, theta, 1.0, Nuclear()),
        lambda: mx.formulations.msda(problem, 1.0, penalty=Nuclear()).solve(),
    ):
        with pytest.raises(RuntimeError, match="lays out its cones"):
            call()


def group(theta):
    return cp.mixed_norm(theta, 2, 1)


# Each penalty differs from the group lasso, so that the group lasso's θ is wrong for it.
PENALTIES = [
    Written(lambda t: (group(t), [t >= 0])),
    Written(lambda t: (group(t), [t[0] == 0])),
    Written(lambda t: (group(t), [cp.diag(t[:3, 0]) >> 0, cp.diag(t[:3, 1]) >> 0])),
    Written(lambda t: group(t) + cp.sum(cp.inv_pos(t + 0.1)) / 1e4),
    Written(lambda t: group(t) + cp.sum_squares(t[1:] - t[:-1]) + 3),
]


@pytest.fixture(scope="module")
def answers():
    """A problem, and for each penalty its solution and three wrong answers."""
    problem = mx.Problem.from_data(*make_data(40, 5, 3))
    free, found = mx.solve(problem, 0.5).theta, []
    for penalty in PENALTIES:
        solution = mx.solve(problem, 0.5, penalty)
        assert solution.certificate
        found.append((penalty, solution.theta, [free, 1.01 * solution.theta, 0 * free]))
    return problem, found


def assert_nothing_wrong_is_certified(answers):
    problem, found = answers
    for penalty, _, wrong in found:
        for theta in wrong:
            assert not mx.certify(problem, theta, 0.5, penalty, dual=theta)


@pytest.mark.parametrize("residual", [-1.0, 0.0, 1.0, None])
@pytest.mark.usefixtures("route")
def test_the_residuals_of_cvxpy_play_no_part(answers, residual, monkeypatch):
    for kind in (Inequality, Equality, PSD):
        monkeypatch.setattr(kind, "residual", property(lambda _: residual))
    assert_nothing_wrong_is_certified(answers)
    problem, found = answers
    assert all(mx.certify(problem, theta, 0.5, penalty) for penalty, theta, _ in found)


def in_data(change):
    def patch(monkeypatch):
        compile_ = cp.Problem.get_problem_data

        def changed(*arguments, **options):
            data, *rest = compile_(*arguments, **options)
            return change(dict(data)), *rest

        monkeypatch.setattr(cp.Problem, "get_problem_data", changed)

    return patch


def in_quadratic(change):
    return in_data(lambda data: data | {"P": change(data["P"])} if "P" in data else data)


def in_inverse(change):
    def patch(monkeypatch):
        invert = Chain.invert
        monkeypatch.setattr(Chain, "invert", lambda *arguments: change(invert(*arguments)))

    return patch


def without_constant(solution):
    solution.opt_val = 0.0
    return solution


def transposed(solution):
    solution.primal_vars = {key: value.T for key, value in solution.primal_vars.items()}
    return solution


def no_domains(monkeypatch):
    monkeypatch.setattr(cp.atoms.atom.Atom, "domain", property(lambda _: []))


def swapped_sides(monkeypatch):
    create = Inequality.__init__

    def swapped(self, left, right, *rest):
        create(self, left, right, *rest)
        self.args = self.args[::-1]

    monkeypatch.setattr(Inequality, "__init__", swapped)


CHANGES = {
    "slack's sign": in_data(lambda data: data | {"A": -data["A"], "b": -data["b"]}),
    "constants' sign": in_data(lambda data: data | {"b": -data["b"]}),
    "cost's sign": in_data(lambda data: data | {"c": -data["c"]}),
    "a renamed key": in_data(lambda data: {key.lower(): value for key, value in data.items()}),
    "no half": in_quadratic(lambda P: P / 2),
    "one triangle": in_quadratic(sparse.triu),
    "no constant": in_inverse(without_constant),
    "variables by rows": in_inverse(transposed),
    "no domains": no_domains,
    "swapped sides": swapped_sides,
}


@pytest.mark.parametrize("name", CHANGES)
@pytest.mark.usefixtures("unreadable")
def test_a_changed_convention_raises_an_error_that_names_cvxpy(answers, name, monkeypatch):
    problem, ((penalty, theta, _), *_) = answers
    CHANGES[name](monkeypatch)
    with pytest.raises(RuntimeError, match=f"cvxpy {cp.__version__}"):
        mx.certify(problem, theta, 0.5, penalty)


@pytest.mark.usefixtures("route")
def test_the_cone_program_enforces_a_domain_that_an_atom_does_not_report(answers, monkeypatch):
    verify_cvxpy()
    no_domains(monkeypatch)
    assert_nothing_wrong_is_certified(answers)


@pytest.mark.usefixtures("route")
def test_an_atom_whose_value_disagrees_with_its_cone_program_certifies_nothing(monkeypatch):
    problem, penalty = mx.Problem.from_data(*make_data(40, 5, 3)), Written(cp.norm1)
    thetas = [mx.solve(problem, lam, penalty).theta for lam in (0.5, 0.25)]
    monkeypatch.setattr(cp.norm1, "numeric", lambda _, values: np.abs(values[0]).sum() / 2)
    assert not any(mx.certify(problem, theta, 0.5, penalty, dual=theta) for theta in thetas)


@pytest.mark.usefixtures("unreadable")
def test_the_backend_is_named(answers, monkeypatch):
    compile_, backends = cp.Problem.get_problem_data, set()

    def recorded(*arguments, **options):
        backends.add(options.get("canon_backend"))
        return compile_(*arguments, **options)

    monkeypatch.setattr(cp.Problem, "get_problem_data", recorded)
    mx.solve(answers[0], 0.5, PENALTIES[0])
    mx.formulations.msda(answers[0], 0.5).solve()
    assert backends == {cp.SCIPY_CANON_BACKEND}


@pytest.mark.parametrize(
    "change",
    [
        lambda x, s, z: (x, s, -z),
        lambda x, s, z: (x, -s, z),
        lambda x, s, z: (-x, s, z),
        lambda x, s, z: (x, s[::-1], z[::-1]),
        lambda x, s, z: (x, z, s),
        lambda x, s, z: (x, s, 2 * z),
        lambda x, s, z: (0 * x, 0 * s, 0 * z),
        lambda x, s, z: (np.nan * x, np.nan * s, np.nan * z),
    ],
)
@pytest.mark.usefixtures("unreadable")
def test_whatever_clarabel_calls_solved_no_wrong_theta_is_certified(answers, change, monkeypatch):
    call = program.call_clarabel

    def changed(*arguments):
        found = call(*arguments)
        x, s, z = change(*map(np.array, (found.x, found.s, found.z)))
        perfect = dict.fromkeys(["obj_val", "obj_val_dual", "r_prim", "r_dual"], 0.0)
        return SimpleNamespace(status="Solved", x=x, s=s, z=z, **perfect)

    monkeypatch.setattr(program, "call_clarabel", changed)
    assert_nothing_wrong_is_certified(answers)


@pytest.mark.parametrize(
    ("kernel", "layout"), [("_centre", np.asarray), ("_summarise", sparse.csr_array)]
)
def test_a_miscompiled_kernel_raises_an_error_that_names_numba(kernel, layout, monkeypatch):
    compiled, (X, y) = getattr(centring, kernel), make_data(40, 5, 3)

    def in_single_precision(*arguments):
        return [part.astype(np.float32).astype(float) for part in compiled(*arguments)]

    monkeypatch.setattr(centring, kernel, in_single_precision)
    with pytest.raises(RuntimeError, match="numba"):
        mx.Problem.from_data(layout(X), y)
