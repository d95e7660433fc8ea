"""The floor of a Σ that is known to be definite on the features that vary."""

import numpy as np

from msdacvx._utils.types import Floats
from msdacvx.problem import Problem


def unpenalised_solution(problem: Problem) -> Floats:
    """Φ = Σ⁻¹δ on the features that vary, by conjugate gradients. It witnesses the floor."""
    from scipy.sparse.linalg import LinearOperator, cg

    factor, p = problem.factor, problem.n_features
    everything = np.arange(p)
    sigma = LinearOperator(
        (p, p), lambda v: factor.covariance_times(everything, v.reshape(1, 1, p)), dtype=float
    )
    inverse = LinearOperator((p, p), lambda v: factor.precondition(v.reshape(1, p)), dtype=float)
    targets = problem.delta.T * (factor.variances > 0)
    return np.column_stack([cg(sigma, target, rtol=1e-12, M=inverse)[0] for target in targets])
