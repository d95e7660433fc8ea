"""A cvxpy that lays out its cones in another way is refused."""

import cvxpy as cp
import numpy as np
import pytest

import msdacvx as mx
from msdacvx.penalties.cone_program.conventions import verify_cvxpy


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
