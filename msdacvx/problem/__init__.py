"""The data of an MSDA problem: δ, and a factor Z with Σ = Z'Z."""

from msdacvx.problem.problem import ClassEncoding, Problem

__all__ = ["ClassEncoding", "Problem"]
