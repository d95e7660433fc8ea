"""The floor where Σθ = δ is known to have a solution on the features that vary."""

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
    # For a singular Σ, the part of δ outside its range is small but not 0.
    accuracy = 1e-12 if factor.is_definite else 1e-9
    return np.column_stack([cg(sigma, target, rtol=accuracy, M=inverse)[0] for target in targets])
