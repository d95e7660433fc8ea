"""Simulated and real designs whose true features are known: planted, or absent by permutation."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

import msdacvx as mx
from verification import data

GENES, PLANTED, EFFECT = 500, 6, 1.5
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
    return Draw(genes[np.concatenate(rows)], y, support, weights @ genes, sigma)
