"""Each convex penalty's default path, over the group lasso's."""

import msdacvx as mx
from verification.benchmarks.measure import best_time
from verification.benchmarks.problems import benchmark_problems

PENALTIES = {
    "adaptive": mx.AdaptiveGroupLasso(),
    "elastic net 0.1": mx.GroupElasticNet(0.1),
    "sparse group 0.5": mx.SparseGroupLasso(0.5),
    "l1/l∞": mx.GroupLinf(),
}


def run() -> list[dict]:
    rows = []
    for name, X, y in benchmark_problems():
        lasso, grid = _time(X, y, None)
        ratios = {}
        for label, penalty in PENALTIES.items():
            # With no floor to stop it, the elastic net's own grid would be a longer job.
            lambdas = grid if isinstance(penalty, mx.GroupElasticNet) else None
            baseline = lasso if lambdas is None else _time(X, y, None, lambdas)[0]
            ratios[label] = _time(X, y, penalty, lambdas)[0] / baseline
        rows.append({"problem": name} | ratios)
    return rows


def _time(X, y, penalty, lambdas=None):
    seconds, path = best_time(
        lambda: mx.solve_path(mx.Problem.from_data(X, y), lambdas, penalty=penalty)
    )
    assert len(path) == 100 and all(solution.certificate.ok for solution in path)
    return seconds, path.lambdas
