"""The data of an MSDA problem: δ, and a factor Z with Σ = Z'Z."""

from typing import TYPE_CHECKING

from msdacvx._utils.renamed import old_names
from msdacvx.problem.problem import ClassEncoding, Problem

__all__ = ["ClassEncoding", "Problem"]

if not TYPE_CHECKING:
    __getattr__ = old_names(__name__)
