"""A new solver is one class and one entry in the table."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import msdacvx as mx
from msdacvx._utils.rows import SparseRows
from msdacvx.solvers.base import Solver
from msdacvx.solvers.path.driver import SOLVERS


class ProximalGradient(Solver):
    iterations = 3000

    @classmethod
    def accepts(cls, penalty):
        return None if penalty.has_row_prox else "This needs the prox of one row."

    def solve_at(self, lam, start, request):
        problem, penalty = self.presolved.problem, self.presolved.penalty
        rows = np.flatnonzero(np.isfinite(penalty.weights))
        sigma, theta = problem.factor.gram(rows, rows), start.dense()[rows]
        step, weights = 1 / np.trace(sigma), self.presolved.targets(rows, request.accuracy)[0]
        for _ in range(self.iterations):
            point = theta + step * (problem.delta[rows] - sigma @ theta)
            theta = penalty.row_prox(point, step * lam * weights, rows)
        return SparseRows.on(rows, theta, problem.n_features)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(SOLVERS, "gradient", (ProximalGradient,))


def test_it_gets_presolve_paths_and_certificates_from_the_driver(tall):
    problem, penalty = mx.Problem.from_data(*tall), mx.GroupLasso([0, np.inf, *[1] * 10])
    path = mx.solve_path(problem, n_lambdas=4, min_ratio=0.1, penalty=penalty, solver="gradient")
    expected = mx.solve_path(problem, path.lambdas, penalty=penalty)
    assert all(solution.certificate for solution in path)
    np.testing.assert_allclose(path[-1].theta, expected[-1].theta, atol=1e-5)
    assert mx.MSDACV(cv=2, n_lambdas=3, solver="gradient").fit(*tall).solution_.certificate


def test_its_word_is_not_taken(tall, monkeypatch):
    monkeypatch.setattr(ProximalGradient, "iterations", 5)
    with pytest.warns(ConvergenceWarning):
        assert not mx.solve(mx.Problem.from_data(*tall), 0.3, solver="gradient").certificate
