"""The area under a ROC curve, with an interval that keeps its width at an area of 1.

The interval is method 5 of Newcombe (Statistics in Medicine, 2006, 25:559). Like Wilson's for a
proportion, it holds every area whose own standard error, by Hanley and McNeil's formula, reaches
the estimate.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.stats import norm
from sklearn.metrics import roc_auc_score

from msdacvx._utils.types import Floats, Indices

_DESIGN_EFFECT = 1.5  # The rough allowance that `evaluation` makes for folds that share samples.


def auc(
    is_case: np.ndarray, scores: Floats, weights: Floats, units: Indices
) -> tuple[float, tuple[float, float]]:
    """The area and its approximate 95% interval. A unit counts once as case and once as control."""
    area = float(np.clip(roc_auc_score(is_case, scores, sample_weight=weights), 0, 1))
    totals = [np.bincount(units[side], weights[side]) for side in (is_case, ~is_case)]
    m, n = (total.sum() ** 2 / (total**2).sum() for total in totals)  # Kish's effective sizes.

    def lower_end(estimate: float) -> float:
        def excess(a: float) -> float:
            spread = 1 + ((m + n) / 2 - 1) * ((1 - a) / (2 - a) + a / (1 + a))
            variance = _DESIGN_EFFECT * a * (1 - a) * spread / (m * n)
            return float(estimate - a - norm.ppf(0.975) * np.sqrt(variance))

        # An estimate of 1 is itself a root, so the search stops just short of it.
        return float(brentq(excess, 0, min(estimate, 1 - 1e-12)))

    return area, (lower_end(area), 1 - lower_end(1 - area))
