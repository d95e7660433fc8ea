"""A simple solver in plain numpy, and bugs to plant in it."""

import numpy as np


def norm(rows):
    return np.linalg.norm(rows, axis=-1)


def moments(case, bug):
    if case.X is None:
        return case.sigma, case.delta
    X, (labels, codes) = case.X, np.unique(case.y, return_inverse=True)
    means = np.array([X[codes == k].mean(axis=0) for k in range(len(labels))])
    centred = X - (X.mean(axis=0) if bug == "total covariance" else means[codes])
    divisor = {"divisor n": len(X), "divisor n-1": len(X) - 1}.get(bug, len(X) - len(labels))
    if bug == "one pass":
        scatter = X.T @ X - means.T * np.bincount(codes) @ means
        return scatter / divisor, (means[1:] - means[0]).T
    reference = {"last reference": len(labels) - 1, "first seen": codes[0]}.get(bug, 0)
    origin = X.mean(axis=0) if bug == "grand mean" else means[reference]
    return centred.T @ centred / divisor, (np.delete(means, reference, axis=0) - origin).T


def problem(case, bug):
    (sigma, delta), weights, lam = moments(case, bug), case.weights, case.lam
    finite = np.isfinite(weights)
    sigma = {
        "ridge": sigma + 0.01 * np.eye(len(sigma)),
        "tiny ridge": sigma + 1e-8 * np.eye(len(sigma)),
        "shrinkage": sigma + 0.05 * np.diag(np.diag(sigma)),
        "no half": 2 * sigma,
        "diagonal": np.diag(np.diag(sigma)),
    }.get(bug, sigma)
    weights = {
        "weights ignored": np.ones(len(weights)),
        "weights normalised": weights / (weights[finite].mean() or 1) if finite.any() else weights,
        "weights squared": weights**2,
        "zero weight is one": np.where(weights == 0, 1, weights),
        "infinite weight is one": np.where(finite, weights, 1),
        "infinity is 1000": weights.clip(max=1e3),
        "infinity is 1e15": np.where(finite, weights, 1e15),
        "weights below 1 are 1": np.where(weights > 0, weights.clip(1), 0),
        "weights near 0 are 0": np.where(np.isclose(weights, 0), 0, weights),
        "standardised": weights * np.sqrt(np.diag(sigma)).clip(1e-30),
    }.get(bug, weights)
    lam = lam or {"lambda 0 is a default": 0.01}.get(bug, 0)
    factors = {"half lambda": 0.5, "lambda 1% off": 1.01, "group size": delta.shape[1] ** 0.5}
    return sigma, -delta if bug == "sign" else delta, lam * factors.get(bug, 1) * weights


def is_taken_for_zero(case, lam, bug):
    """Shortcuts that return θ = 0 above a wrong λ_max."""
    sizes, weights = norm(case.delta), case.weights
    penalised = weights > 0
    weighted = (sizes[penalised] / weights[penalised]).max(initial=0)
    return {
        "lambda_max without weights": lam >= sizes.max() and penalised.all(),
        "lambda_max times weights": lam >= (sizes * weights.clip(max=1)).max() and penalised.all(),
        "lambda_max without unpenalised rows": lam >= weighted and penalised.any(),
        "zero at lambda 0": lam == 0,
    }.get(bug, False)


def visited(case, bug):
    """The rows that a solver with a cap on the features looks at."""
    rows = np.arange(len(case.delta))
    return {
        "first 256 features": rows < 256,
        "first 2048 features": rows < 2048,
        "last 2000 features": rows[::-1] < 2000,
        "a block is lost": rows // 64 != 20,
        "best 500 features": np.argsort(np.argsort(-norm(case.delta))) < 500,
    }.get(bug, rows >= 0)


def capped(case, theta, bug):
    """θ with only its longest rows."""
    n = len(theta) if case.X is None else len(case.X)
    caps = {"n selected": n} | {f"{cap} selected": cap for cap in (50, 100, 300)}
    return theta * (np.argsort(np.argsort(-norm(theta))) < caps.get(bug, len(theta)))[:, None]


