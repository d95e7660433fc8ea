"""Simulated and real designs whose true features are known: planted, or absent by permutation."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

import msdacvx as mx
from verification import data

GENES, PLANTED, EFFECT = 500, 6, 1.5
JITTER = 0.3  # The standard deviation of the noise on a resampled gene, whose own is 1.
# The source and the class sizes of each design.
DESIGNS = {
    "Model 1": (1, (75, 75, 75, 75)),
    "Model 6": (6, (75, 75, 75, 75)),
    "independent": (None, (50, 50)),
    "ibd": ("ibd", (30, 30, 30)),
    "tox": ("tox", (40, 40, 40)),
    "gravier": ("gravier", (40, 40, 40)),
    "srbct 5+10": ("srbct", (5, 10)),
    "tox 5+10+50": ("tox", (5, 10, 50)),
    "cervical 5+25": ("cervical", (5, 25)),
}
# Four well separated classes of 20: the source of the correlations, and the size of θ's entries.
STRONG = {"strong, factors": (None, 1.5), "strong, srbct": ("srbct", 2.0)}
# These take every sample of a set, which leaves none to spare for planting classes of given sizes.
PERMUTED_ONLY = {"cervical 5+53": ("cervical", (5, 53))}


class Draw(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    support: np.ndarray
    means: np.ndarray  # The population's, (K, p)
    sigma: np.ndarray


@cache
def _population(model: int | None) -> mx.theory.Population:
    if model is not None:
        return mx.theory.paper_model(model)
    return mx.theory.Population(np.outer([0, 1], np.arange(GENES) < PLANTED), np.eye(GENES))


@cache
def _genes(name: str, centred: bool) -> np.ndarray:
    """The most variable genes, standardised. Counts are left as counts, with their many zeros."""
    X, y = data.load(name)
    X = X[:, np.argsort(-X.var(axis=0), kind="stable")[:GENES]].astype(float)
    if centred:
        X -= pd.DataFrame(X).groupby(y).transform("mean").to_numpy()
    return (X - X.mean(axis=0)) / X.std(axis=0)


def draw(generator: np.random.Generator, design: str, labels: str, *, repeats: bool) -> Draw:
    """With ``repeats``, planted classes are drawn from a real set with replacement."""
    if design in STRONG:
        return _strong(generator, *STRONG[design])
    source, sizes = (DESIGNS | PERMUTED_ONLY)[design]
    K, y = len(sizes), np.repeat(np.arange(len(sizes)), sizes)
    if isinstance(source, str):
        genes = _genes(source, labels == "planted")
        if labels == "planted":
            return _planted(generator, genes, y, repeats)
        X = generator.permutation(genes)[: len(y)]
    else:
        population = _population(source)
        X, y = population.sample(sizes, generator)
        if labels == "planted":
            return Draw(X, y, population.support, population.means, population.sigma)
    p = X.shape[1]  # θ is 0 when the labels are permuted, whatever Σ is.
    return Draw(X, generator.permutation(y), np.arange(0), np.zeros((K, p)), np.eye(p))


def _strong(generator: np.random.Generator, source: str | None, size: float) -> Draw:
    """Twenty true features, from which nearly every other gets a difference in its means."""
    if source is None:
        loadings = generator.normal(size=(GENES, 10)) / 10**0.5
        sigma = loadings @ loadings.T + 0.5 * np.eye(GENES)
    else:
        sigma = 0.9 * np.corrcoef(_genes(source, True).T) + 0.1 * np.eye(GENES)
    y, support = np.arange(80) % 4, generator.choice(GENES, 20, replace=False)
    theta = np.zeros((GENES, 4))
    theta[support, np.arange(20) % 4] = generator.choice([-size, size], 20)
    means = (sigma @ theta).T
    X = generator.normal(size=(80, GENES)) @ np.linalg.cholesky(sigma).T + means[y]
    return Draw(X, y, support, means, sigma)


def _planted(
    generator: np.random.Generator, genes: np.ndarray, y: np.ndarray, repeats: bool
) -> Draw:
    """Classes follow a logit model on a few genes, and are then sampled to the sizes of y."""
    sizes, support = np.bincount(y), generator.choice(genes.shape[1], PLANTED, replace=False)
    slopes = EFFECT * np.eye(len(sizes))[np.arange(PLANTED) % len(sizes)]
    chances = softmax(genes[:, support] @ slopes + np.log(sizes), axis=1)
    weights = (chances / chances.sum(axis=0)).T
    if repeats:
        rows = [generator.choice(len(genes), n, p=w) for n, w in zip(sizes, weights, strict=True)]
    else:
        while True:
            classes = generator.multinomial(1, chances).argmax(axis=1)
            if (np.bincount(classes, minlength=len(sizes)) >= sizes).all():
                break
        rows = [
            generator.permutation(np.flatnonzero(classes == k))[:n] for k, n in enumerate(sizes)
        ]
    shares = (sizes - 1) / (sizes - 1).sum()
    sigma = sum(
        s * np.cov(genes.T, aweights=w, ddof=0) for s, w in zip(shares, weights, strict=True)
    )
    X = genes[np.concatenate(rows)]
    if repeats:  # The tests would take exact copies for one patient, and keep only one of them.
        X, sigma = generator.normal(X, JITTER), sigma + JITTER**2 * np.eye(len(sigma))
    return Draw(X, y, support, weights @ genes, sigma)


def _patients(classes: list[list[int]]) -> dict:
    """From the classes of each patient's samples."""
    sizes = [len(each) for each in classes]
    return {"y": np.concatenate(classes), "groups": np.repeat(np.arange(len(sizes)), sizes)}


