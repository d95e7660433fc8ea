"""The default `MSDACV` with each penalty and each moment estimator, over the group lasso's."""

import warnings
from functools import partial

import click
import numpy as np
from scipy.stats import chi
from tqdm import tqdm

import msdacvx as mx
from verification import data, literature
from verification.benchmarks.measure import compare
from verification.benchmarks.problems import expression_like


def _options(p: int, classes: int) -> dict[str, dict]:
    generator = np.random.default_rng(0)
    sets = [
        generator.choice(p, size, replace=False)
        for size in np.geomspace(5, 200, p // 25, dtype=int)
    ]
    quantiles = chi.isf(0.1 * np.arange(1, p + 1) / p, classes - 1)
    penalties = {
        "adaptive": mx.AdaptiveGroupLasso(),
        "elastic net 0.1": mx.GroupElasticNet(0.1),
        "sparse group 0.5": mx.SparseGroupLasso(0.5),
        "l1/l∞": mx.GroupLinf(),
        "gene sets": mx.GeneSetLasso(sets),
        "gene sets, sqrt_size": mx.GeneSetLasso(sets, weights="sqrt_size"),
        "SLOPE, Benjamini-Hochberg": mx.GroupSLOPE(quantiles / quantiles[0]),
        "SLOPE, 20 weights": mx.GroupSLOPE(np.linspace(2, 1, 20)),
        "SCAD": mx.GroupSCAD(),
        "MCP": mx.GroupMCP(),
        "prox: group lasso": literature.GroupLassoWithProx(),
        "prox: non-negative": literature.NonNegative(),
        "prox: per-class l1": literature.PerClassL1(tuple(1 + k / 4 for k in range(classes - 1))),
        "prox_matrix: SLOPE": literature.SLOPE(),
        "prox_matrix: gene sets": literature.GeneSets(),
    }
    height = max(d for d in range(1, int(p**0.5) + 1) if p % d == 0)  # The squarest array.
    moments = mx.moments.Total(), mx.moments.Shrunk(), mx.moments.Kronecker((height, p // height))
    return {name: {"penalty": penalty} for name, penalty in penalties.items()} | {
        type(estimator).__name__: {"moments": estimator} for estimator in moments
    }


def _fit(X, y, **options) -> None:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model = mx.MSDACV(**options).fit(X, y)
    if not (model.solution_.certificate and model.path_.certified.all()):
        raise RuntimeError("a timed path is not certified")


def _ratio(X, y, options: dict) -> float:
    jobs = {"own": partial(_fit, X, y, **options), "group lasso": partial(_fit, X, y)}
    return compare(jobs, 1)("own", "group lasso")


def run() -> list[dict]:
    problems, rows = {}, {}
    try:
        problems |= {name: data.load(name) for name in ("srbct", "singh")}
    except data.MissingData as missing:
        click.echo(f"Skipped: {missing}", err=True)
    problems["126 × 12,600"] = expression_like(126, 12_600, 4)
    for name, (X, y) in problems.items():
        cases = _options(X.shape[1], len(np.unique(y)))
        for case, options in tqdm(cases.items(), name, disable=None, leave=False):
            rows.setdefault(case, {"penalty or moments": case})[name] = _ratio(X, y, options)
    return list(rows.values())
