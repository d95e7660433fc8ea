"""The problems that are timed."""

from collections.abc import Iterator

import click
import numpy as np

import msdacvx as mx
from verification import data


def benchmark_problems() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for number in (1, 2, 4, 6):
        yield f"Model {number}", *mx.theory.paper_model(number).sample(75, 0)
    for name in ("ibd", "srbct"):
        try:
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
