"""``python -m verification.references [SET ...]``: every reference, at full width, on real data."""

import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import click
import numpy as np
from tabulate import tabulate
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import msdacvx as mx
from verification import data

N_LAMBDAS = 10
CHECKS = ("MSDA, descent", "MSDA, cvxpy", "LPD", "Proposition 1", "ROAD", "DSDA")


class Outcome(NamedTuple):
    data_set: str
    check: str
    lam: float
    seconds: float
    failure: str  # Empty if it passed.


def grid(problem: mx.Problem, label: str) -> np.ndarray:
    top = mx.lambda_max(problem)
    bottom = max(1.05 * mx.lambda_floor(problem).upper, 0.01 * top)
    if bottom < 0.95 * top:
        return np.geomspace(bottom, 0.95 * top, N_LAMBDAS)
    tqdm.write(
        f"{label}: 1.05 times the floor exceeds 0.95 λ_max, so the range is empty. Using λ from "
        f"{bottom:.6g} to {2 * bottom:.6g}. MSDA is zero from λ_max = {top:.6g}, and has no ROAD "
        "counterpart there, so ROAD takes λ itself."
    )
    return np.geomspace(bottom, 2 * bottom, N_LAMBDAS)


def attempt(name: str, check: str, lam: float, call: Callable[[], Any]) -> tuple[Outcome, Any]:
    start = time.perf_counter()
    try:
        result = call()
        verdict = getattr(result, "certificate", result)
        failure = "" if verdict else repr(verdict)
    except (ValueError, mx.SolverError) as error:
        result, failure = None, repr(error)
    return Outcome(name, check, lam, time.perf_counter() - start, failure), result


def run(name: str, X: np.ndarray, y: np.ndarray) -> Iterator[Outcome]:
    """Each solve starts from nothing. Its λ is reported as MSDA's."""
    problem = mx.Problem.from_data(X, y)
    for lam in grid(problem, name):
        for check, solver in ("MSDA, descent", "cd"), ("MSDA, cvxpy", "cvxpy"):
            yield attempt(name, check, lam, partial(mx.solve, problem, lam, solver=solver))[0]
    pair = np.isin(y, np.unique(y)[:2])
    X, y = X[pair], y[pair]
    problem = mx.Problem.from_data(X, y)
    for lam in grid(problem, f"{name}, first two classes"):
        yield attempt(name, "LPD", lam, partial(mx.lpd, problem, lam))[0]
        confirm = partial(mx.theory.check_equivalence, X, y, lam)
        outcome, maps = attempt(name, "Proposition 1", lam, confirm)
        yield outcome
        if maps is None:
            for check in "ROAD", "DSDA":
                yield Outcome(name, check, lam, 0.0, "Proposition 1 gave no λ.")
        else:
            road_lam = maps.road_lam if maps.road_lam < np.inf else lam
            yield attempt(name, "ROAD", lam, partial(mx.road, problem, road_lam))[0]
            yield attempt(name, "DSDA", lam, partial(mx.dsda, X, y, maps.dsda_lam))[0]


def summary(outcomes: list[Outcome]) -> str:
    rows = []
    for check in CHECKS:
        own = [outcome for outcome in outcomes if outcome.check == check]
        slowest = max(own, key=lambda outcome: outcome.seconds)
        passed = f"{sum(not outcome.failure for outcome in own)} of {len(own)}"
        median = np.median([outcome.seconds for outcome in own])
        where = f"{slowest.data_set}, λ = {slowest.lam:.6g}"
        rows.append([check, passed, median, slowest.seconds, where])
    table = tabulate(rows, ["", "passed", "median s", "slowest s", "slowest at"], floatfmt=".3f")
    failures = [
        f"FAILED {outcome.check} on {outcome.data_set} at λ = {outcome.lam:.17g}: {outcome.failure}"
        for outcome in outcomes
        if outcome.failure
    ]
    total = f"{len(outcomes) - len(failures)} passed, {len(failures)} failed"
    return "\n".join([table, "", *failures, total])


@click.command()
@click.argument("names", metavar="[SET]...", nargs=-1)
def main(names: tuple[str, ...]) -> None:
    """Solve and certify MSDA, LPD, ROAD and DSDA on the data sets, all of them by default."""
    try:
        known = data.names()
    except data.MissingData as missing:
        raise click.ClickException(str(missing)) from None
    if not known:
        raise click.ClickException("The data folder holds no .csv or .csv.gz file.")
    if unknown := [name for name in names if name not in known]:
        raise click.UsageError(f"No data set {unknown[0]!r}. Choose from: {', '.join(known)}.")
    chosen, each, outcomes = names or known, N_LAMBDAS * len(CHECKS), []
    with threadpool_limits(1), tqdm(total=each * len(chosen), disable=None, leave=False) as bar:
        for name in chosen:
            X, y = data.load(name)
            for outcome in run(name, X, y):
                outcomes.append(outcome)
                bar.update()
            passed = sum(not outcome.failure for outcome in outcomes[-each:])
            bar.write(f"{name}, {len(X)} × {X.shape[1]}: {passed} of {each}", sys.stderr)
    click.echo(summary(outcomes))
    sys.exit(1 if any(outcome.failure for outcome in outcomes) else 0)


if __name__ == "__main__":
    main()