_HALVES, _UNEVEN = np.repeat([0, 1], 40), np.repeat([0, 1, 0, 1], [34, 6, 6, 34])
# Each sample's class, and its patient and batch. "age" is the gap between the classes' mean ages.
LAYOUTS = {
    "40+40": {"y": _HALVES},
    "5+55": {"y": np.repeat([0, 1], [55, 5])},
    "40 patients, 1 to 4 samples": _patients([[i % 2] * (1 + i // 2 % 4) for i in range(40)]),
    "12 patients of 1, 28 of 4": _patients([[1]] * 12 + [[0] * 4] * 28),
    "10 pairs": _patients([[0, 1]] * 10),
    "15 pairs": _patients([[0, 1]] * 15),
    "25 pairs": _patients([[0, 1]] * 25),
    "15 pairs, 30 unpaired": _patients([[0, 1]] * 15 + [[0], [1]] * 15),
    "uneven batches": {"y": _HALVES, "batch": _UNEVEN},
    "uneven batches within pairs": _patients([[0, 1]] * 40)
    | {"batch": _UNEVEN.reshape(2, 40).T.ravel()},
    "age": {"y": _HALVES, "age": 1.5},
    "age, 8+52": {"y": np.repeat([0, 1], [52, 8]), "age": 1.5},
}


def draw_layout(
    generator: np.random.Generator, layout: dict, values: str, n_true: int, p: int = GENES
) -> tuple[pd.DataFrame, dict]:
    """X, and the other arguments of a test. The first ``n_true`` features are shifted by 1.5.

    The noise, and each feature's effect of a patient, a batch or age, are standard normal. "counts"
    are Poisson, with the exponential of all that as their mean, scaled to make many of them zero.
    """
    y = layout["y"]
    X, columns = generator.normal(size=(len(y), p)), {}
    X[:, :n_true] += EFFECT * y[:, None]
    if "groups" in layout:
        X += generator.normal(size=(layout["groups"].max() + 1, p))[layout["groups"]]
    if "batch" in layout:
        columns["batch"] = layout["batch"]
        X += generator.normal(size=(2, p))[layout["batch"]]
    if "age" in layout:
        columns["age"] = generator.normal(size=len(y)) + layout["age"] * y
        X += np.outer(columns["age"] - columns["age"].mean(), generator.normal(size=p))
    if values == "counts":
        X = generator.poisson(np.exp(X + generator.uniform(-4, 3, p)))
    arguments = {"y": y, "groups": layout.get("groups"), "adjust_for": list(columns)}
    return pd.DataFrame(X).add_prefix("g").assign(**columns), arguments
