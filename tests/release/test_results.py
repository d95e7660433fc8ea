"""Today's solvers give the releases' objectives, supports, grids and stop reasons."""

from contextlib import nullcontext

import pytest

import msdacvx as mx
from tests.release import cases
from tests.release.cases import assert_same, recorded
from tests.release.inputs import RELEASES

TOL = 1e-6  # The certificates' own.


@pytest.mark.parametrize("name", cases.PATHS)
def test_path(name):
    with pytest.warns(mx.FloorWarning) if name == "floor" else nullcontext():
        path = cases.path(name)
    for release in RELEASES:
        assert_same(cases.path_results(path), recorded(release)[f"path {name}"], TOL)


@pytest.mark.parametrize("name", cases.CLASSIFIERS)
def test_fit(name):
    data, make = cases.CLASSIFIERS[name]
    model = make().fit(*cases.DATA[data]())
    for release in RELEASES:
        if cases.saved_by(release, [name]):
            cases.assert_fits_as_released(model, release, name)


def test_the_choice_of_lambda_is_pinned_on_tall_data_only():
    def retuned(name):
        data, make = cases.CLASSIFIERS[name]
        model = make().set_params(n_lambdas=5, min_ratio=0.7).fit(*cases.DATA[data]())
        assert model.lam_ != pytest.approx(recorded("cb4b581")[f"fit {name}"]["lam"])
        return model

    cases.assert_fits_as_released(retuned("cv_wide"), "cb4b581", "cv_wide")
    tall = retuned("cv")
    with pytest.raises(AssertionError):
        cases.assert_fits_as_released(tall, "cb4b581", "cv")


@pytest.mark.parametrize(
    "change",
    [{"objective": -1.00001}, {"support": [0]}, {"support": [0, 3]}, {"stop_reason": "floor"}],
)
def test_a_different_result_is_refused(change):
    result = {"objective": -1.0, "support": [0, 2], "stop_reason": "completed"}
    assert_same([result | {"objective": -1.0000001}], [result], TOL)
    with pytest.raises(AssertionError):
        assert_same([result | change], [result], TOL)
