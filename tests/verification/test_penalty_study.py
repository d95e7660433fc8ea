import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import msdacvx as mx
from verification.studies.penalties import one_draw
from verification.studies.tuning import selections, three_samples


def test_the_study_trains_on_the_sample_that_the_other_studies_use():
    population, training, *_ = three_samples(3, seed=7)
    fit = mx.MSDA(1.0).fit(*training)
    error = pytest.approx(100 * population.error(fit.coef_, fit.intercept_))
    expected = {"method": "m", "error": error} | selections(population, fit.support_)
    assert one_draw({"m": mx.MSDA(1.0)}, 7, 3) == [expected]


def test_a_failed_fit_stops_the_study():
    with pytest.raises(RuntimeError, match="m failed on 1 of 1"):
        one_draw({"m": LinearDiscriminantAnalysis(solver="?")}, 7, 3)
