"""What finding the floor and cross-validating add."""

from functools import partial

import msdacvx as mx
from verification.benchmarks.measure import certified, compare
from verification.benchmarks.problems import benchmark_problems, expression_like, fit_path


def run() -> list[dict]:
    rows = []
    # The last is long enough for threads to pay.
    for name, X, y in [*benchmark_problems(), ("1,500 × 400", *expression_like(1500, 400, 4))]:
        path = certified(fit_path(X, y))
        ratio = compare(
            {
                "default": partial(fit_path, X, y),
                "given": partial(fit_path, X, y, path.lambdas),
                "cv": partial(mx.MSDACV().fit, X, y),
                "cv on two": partial(mx.MSDACV(n_jobs=2).fit, X, y),
            },
            21,
        )
        rows.append(
            {
                "problem": name,
                "ends at": path.stop_reason,
                "default path over its grid given": ratio("default", "given"),
                "MSDACV over the default path": ratio("cv", "default"),
                "speed-up of n_jobs=2": ratio("cv", "cv on two"),
            }
        )
    return rows
