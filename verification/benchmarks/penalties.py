"""Each convex penalty's default path, over the group lasso's."""

from functools import partial

import msdacvx as mx
from verification.benchmarks.measure import certified, compare
from verification.benchmarks.problems import benchmark_problems, fit_path

PENALTIES = {
    "adaptive": mx.AdaptiveGroupLasso(),
    "elastic net 0.1": mx.GroupElasticNet(0.1),
    "sparse group 0.5": mx.SparseGroupLasso(0.5),
    "l1/l∞": mx.GroupLinf(),
}


def run() -> list[dict]:
    return [{"problem": name} | _ratios(X, y) for name, X, y in benchmark_problems()]


def _ratios(X, y) -> dict[str, float]:
    jobs = {name: partial(fit_path, X, y, penalty=penalty) for name, penalty in PENALTIES.items()}
    jobs["group lasso"] = partial(fit_path, X, y)
    # With no floor to stop it, the elastic net's own grid goes on to thousands of features.
    grid, net = fit_path(X, y).lambdas, PENALTIES["elastic net 0.1"]
    jobs["on its own grid"] = jobs["elastic net 0.1"]
    jobs["elastic net 0.1"] = partial(fit_path, X, y, grid, penalty=net)
    jobs["given"] = partial(fit_path, X, y, grid)
    assert all(len(certified(job())) == 100 for job in jobs.values())
    ratio = compare(jobs, 11)
    baselines = dict.fromkeys([*PENALTIES, "on its own grid"], "group lasso") | {
        "elastic net 0.1": "given"
    }
    return {name: ratio(name, baseline) for name, baseline in baselines.items()}
