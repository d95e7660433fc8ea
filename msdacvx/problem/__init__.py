"""The data of an MSDA problem: δ, and a factor Z with Σ = Z'Z."""

from msdacvx.problem.problem import Design, Problem

__all__ = ["Design", "Problem"]
