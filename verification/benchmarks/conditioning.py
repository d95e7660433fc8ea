"""Default paths on ill-conditioned features, against the release and the fastest peer.

A peer gets our grid, and must reach a KKT residual of 1e-6. It is stopped at three times our time
plus a second. A second table has default `MSDACV` on its slowest sets, and `from_moments`.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import click
import numpy as np
from scipy.linalg import cholesky

import msdacvx as mx
from verification import data
from verification.benchmarks.fastest_peer import fastest_peer, peer_commands
from verification.benchmarks.glmnet import has_glmnet
from verification.benchmarks.measure import best_time, certified, release_process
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


def _timed(job: Callable[[], Any]) -> tuple[float, Any]:
    """The best of three runs, or a single one if it takes over a second."""
    seconds, result = best_time(job, 1)
    return (seconds if seconds > 1 else min(seconds, best_time(job, 2)[0])), result


def _warm_up() -> None:
    """Load or compile the kernels for tall, ill-conditioned and wide problems."""
    warnings.simplefilter("ignore", mx.FloorWarning)
    for case in [("factors", 1500, 520, 3), ("copies", 90, 60, 3), ("smooth", 40, 200, 3)]:
        fit_path(*correlated(*case))
    mx.MSDACV(random_state=0).fit(*correlated("factors", 40, 200, 3))


def _time_path(X, y) -> tuple[float, np.ndarray]:
    seconds, path = _timed(partial(fit_path, X, y))
    return seconds, certified(path).lambdas


def _time_cross_validation(name: str) -> float:
    seconds, model = _timed(partial(mx.MSDACV(random_state=0).fit, *data.load(name)))
    certified([model.solution_])
    return seconds


def _time_from_moments(p: int, n: int) -> float:
    Z = np.random.default_rng(0).standard_normal((n, p))
    seconds, problem = _timed(partial(mx.Problem.from_moments, Z.T @ Z / n, np.ones((p, 3))))
    assert problem.factor.shape == (min(n, p), p)
    return seconds


def _time_cholesky(X, y) -> float:
    problem = mx.Problem.from_data(X, y)
    sigma = problem.sigma
    if problem.n_features > problem.freedom:
        sigma = sigma + 1e-6 * np.diag(np.diag(sigma))
    return best_time(partial(cholesky, sigma.T, lower=True, check_finite=False), 5)[0]


def _path_rows(release, sizes, kinds) -> Iterator[dict]:
    if not (with_glmnet := has_glmnet()):
        click.echo("Skipped: glmnet is not installed.", err=True)
    commands = peer_commands(adelie_python(), with_glmnet)
    for (n, p, classes), kind in product(sizes, kinds):
        X, y = correlated(kind, n, p, classes)
        ours, lambdas = _time_path(X, y)
        peer, seconds = fastest_peer(commands, X, y, lambdas, 3 * ours + 1)
        yield {
            "n × p, K": f"{n:,} × {p:,}, {classes}",
            "features": kind,
            "ours, s": ours,
            "the release over ours": release.submit(_time_path, X, y).result()[0] / ours,
            "ours over 100 Choleskys": ours / (100 * _time_cholesky(X, y)),
            "fastest peer": peer or None,
            "it over ours": f"{'' if peer else '> '}{seconds / ours:.3g}",
        }


def _other_rows(release, sets, p: int) -> Iterator[dict]:
    jobs = {f"MSDACV on {name}": partial(_time_cross_validation, name) for name in sets}
    jobs[f"from_moments, p = {p:,}, full rank"] = partial(_time_from_moments, p, 5 * p // 4)
    jobs[f"from_moments, p = {p:,}, rank 70"] = partial(_time_from_moments, p, 70)
    for name, job in jobs.items():
        try:
            ours = job()
        except data.MissingData as missing:
            click.echo(f"Skipped: {missing}", err=True)
            continue
        theirs = release.submit(job).result()
        yield {"job": name, "ours, s": ours, "the release over ours": theirs / ours}


def _shown(row: dict) -> dict:
    cells = (f"{cell:.3g}" if isinstance(cell, float) else cell or "–" for cell in row.values())
    click.echo(" | ".join(cells), err=True)
    return row


def run(
    sizes=SIZES, kinds=CORRELATIONS, sets=("srbct", "mayonnaise", "pcmac"), moments_size=4000
) -> tuple[list[dict], list[dict]]:
    with release_process() as release:
        warming = release.submit(_warm_up)
        _warm_up()
        warming.result()
        tables = _path_rows(release, sizes, kinds), _other_rows(release, sets, moments_size)
        return tuple([_shown(row) for row in rows] for rows in tables)
