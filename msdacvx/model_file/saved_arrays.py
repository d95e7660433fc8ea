"""Checked reading of the arrays in a model file, which may have been edited."""

from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats, Indices


def saved_array(values: Any, *shape: int) -> Floats:
    array = validate.finite_array(values, "an array")
    if array.size and array.shape != shape:
        raise ValueError(f"an array has the shape {array.shape}, not {shape}")
    return array.reshape(shape)


def saved_positions(values: Any, n_features: int) -> Indices:
    if values != sorted(set(values)) or not all(
        type(j) is int and 0 <= j < n_features for j in values
    ):
        raise ValueError("feature positions must be increasing, and within range")
    return np.array(values, dtype=np.intp)
