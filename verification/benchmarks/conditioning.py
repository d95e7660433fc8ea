"""Default paths on ill-conditioned features, against the fastest peer.

A peer gets our grid, and must reach a KKT residual of 1e-6. It is stopped at three times our time
plus a second.
"""

from functools import partial
from itertools import product

import click
import numpy as np
from scipy.linalg import cholesky
from tqdm import tqdm

import msdacvx as mx
from verification.benchmarks.fastest_peer import fastest_peer, peer_commands
from verification.benchmarks.glmnet import has_glmnet
from verification.benchmarks.measure import best_time, certified
from verification.benchmarks.peers import adelie_python
from verification.benchmarks.problems import CORRELATIONS, correlated, fit_path

SIZES = [
    (300, 200, 4),
    (600, 400, 6),
    (500, 480, 3),
    (2000, 600, 4),
    (300, 400, 4),
    (200, 2000, 4),
]


def _time_cholesky(X, y) -> float:
    problem = mx.Problem.from_data(X, y)
    sigma = problem.sigma
    if problem.n_features > problem.freedom:
        sigma = sigma + 1e-6 * np.diag(np.diag(sigma))
    return best_time(partial(cholesky, sigma.T, lower=True, check_finite=False), 5)[0]


def _row(commands, n: int, p: int, classes: int, kind: str) -> dict:
    X, y = correlated(kind, n, p, classes)
    ours, path = best_time(partial(fit_path, X, y), 4)  # The first run may compile a kernel.
    peer, seconds = fastest_peer(commands, X, y, certified(path).lambdas, 3 * ours + 1)
    return {
        "n × p, K": f"{n:,} × {p:,}, {classes}",
        "features": kind,
        "ours, s": ours,
        "ours over 100 Choleskys": ours / (100 * _time_cholesky(X, y)),
        "fastest peer": peer or None,
        "its time over ours": f"{'' if peer else '> '}{seconds / ours:.3g}",
    }


def run() -> list[dict]:
    if not (with_glmnet := has_glmnet()):
        click.echo("Skipped: glmnet is not installed.", err=True)
    commands = peer_commands(adelie_python(), with_glmnet)
    cases = tqdm(list(product(SIZES, CORRELATIONS)), disable=None, leave=False)
    return [_row(commands, *size, kind) for size, kind in cases]
