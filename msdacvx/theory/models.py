"""The paper's simulation Models 1-6."""

from numbers import Real
from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx.theory.covariance import Autoregressive, CompoundSymmetric, Covariance
from msdacvx.theory.population import Population


def paper_model(number: int, p: int = 800, seed: Any = 0) -> Population:
    """Build one of the paper's simulation models.

    Parameters
    ----------
    number : int
        From 1 to 6.
    p : int, default 800
        The number of features.
    seed : int, numpy.random.Generator or None, default 0
        Draws the u of Models 3 and 4.

    Returns
    -------
    Population
        With equal priors.

    Raises
    ------
    ValueError
        If there is no such model, or ``p`` is less than its number of true features.

    Examples
    --------
    >>> import msdacvx as mx
    >>> mx.theory.paper_model(1, p=50)
    Population(K=4, p=50, 8 true features)
    """
    covariance: Covariance
    validate.instance(number, Real, "number", "one of the paper's models, 1 to 6")
    if number == 1:
        beta, covariance = 1.6 * np.eye(4).repeat(2, axis=1), Autoregressive(p, 0.5)
    elif number == 2:
        beta, covariance = 2.5 * np.eye(6).repeat(2, axis=1), CompoundSymmetric(p, 0.5, blocks=5)
    elif number in (3, 4):
        beta = np.arange(1, 5)[:, None] + validate.generator(seed).uniform(-0.25, 0.25, (4, 4))
        covariance = CompoundSymmetric(p, 0.5 if number == 3 else 0.8)
    elif number in (5, 6):
        beta = 1.2 * np.array([[0] * 8, [1] * 8, [-1] * 4 + [1] * 4, [-1, 1] * 4])
        covariance = Autoregressive(p, 0.5 if number == 5 else 0.8)
    else:
        raise ValueError(f"The paper's models are numbered 1 to 6, not {number!r}.")
    validate.count(p, f"p for Model {number}", beta.shape[1])
    return Population.from_coefficients(np.pad(beta, ((0, 0), (0, p - beta.shape[1]))), covariance)
