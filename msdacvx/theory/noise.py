"""A population's noise, before Σ correlates it."""

from copy import deepcopy
from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats

_FORMS = (
    "a SciPy distribution such as t(3) or multivariate_t(df=3), or a function "
    "noise(generator, shape) that returns an array of that shape"
)


def draw_noise(noise: Any, generator: np.random.Generator, shape: tuple[int, int]) -> Floats:
    """Independent rows of noise. A SciPy distribution's have mean 0 and the identity covariance."""
    if noise is None:
        return generator.standard_normal(shape)
    is_function = callable(noise) and not hasattr(noise, "rvs")
    try:
        values = noise(generator, shape) if is_function else _standard(noise, generator, shape)
    except (TypeError, AttributeError) as error:
        raise ValueError(f"noise must be {_FORMS}. Drawing from it failed: {error}") from error
    if np.shape(values) != shape:
        raise ValueError(f"noise gave the shape {np.shape(values)} when asked for {shape}.")
    return validate.finite_array(values, "noise")


def _standard(distribution: Any, generator: np.random.Generator, shape: tuple[int, int]) -> Floats:
    from scipy import stats

    if isinstance(distribution, type(stats.multivariate_t())):
        if distribution.loc.any() or (distribution.shape != np.eye(distribution.dim)).any():
            raise ValueError("Give multivariate_t only its df: means and sigma set the rest.")
        # All the features of a sample share one random scale.
        df = distribution.df
        scales = np.sqrt(df / generator.chisquare(df, (shape[0], 1)))
        values, mean, variance = generator.standard_normal(shape) * scales, 0, stats.t.var(df)
    elif hasattr(distribution, "rvs"):
        mean, variance = distribution.stats("mv")
        values = distribution.rvs(size=shape, random_state=generator)
    else:  # SciPy's newer random variables, such as Mixture.
        mean, variance = distribution.mean(), distribution.variance()
        # SciPy 1.17 copies every Normal as a standard one, so a worker would lose the outliers.
        if any(np.any(deepcopy(distribution).cdf(x) != distribution.cdf(x)) for x in (-1.0, 1.0)):
            raise ValueError(
                "SciPy changes this noise when it is copied, as it is for parallel work. Write "
                "mu + sigma * Normal() in place of Normal(mu=mu, sigma=sigma)."
            )
        values = distribution.sample(shape, rng=generator)
    if not np.all(np.isfinite(variance) & (variance > 0)):
        raise ValueError(
            "The noise has no finite, positive variance, so sigma cannot be the covariance. Pass "
            "a function noise(generator, shape), whose draws are not rescaled."
        )
    return (values - mean) / np.sqrt(variance)
