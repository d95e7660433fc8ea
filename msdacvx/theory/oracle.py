"""The oracle estimator, and Lemma 3's condition for it to solve the whole problem."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from msdacvx._types import Floats, Indices
from msdacvx.penalties import GroupLasso
from msdacvx.penalties.base import lengths
from msdacvx.problem import Problem
from msdacvx.solving import solve

_TOL = 1e-9


@dataclass(frozen=True, eq=False)
class OracleCheck:
    """``margin`` is λ less the largest ‖δ_j − (Σθ)_j‖ outside the support given.

    ``theta`` is the oracle estimator, of shape (p, K-1). When the condition ``holds`` it solves
    the whole problem. It may be zero on part of the support; ``exact_support`` says that it is not.
    """

    holds: bool
    margin: float
    exact_support: bool
    theta: Floats = field(repr=False)


def check_oracle(problem: Problem, support: Any, lam: float) -> OracleCheck:
    """Solve MSDA on ``support`` (positions or a mask) and test the other features' gradients.

    Raises `UnboundedError` if the oracle estimator does not exist.
    """
    inside = support_mask(support, problem.n_features)
    oracle = solve(problem, lam, GroupLasso(np.where(inside, 1, np.inf)), tol=_TOL)
    gradient = problem.gradient(oracle.support, oracle.theta[oracle.support])
    margin = float(lam - lengths(gradient[~inside]).max(initial=0))
    holds = oracle.certificate.ok and bool(margin > _TOL * lam or inside.all())
    return OracleCheck(
        holds, margin, holds and len(oracle.support) == inside.sum().item(), oracle.theta
    )


def support_mask(support: Any, n_features: int) -> Indices:
    given = np.asarray(sorted(support) if isinstance(support, set | frozenset) else support)
    if given.dtype == bool and given.shape == (n_features,):
        return given
    whole = given.ndim == 1 and (given.size == 0 or given.dtype.kind in "iu")
    if not whole or ((given < 0) | (given >= n_features)).any():
        raise ValueError(f"support must be a mask, or positions from 0 to {n_features - 1}.")
    return np.isin(np.arange(n_features), given)
