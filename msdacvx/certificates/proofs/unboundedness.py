"""An exact null vector of Z along which the objective falls."""

import numpy as np
from flint import arb, fmpq, fmpq_mat

from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.proofs import balls
from msdacvx.certificates.proofs.balls import Balls
from msdacvx.certificates.proofs.exact_problem import ExactProblem

_rational = np.frompyfunc(lambda value: fmpq(*value.as_integer_ratio()), 1, 1)


def _matrix(entries: Balls) -> fmpq_mat:
    return fmpq_mat(*entries.shape, entries.ravel().tolist())


def exact_ray(
    problem: ExactProblem, support: Indices, guess: Floats, samples: Indices, pivots: Indices
) -> Balls | None:
    """Keep the guess except at ``pivots``, which are solved for from the rows ``samples``.

    ZV = 0 says that XV is constant in each class. That is verified in rational arithmetic.
    """
    X, ray = _rational(problem.X[:, support]), _rational(guess)
    differences = X - X[np.unique(problem.codes, return_index=True)[1]][problem.codes]
    if len(pivots):
        ray[pivots] = fmpq(0)
        target = -_matrix(differences[samples]) * _matrix(ray)
        try:
            solved = _matrix(differences[np.ix_(samples, pivots)]).solve(target)
        except ZeroDivisionError:
            return None
        ray[pivots] = np.fromiter(solved.entries(), object).reshape(len(pivots), -1)
    if any(entry != 0 for entry in (_matrix(differences) * _matrix(ray)).entries()):
        return None
    return balls.exact(ray)


def rate_of_fall(problem: ExactProblem, support: Indices, ray: Balls) -> arb:
    """⟨δ, V⟩ − λΩ(V). If it is positive and there is no ridge, the objective is unbounded."""
    return balls.total(problem.delta(support) * ray) - problem.penalty_value(support, ray)
