"""Users' own penalties, against the plain cvxpy model and the built-in group lasso."""

import time
from functools import partial

import cvxpy as cp
from tqdm import tqdm

import msdacvx as mx
from verification import data
from verification.benchmarks.measure import compare, in_fresh_process, peak_bytes
from verification.benchmarks.problems import expression_like
from verification.literature import PENALTIES, a_working_lambda

# The plain model takes a minute or more on the wide problem, so only these are tried there.
_WIDE = ("group lasso", "with a prox")
_NO_PLAIN_MODEL = ("nuclear + group", "log-sum")  # One needs over 100 GB; the other is not convex.


def _data(name):
    return data.load(name) if name == "srbct" else expression_like(100, 20_000, 4)


def _measured(name, key, lam, plain):
    """Seconds, and the process's peak memory."""
    problem, penalty = mx.Problem.from_data(*_data(name)), PENALTIES[key]
    start = time.perf_counter()
    if plain:
        mx.formulations.msda(problem, lam, penalty=penalty).problem.solve(
            cp.CLARABEL, max_threads=1
        )
    else:
        assert mx.solve(problem, lam, penalty, "auto" if key == "log-sum" else "cvxpy").certificate
    return time.perf_counter() - start, peak_bytes()


def _fit(X, y, **options):
    assert mx.MSDACV(**options).fit(X, y).solution_.certificate


def _row(name, key) -> dict:
    (X, y), penalty = _data(name), PENALTIES[key]
    row = {"data": name, "penalty": key}
    if key != "with a prox":  # Its expression is the group lasso's.
        lam = a_working_lambda(mx.Problem.from_data(X, y), penalty)
        row["solve, s"], memory = in_fresh_process(_measured, name, key, lam, False)
    if key not in ("with a prox", *_NO_PLAIN_MODEL):
        plain, plain_memory = in_fresh_process(_measured, name, key, lam, True)
        row |= {"time over plain": row["solve, s"] / plain, "memory": memory / plain_memory}
    if hasattr(penalty, "prox"):
        jobs = {"own": partial(_fit, X, y, penalty=penalty), "built in": partial(_fit, X, y)}
        row["MSDACV over built in"] = compare(jobs, 3)("own", "built in")
    if hasattr(penalty, "prox_matrix"):
        start = time.perf_counter()
        _fit(X, y, penalty=penalty, n_lambdas=20)
        row["MSDACV in plain solves"] = (time.perf_counter() - start) / plain
    return row


def run() -> list[dict]:
    jobs = [("100 × 20,000", key) for key in _WIDE]
    try:
        data.load("srbct")
        jobs = [("srbct", key) for key in PENALTIES] + jobs
    except data.MissingData as missing:
        print(f"Skipped: {missing}")
    return [_row(*job) for job in tqdm(jobs, disable=None, leave=False)]
