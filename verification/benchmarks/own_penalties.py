"""Penalties that are only an expression, against plain cvxpy and the built-in group lasso."""

import time
import warnings
from functools import partial
from statistics import geometric_mean

import click
import cvxpy as cp
import numpy as np
from tqdm import tqdm

import msdacvx as mx
from verification import data, literature
from verification.benchmarks.measure import best_time, certified, in_fresh_process, peak_bytes
from verification.benchmarks.problems import expression_like
from verification.literature import rows


class Written(mx.Penalty):
    def __init__(self, formula):
        self.formula = formula

    def expression(self, theta):
        return self.formula(theta)


def _with_entries(theta):
    return cp.sum(rows(theta)) + 0.5 * cp.sum(cp.abs(theta))


def _largest_entries(theta):
    return cp.sum(cp.max(cp.abs(theta), axis=1))


def _with_fused_classes(theta):
    # θ's columns are differences from the first class, so that class counts as a column of zeros.
    pairs = [theta[:, a] - theta[:, b] for a in range(theta.shape[1]) for b in range(a)]
    return cp.sum(rows(theta)) + 0.3 * sum(cp.sum(cp.abs(each)) for each in [theta, *pairs])


def _non_negative(theta):
    return cp.sum(rows(theta)), [theta >= 0]


PENALTIES = {
    "group lasso + l1": Written(_with_entries),
    "largest entry of each row": Written(_largest_entries),
    "group lasso + fusion of classes": Written(_with_fused_classes),
    "group lasso + total variation": literature.Fused(),
    "group lasso + nuclear norm": literature.NuclearAndGroup(),
    "group lasso, with θ ≥ 0": Written(_non_negative),
    "exclusive lasso": literature.Exclusive(),
}
# These were not used to choose any of the solver's settings.
OTHERS = {
    "per-class l1": Written(literature.PerClassL1().expression),
    "ordinal classes": literature.OrdinalClasses(),
    "sets of five, as a Python sum": Written(literature.GeneSets().expression),
}
_LENGTH = 30
_NO_PLAIN_MODEL = "group lasso + nuclear norm"  # It needs over 100 GB.
_NO_LAMBDA_MAX = "exclusive lasso"  # It gets the group lasso's λ_max, down to a fifth of that.


def _grid(name, problem):
    return (
        mx.lambda_max(problem) * np.geomspace(1, 0.2, _LENGTH) if name == _NO_LAMBDA_MAX else None
    )


def _path(problem, name, penalty):
    return certified(mx.solve_path(problem, _grid(name, problem), _LENGTH, penalty=penalty))


def _against_plain(problem, name, penalty) -> dict:
    seconds, path = best_time(partial(_path, problem, name, penalty), 3)
    row = {"penalty": name, "path, s": seconds}
    if name != _NO_PLAIN_MODEL:
        start = time.perf_counter()
        for lam in (sample := path.lambdas[5::10]):
            plain = mx.formulations.msda(problem, lam, penalty=penalty).problem
            plain.solve(cp.CLARABEL, max_threads=1)
        row["plain, s"] = (time.perf_counter() - start) * _LENGTH / len(sample)
        row["plain over path"] = row["plain, s"] / seconds
    return row


def _fit(X, y, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model = mx.MSDACV(**options).fit(X, y)
    certified(model.path_)


def _tuned_over_group_lasso(X, y, penalty) -> float:
    own = best_time(partial(_fit, X, y, penalty=penalty, n_lambdas=_LENGTH), 2)[0]
    return own / best_time(partial(_fit, X, y), 3)[0]


def _growth(p: int) -> dict:
    """Run in a fresh process, after a small fit has loaded everything."""
    penalty = literature.Fused()
    _fit(*expression_like(126, 300, 4), penalty=penalty, n_lambdas=_LENGTH)
    before, (X, y) = peak_bytes(), expression_like(126, p, 4)
    seconds = best_time(partial(_fit, X, y, penalty=penalty, n_lambdas=_LENGTH), 1)[0]
    return {"p": p, "MSDACV, s": seconds, "memory over X's": (peak_bytes() - before) / X.nbytes}


def run() -> tuple[list[dict], ...]:
    wide, tables = {"126 × 12,600": expression_like(126, 12_600, 4)}, []
    try:
        wide["singh"], problem = data.load("singh"), mx.Problem.from_data(*data.load("srbct"))
    except data.MissingData as missing:
        click.echo(f"Skipped: {missing}", err=True)
    else:
        for penalties in (PENALTIES, OTHERS):
            each = tqdm(penalties.items(), disable=None, leave=False)
            table = [_against_plain(problem, name, penalty) for name, penalty in each]
            mean = geometric_mean(row["plain over path"] for row in table if "plain, s" in row)
            tables.append([*table, {"penalty": "geometric mean", "plain over path": mean}])
    tuned = [
        {"penalty": name} | {key: _tuned_over_group_lasso(*wide[key], penalty) for key in wide}
        for name, penalty in tqdm(PENALTIES.items(), disable=None, leave=False)
        if name != _NO_LAMBDA_MAX
    ]
    return *tables, tuned, [in_fresh_process(_growth, p) for p in (12_600, 126_000)]
