"""A proximal gradient solver for paths and for other penalties, and bugs to plant in it."""

import numpy as np

from tests.testing.planted import is_taken_for_zero, norm


def descend(case, lam, start, prox, rows=None, steps=20_000):
    """Accelerated proximal gradient, with a step for each row. Only ``rows`` may move."""
    scales = np.sqrt(np.diag(case.sigma)) + (np.diag(case.sigma) == 0)
    rate = 1 / (
        np.linalg.eigvalsh(case.sigma / np.outer(scales, scales))[-1] * scales[:, None] ** 2
    )
    levels = rate * lam * case.weights[:, None].clip(max=1e100)
    theta = ahead = start
    for _ in range(steps):
        new = prox(ahead + rate * (case.delta - case.sigma @ ahead), levels, rate)
        new = new if rows is None else new * rows[:, None]
        if scales @ norm(new - ahead) <= 1e-8 * (scales @ norm(new)):
            return new
        momentum = 0.8 * (np.vdot((ahead - new) / rate, new - theta) < 0)
        theta, ahead = new, new + momentum * (new - theta)
    return theta


def group(points, levels, rate=None):
    return points * np.maximum(1 - levels / norm(points)[:, None].clip(1e-100), 0)


def soft(points, levels):
    return np.sign(points) * np.maximum(np.abs(points) - levels, 0)


def solve_path(case, bug=None):
    theta, thetas, shared = np.zeros(case.delta.shape), [], np.zeros(case.delta.shape)
    weights, before = case.weights.clip(max=1e100), norm(case.delta).max()
    ever = np.zeros(len(theta), bool)
    for i, lam in enumerate(case.lambdas):
        pull, active = norm(case.delta - case.sigma @ theta), theta.any(axis=1)
        ever |= active
        rows = {
            "sequential strong rule": active | (pull >= (2 * lam - before) * weights),
            "one check": active | (pull > lam * weights),
            "no re-entry": active | ~ever,
            "marginal screening": norm(case.delta) >= 0.2 * lam * weights,
        }.get(bug)
        solved_at = before if bug == "stale lambda" and i else lam
        solved_at = case.lambdas[0] * 0.8**i if bug == "own grid" else solved_at
        is_skipped = (bug == "starts at zero" and i == 0) or (
            bug == "close lambdas share" and i > 0 and lam > 0.99 * before
        )
        is_skipped |= {
            "stops when all are active": active.all(),
            "stops at 100 lambdas": i >= 100,
            "stops at a small lambda": 0 < lam < 1e-4 * case.lambdas[0],
        }.get(bug, False)
        if not (is_skipped or is_taken_for_zero(case, lam, bug)):
            theta = descend(case, solved_at, theta, group, rows)
        shared[:], before = theta, lam
        residue = 1e-14 * (ever & ~theta.any(axis=1))[:, None] * (bug == "left rows linger")
        thetas.append(shared if bug == "no copy" else theta + residue)
    return {"reversed": thetas[::-1], "one short": thetas[:-1]}.get(bug, thetas)


def solve_sparse_group(case, bug=None):
    """For SparseGroupLasso(0.4).with_ridge(0.25)."""

    def prox(points, levels, rate):
        share = 0.6 if bug == "shares swapped" else 0.4
        ridge = {"no ridge": 0, "ridge times lambda": 0.25 * case.lam}.get(bug, 0.25)
        if bug == "wrong order":
            return soft(group(points, (1 - share) * levels), share * levels) / (1 + rate * ridge)
        return group(soft(points, share * levels), (1 - share) * levels) / (1 + rate * ridge)

    lam = case.lam * (1.01 if bug == "lambda 1% off" else 1)
    rows = None
    if bug == "strong rule":
        rows = norm(case.delta) >= 2 * lam - norm(case.delta).max()
    theta = descend(case, lam, np.zeros(case.delta.shape), prox, rows)
    return theta + 1e-13 * (bug == "blurred")


# Each bug, and words that its cause must hold. None: the suite knows no cause that describes it.
PATH_BUGS = {
    "sequential strong rule": None,
    "one check": None,
    "no re-entry": None,
    "marginal screening": None,
    "stale lambda": "the λ before",
    "starts at zero": None,
    "close lambdas share": None,
    "left rows linger": "only small",
    "no copy": "copy the warm start",
    "reversed": "reverse order",
    "one short": None,
    "own grid": None,
    "stops when all are active": None,
    "stops at 100 lambdas": None,
    "stops at a small lambda": None,
    "lambda_max without weights": None,
    "lambda_max without unpenalised rows": None,
    "zero at lambda 0": None,
}
PENALTY_BUGS = {
    "no ridge": None,
    "ridge times lambda": None,
    "shares swapped": None,
    "wrong order": None,
    "lambda 1% off": "λ is multiplied by 1.01",
    "strong rule": None,
    "blurred": "only small",
}
