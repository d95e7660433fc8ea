"""The compiled path against Clarabel."""

import msdacvx as mx
from verification.benchmarks.measure import best_time, in_fresh_process, peak_bytes
from verification.benchmarks.problems import expression_like


def run() -> list[dict]:
    X, y = mx.theory.paper_model(1).sample(75, 0)
    ours, path = best_time(lambda: mx.solve_path(mx.Problem.from_data(X, y)))
    assert all(solution.certificate.ok for solution in path)
    problem = mx.Problem.from_data(X, y)
    clarabel, _ = best_time(lambda: mx.formulations.msda(problem, path[50].lam).solve(), 1)
    return [
        {
            "figure": "Model 1, one plain Clarabel solve over our whole path",
            "value": clarabel / ours,
        },
        {"figure": "100 × 20,000, default path, peak MB", "value": in_fresh_process(_wide_peak)},
    ]


def _wide_peak() -> float:
    path = mx.solve_path(mx.Problem.from_data(*expression_like(100, 20_000, 4)))
    assert all(solution.certificate.ok for solution in path)
    return peak_bytes() / 1e6
