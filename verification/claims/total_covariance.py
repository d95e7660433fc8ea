"""MGSDA, on which AutoMSDA rests, has MSDA's path for two classes. For more it is another method.

MGSDA (Gaynanova, Booth and Wells, JASA 2016) is the group lasso on the total covariance, and
AutoMSDA adds a ridge. S is the pooled covariance, c = (n−K)/n, and δ holds the contrasts for which
δδ' is the covariance between the classes, so that the total covariance is cS + δδ'. Let θ minimise
the group elastic net on that, and M = I − δ'θ. Then θ also minimises it on cS with δM for δ, as the
two gradients agree at θ.

For K = 2, M is a positive number, and θ/M is MSDA's elastic net on cS at λ/M. For K > 2, M is a
matrix that depends on θ. It is then no fixed recoding of the classes, and the theorems on MSDA do
not carry over.
"""

import numpy as np
import sympy as sp

import msdacvx as mx
from verification.exact import general, vanishes
from verification.ledger import (
    HOLDS,
    SEARCH,
    SYMBOLIC,
    Claim,
    require,
    searched,
)

CLAIM = Claim(
    "+",
    "MGSDA, which AutoMSDA uses, has MSDA's path for K = 2",
    HOLDS,
    (
        SYMBOLIC,
        SEARCH,
    ),
    "p = K = 3 only; certified along paths",
)


def right(identity, coupling):
    return identity - coupling


def wrong(identity, coupling):
    return identity


def check(recoding):
    S, delta, theta = general("S", 3, 3), general("d", 3, 2), general("t", 3, 2)
    recoded = delta * recoding(sp.eye(2), delta.T * theta) - S * theta
    require(vanishes(delta - (S + delta * delta.T) * theta - recoded), "the gradients differ")
    count, departures, penalty = 0, 0, mx.GroupElasticNet(0.1)
    for sizes in ([9, 14, 0, 0], [6, 12, 9, 20]):
        X, y = mx.theory.paper_model(6, p=60).sample(sizes, 0)
        total, (n, size) = mx.AutoMSDA().training_problem(X, y), (len(y), len(set(y)))
        within = (n - size) / n * mx.Problem.from_data(X / X.std(axis=0), y).sigma
        require(np.allclose(total.sigma, within + total.delta @ total.delta.T), "Σ does not split")
        for solution in mx.solve_path(total, n_lambdas=10, penalty=penalty, tol=1e-9):
            theta, lam = solution.theta, solution.lam
            M = recoding(np.eye(size - 1), total.delta.T @ theta)
            require(np.linalg.eigvalsh(M + M.T)[0] > 0, "the recoding is singular")
            pooled = mx.Problem.from_moments(within, total.delta @ M)
            require(mx.certify(pooled, theta, lam, penalty), "θ does not solve the recoded problem")
            plain = mx.Problem.from_moments(within, total.delta)
            if size == 2:
                require(mx.certify(plain, theta / M, lam / M.item(), penalty), "not MSDA's path")
            elif theta.any():
                # Only a multiple of I could be absorbed into θ and λ, as it is for two classes.
                values = np.linalg.eigvalsh(M + M.T)
                departures += values[-1] > 1.1 * values[0]
            count += 1
    require(departures, "M is a multiple of I for four classes too")
    searched(count)
    return f"certified at {count} λs"
