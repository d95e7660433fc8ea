"""Two corrections to a classifier that are learnt from its held-out class scores.

θ is chosen to separate the training samples, so their class means overstate the true ones. That
makes the probabilities overconfident. With covariates, it also lets a batch predict the class.

Scores have the shape (candidates, K, held-out samples).
"""

import numpy as np

from msdacvx._utils.types import Floats, Indices

_LARGEST_FACTOR = 8.0
_LEAST_SPREAD = 1e-3  # Useless scores are shrunk to this size, which still keeps their order.
_NEWTON_STEPS = 40


def calibration(scores: Floats, trained: Floats, truth: Indices, weights: Floats) -> Floats:
    """For each candidate, the factor on its scores with the least held-out log-loss.

    This is temperature scaling (Guo, Pleiss, Sun and Weinberger, 2017). The targets are smoothed
    by 1/(n + 2), as Platt (1999) does, so that n correct predictions cannot justify certainty.
    ``trained`` is a mask of the classes that each sample's fold knew, of shape (K, samples), and
    ``weights`` has the shape (candidates, samples).
    """
    is_true = np.arange(len(trained))[:, None] == truth
    weights = weights * (is_true & trained).any(axis=0)
    total = weights.sum(axis=1)
    doubt = 1 / (total[:, None, None] + 2)
    targets = np.where(is_true, 1 - doubt, doubt * trained / (trained.sum(axis=0) - 1))
    scores = (scores - np.where(trained, scores, -np.inf).max(axis=1, keepdims=True)) * trained
    wanted = np.einsum("lkn,lkn,ln->l", targets, scores, weights)
    spread = np.einsum("ln,ln->l", -scores.min(axis=1), weights) / np.maximum(total, 1e-300)
    least = np.minimum(_LEAST_SPREAD / np.maximum(spread, 1e-300), 1)
    # The loss is convex in the factor. Its slope is concave for two classes, so that Newton's
    # method rises to the minimum from below; with more classes it may overshoot, and return.
    factors = least
    for _ in range(_NEWTON_STEPS):
        chances = np.exp(factors[:, None, None] * scores) * trained
        chances /= chances.sum(axis=1, keepdims=True)
        chances *= scores
        means = chances.sum(axis=1)
        variances = np.einsum("lkn,lkn->ln", chances, scores) - means**2
        slope, curvature = (np.einsum("ln,ln->l", part, weights) for part in (means, variances))
        step = (wanted - slope) / np.maximum(curvature, 1e-300)
        before = factors
        factors = np.clip(factors + step, np.maximum(least, factors / 2), _LARGEST_FACTOR)
        if (np.abs(factors - before) <= 1e-3 * before).all():
            break
    return np.where(spread > 0, factors, 1.0)


def batch_correction(
    class_means: Floats, centred: Floats, expected: Floats, weights: Floats
) -> Floats:
    """For each candidate, the share of the training class means that held-out samples do not show.

    Within the classes, the covariates' slopes are estimated against the training class means. If
    the classes are spread unevenly over the batches, any excess in those means becomes a false
    shift of each batch, towards its commonest class. `Projections.rule` takes that excess out.

    ``centred`` holds the scores after each batch is simply centred, and ``expected`` what they
    would be if the training means were true. ``class_means`` is the folds' average of those means.
    Some classes may truly differ and others not, so each of its eigenvectors gets its own share,
    and the result is a K × K matrix.
    """
    directions = np.linalg.eigh(class_means)[1]
    found, expected = (directions.swapaxes(1, 2) @ part for part in (centred, expected))
    information = np.maximum(np.einsum("lkn,lkn,ln->lk", expected, expected, weights), 1e-300)
    shown = np.einsum("lkn,lkn,ln->lk", found, expected, weights) / information
    misses = (found - shown[:, :, None] * expected) * expected / information[:, :, None]
    variance = np.einsum("lkn,lkn,ln->lk", misses, misses, weights)
    # A share within a standard error of 0 counts as 0, or tuning would pick out the lucky ones.
    # This is Breiman's non-negative garrote.
    shown = np.clip(shown - variance / np.maximum(shown, 1e-100), 0, 1)
    return (directions * (1 - shown[:, None, :])) @ directions.swapaxes(1, 2)
