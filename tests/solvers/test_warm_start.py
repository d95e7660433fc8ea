import numpy as np
import pytest

from msdacvx.solvers.extrapolation import WarmStart

LAMBDAS = 1.07 ** np.arange(7, 0, -1)


def predicted(function, lam):
    warm_start = WarmStart(max_degree=7)
    for each in LAMBDAS:
        warm_start.add(each, np.array([function(each)]))
    return warm_start.at(lam)[0]


def test_a_smooth_path_is_followed_to_many_digits():
    assert predicted(lambda lam: np.exp(-lam), 1.0) == pytest.approx(np.exp(-1), abs=1e-7)


def test_after_a_kink_the_path_is_continued_in_a_line():
    def kinked(lam):
        return max(LAMBDAS[-3] - lam, 0) + 1e-3 * np.exp(-lam)

    assert predicted(kinked, 1.0) == pytest.approx(kinked(1.0), abs=1e-5)


def test_far_from_the_last_lambda_nothing_is_extrapolated():
    assert predicted(np.log, 0.5) == np.log(LAMBDAS[-1])
