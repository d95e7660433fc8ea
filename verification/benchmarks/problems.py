"""The problems that are timed."""

from collections.abc import Iterator

import click
import numpy as np
from scipy import sparse

import msdacvx as mx
from verification import data

CORRELATIONS = ("independent", "factors", "smooth", "copies")


def fit_path(X, y, lambdas=None, **options):
    return mx.solve_path(mx.Problem.from_data(X, y), lambdas, **options)


def peer_grid(problem) -> np.ndarray:
    top = mx.lambda_max(problem)
    return np.geomspace(top, max(0.2 * top, 1.1 * mx.lambda_floor(problem).upper), 100)


def benchmark_problems(all_real: bool = False) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for number in (1, 2, 4, 6):
        yield f"Model {number}", *mx.theory.paper_model(number).sample(75, 0)
    try:
        for name in data.names() if all_real else ("ibd", "srbct"):
            yield name, *data.load(name)
    except data.MissingData as missing:
        click.echo(f"Skipped: {missing}", err=True)
    for n, p, classes in [(126, 12_625, 4), (57, 22_283, 3), (38, 3_051, 2)]:
        yield f"{n} × {p:,}", *expression_like(n, p, classes)


def expression_like(n: int, p: int, classes: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Genes in correlated modules of 50, with five shared factors, uneven scales and 1% signal."""
    generator = np.random.default_rng(seed)
    y = np.arange(n) % classes
    effects = np.zeros((classes, p))
    signal = generator.choice(p, max(p // 100, 10), replace=False)
    effects[:, signal] = 0.8 * generator.standard_normal((classes, len(signal)))
    loadings, scales = 0.25 * generator.standard_normal((5, p)), generator.lognormal(0, 0.3, p)
    module = np.arange(p) // 50
    X = np.empty((n, p))
    for row, label in zip(X, y, strict=True):  # Row by row, so that the peak memory is X itself.
        shared = generator.standard_normal(module[-1] + 1)[module]
        noise = 0.6 * (generator.standard_normal(p) + shared)
        row[:] = scales * (effects[label] + noise + generator.standard_normal(5) @ loadings)
    return X, y


def correlated(kind: str, n: int, p: int, classes: int, seed: int = 0):
    """Features of one of the `CORRELATIONS`, with class means that differ in the first 20."""
    generator = np.random.default_rng(seed)
    y, X = np.arange(n) % classes, generator.standard_normal((n, p))
    if kind == "factors":
        X = generator.standard_normal((n, 5)) @ generator.standard_normal((5, p)) + 0.3 * X
    elif kind == "smooth":  # Random walks, which resemble spectra.
        X = np.cumsum(X, axis=1) / np.sqrt(p)
    elif kind == "copies":
        X = X[:, np.arange(p) // 2] + 0.01 * generator.standard_normal((n, p))
    X[:, :20] += 0.3 * generator.standard_normal((classes, 20))[y]
    return X, y


def single_cell_like(n: int, p: int, classes: int, seed: int = 0):
    """Sparse counts, 5% non-zero, with 20 marker genes for each class."""
    generator = np.random.default_rng(seed)
    y, filled = np.arange(n) % classes, p // 20
    columns, counts = np.empty((n, filled), np.int32), np.empty((n, filled))
    markers = 20 * classes
    for i, label in enumerate(y):
        columns[i] = generator.choice(p, filled, replace=False)
        # Half of the class's markers replace some of the random genes.
        own = 20 * label + generator.choice(20, 10, replace=False)
        own = own[~np.isin(own, columns[i])]
        columns[i, : len(own)] = own
        columns[i].sort()
        raised = (columns[i] < markers) & (columns[i] // 20 == label)
        counts[i] = 1 + generator.poisson(np.where(raised, 2.0, 0.5))
    starts = np.arange(n + 1, dtype=np.int32) * filled
    return sparse.csr_array((counts.ravel(), columns.ravel(), starts), (n, p)), y
