"""The reference solver."""

from functools import partial

import msdacvx as mx
from verification.benchmarks.measure import best_time, certified, in_fresh_process, peak_bytes
from verification.benchmarks.penalties import PENALTIES
from verification.benchmarks.problems import expression_like, fit_path


def run() -> list[dict]:
    X, y = mx.theory.paper_model(1).sample(75, 0)
    ours, path = best_time(lambda: fit_path(X, y))
    plain = mx.formulations.msda(mx.Problem.from_data(X, y), certified(path)[50].lam)
    figures = {
        "Model 1: one plain Clarabel solve over our whole path": best_time(plain.solve, 1)[0]
        / ours,
        "100 × 20,000: peak MB of the default path": in_fresh_process(_wide_peak),
    }
    problem = mx.Problem.from_data(*expression_like(100, 20_000, 4))
    for name, penalty in ({"group lasso": None} | PENALTIES).items():
        descent = mx.solve_path(problem, penalty=penalty)[60]
        seconds, reference = best_time(partial(mx.solve, problem, descent.lam, penalty, "cvxpy"), 1)
        assert reference.certificate.ok and reference.support.tolist() == descent.support.tolist()
        figures[f"100 × 20,000: seconds for one reference solution, {name}"] = seconds
    return [{"figure": name, "value": value} for name, value in figures.items()]


def _wide_peak() -> float:
    certified(fit_path(*expression_like(100, 20_000, 4)))
    return peak_bytes() / 1e6
