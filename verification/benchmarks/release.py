"""The jobs of `peers` and `overheads`: this checkout's time over the release's."""

from functools import partial

import msdacvx as mx
from verification.benchmarks.measure import against_release, certified
from verification.benchmarks.problems import (
    benchmark_problems,
    expression_like,
    fit_path,
    peer_grid,
)


def _cross_validate(X, y):
    mx.MSDACV().fit(X, y)


def _path(X, y, lambdas=None):
    fit_path(X, y, lambdas)


def run() -> list[dict]:
    rows = []
    with against_release() as ratio:
        for name, X, y in [*benchmark_problems(), ("1,500 × 400", *expression_like(1500, 400, 4))]:
            jobs = {
                "peers' grid": partial(_path, X, y, peer_grid(mx.Problem.from_data(X, y))),
                "default path": partial(_path, X, y),
                "its grid given": partial(_path, X, y, certified(fit_path(X, y)).lambdas),
                "MSDACV": partial(_cross_validate, X, y),
            }
            rows.append({"problem": name} | {key: ratio(job, 15) for key, job in jobs.items()})
    return rows
