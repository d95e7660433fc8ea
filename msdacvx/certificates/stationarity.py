"""Stationarity under a concave penalty: optimality for the weights that θ itself implies."""

import numpy as np

from msdacvx._types import Floats
from msdacvx.certificates.certificate import Figures, SparseRows
from msdacvx.certificates.optimality import check_optimality
from msdacvx.penalties import GroupLasso
from msdacvx.penalties.base import lengths
from msdacvx.penalties.reweighted import FoldedConcave
from msdacvx.problem import Problem


def check_stationarity(
    problem: Problem, penalty: FoldedConcave, lam: float, theta: SparseRows
) -> Figures:
    sizes, weights = lengths(theta.rows), np.ones(problem.n_features)
    if lam > 0:
        weights[theta.support] = penalty._weights(sizes, lam)
    figures = check_optimality(
        problem, GroupLasso(weights), np.array([lam]), theta.support, theta.rows[None]
    )
    correction: Floats = penalty._value(sizes, lam) - lam * weights[theta.support] @ sizes
    return figures._replace(
        objective=figures.objective + correction,
        gap=np.array([np.inf]),
        relative_gap=np.array([np.inf]),
        shortfall=figures.kkt_residual,
        claim=np.array(["stationary"], dtype=object),
    )