def solve(case, bug=None):
    """Block coordinate descent."""
    sigma, delta, levels = problem(case, bug)
    variances, theta = np.diag(sigma), np.zeros(delta.shape)
    if bug != "zero variance" and (norm(delta) > levels)[variances == 0].any():
        return theta if bug == "no floor" else None
    if is_taken_for_zero(case, case.lam, bug):
        return theta
    if bug == "divides by lambda":
        levels = levels * (1 / case.lam) * case.lam
    rows = np.flatnonzero((variances > 0) | (bug == "zero variance"))
    rows = rows[:-1] if bug == "last row skipped" and len(rows) > 1 else rows
    rows = rows[(norm(delta) > levels)[rows]] if bug == "screened" else rows
    if bug in ("strong rule", "strong rule, one variance") and (case.weights == 1).all():
        alike = bug == "strong rule" or variances.max() < 2 * variances.min()
        rows = rows[(norm(delta) >= alike * (2 * levels - norm(delta).max()))[rows]]
    if bug == "weakest screened" and len(delta) >= 50:
        rows = rows[(norm(delta) > 0.1 * levels.clip(max=case.lam))[rows]]
    gradient, size = delta.copy(), norm(delta).max()
    tol = {"loose": 1e-3 * size, "absolute tolerance": 1e-7}.get(bug, 1e-10 * size)
    for sweep in range(5 if bug == "five sweeps" else 3000):
        before, stale = theta.copy(), gradient.copy()
        active = theta[rows].any(axis=1) | (norm(gradient) > levels)[rows] | (bug in ALL_ROWS)
        for j in rows[active]:
            pull = (stale if bug == "stale sweep" else gradient)[j] + variances[j] * theta[j]
            level = levels[j] * (variances[j] if bug == "printed threshold" else 1)
            sizes = np.abs(pull) if bug == "l1" else norm(pull)
            new = pull * np.maximum(1 - level / np.maximum(sizes, 1e-300), 0) / variances[j]
            gradient -= np.outer(sigma[j], new - theta[j])
            theta[j] = new
        if not tol < (variances * norm(theta - before)).max() < 1e30:
            break
        if sweep % 50 == 49 and is_ray(sigma, delta, levels, theta - before):
            return theta if bug == "no floor" else None
    if bug == "small rows dropped":
        theta[norm(theta) < 0.05 * norm(theta).max()] = 0
    cut = {"relative 1e-3": 1e-3 * norm(theta).max(), "relative 1e-6": 1e-6 * norm(theta).max()}
    theta[norm(theta) < (cut | {"absolute 1e-6": 1e-6}).get(bug, 0)] = 0
    theta = np.roll(theta, 1, axis=1) if bug == "columns rotated" else theta
    return theta.T if bug == "transposed" else theta


def fista(case, bug=None):
    """The textbook method, with one step size for all rows and a fixed number of steps."""
    rate = 1 / np.linalg.eigvalsh(case.sigma)[-1]
    levels = case.lam * case.weights[:, None] * (1 if bug == "no step in threshold" else rate)
    theta = ahead = np.zeros(case.delta.shape)
    for step in range(300):
        point = ahead + rate * (case.delta - case.sigma @ ahead)
        sizes = np.linalg.norm(point, axis=0 if bug == "column norms" else 1, keepdims=True)
        shares = np.maximum(1 - levels / sizes.clip(1e-300), 0)
        new = point * (shares > 0 if bug == "hard threshold" else shares)
        theta, ahead = new, new + step / (step + 3) * (new - theta)
    return theta


ALL_ROWS = ("printed threshold", "zero variance")


def is_ray(sigma, delta, levels, move):
    flat = np.vdot(move, sigma @ move) < 1e-9 * np.diag(sigma) @ norm(move) ** 2
    moved = move.any(axis=1)
    return flat and np.vdot(delta, move) > 1.001 * levels[moved] @ norm(move[moved])


# Each bug, and words that its cause must hold. None: the suite knows no cause that describes it.
BUGS = {
    "half lambda": "λ is multiplied by 0.5",
    "lambda 1% off": "λ is multiplied by 1.01",
    "group size": "√(K−1)",
    "divisor n": "Σ is divided by n,",
    "divisor n-1": "Σ is divided by n−1",
    "total covariance": "total covariance",
    "no half": "Σ is multiplied by 2",
    "diagonal": "diagonal of Σ",
    "ridge": "hidden ridge of 0.01 ",
    "tiny ridge": "hidden ridge of 1e-08",
    "shrinkage": "hidden ridge of 0.05 times its diagonal",
    "l1": "l1 norm",
    "weights ignored": "weights are ignored",
    "weights normalised": "weights are normalised",
    "weights squared": "weights are squared",
    "zero weight is one": "zero weight is taken for 1",
    "infinite weight is one": "infinite weight is taken for 1",
    "standardised": "standardised",
    "last reference": "reference class is used: the last",
    "first seen": "the first label that occurs",
    "grand mean": "overall mean",
    "sign": "wrong sign",
    "printed threshold": "printed rule (18)",
    "columns rotated": None,
    "stale sweep": None,
    "five sweeps": None,
    "loose": None,
    "absolute tolerance": None,
    "screened": None,
    "last row skipped": None,
    "small rows dropped": None,
    "relative 1e-3": None,
    "relative 1e-6": None,
    "absolute 1e-6": None,
    "strong rule": None,
    "strong rule, one variance": None,
    "weakest screened": None,
    "one pass": None,
    "zero variance": None,
    "no floor": None,
    "transposed": None,
    "infinity is 1000": None,
    "infinity is 1e15": None,
    "weights below 1 are 1": None,
    "weights near 0 are 0": None,
    "lambda_max without weights": None,
    "lambda_max without unpenalised rows": None,
    "lambda_max times weights": None,
    "zero at lambda 0": None,
    "lambda 0 is a default": None,
    "divides by lambda": None,
}
CAPS = [f"{cap} selected" for cap in ("n", 50, 100, 300)] + [
    "first 256 features",
    "first 2048 features",
    "last 2000 features",
    "a block is lost",
    "best 500 features",
]


def is_caught(report, words):
    """Whether the report fails, with a cause that holds these words, or with none for None."""
    is_explained = report.causes == () if words is None else words in "".join(report.causes)
    return not report and is_explained and report.failures[0].name in repr(report)
