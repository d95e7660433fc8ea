import pickle

import numpy as np
import pytest

import msdacvx as mx
from tests.helpers import real_data
from tests.user_penalties import ElasticNet, PlainGroupLasso, WithProx

pytestmark = pytest.mark.filterwarnings("ignore::msdacvx.FloorWarning")


@pytest.mark.parametrize("penalty", [None, mx.GroupElasticNet(1), PlainGroupLasso(), WithProx()])
@pytest.mark.usefixtures("route")
def test_a_height_places_lambda_between_the_floor_and_lambda_max(wide, penalty):
    problem = mx.Problem.from_data(*wide)
    floor, top = mx.lambda_floor(problem, penalty).upper, mx.lambda_max(problem, penalty)
    model = mx.MSDA(penalty=penalty, height=0.3).fit(*wide)
    assert model.lam_ == pytest.approx(floor + 0.3 * (top - floor), rel=0.02)
    assert model.solution_.certificate


def test_the_chosen_height_gives_the_chosen_lambda_and_suits_every_resample(wide):
    X, y = wide
    tuned = mx.MSDACV(cv=3).fit(X, y)
    assert mx.MSDA(height=tuned.height_).fit(X, y).lam_ == pytest.approx(tuned.lam_)
    for rows in np.random.default_rng(0).integers(len(y), size=(10, len(y))):
        assert mx.MSDA(height=tuned.height_).fit(X[rows], y[rows]).solution_.certificate


def test_a_pickle_has_the_height_and_not_the_problem(wide):
    saved = pickle.dumps(mx.MSDACV(cv=3, n_lambdas=5).fit(*wide))
    assert b"DenseFactor" not in saved and 0 < pickle.loads(saved).height_ <= 1
    assert not hasattr(mx.MSDACV(), "height_")


@pytest.mark.parametrize("given", [{"height": 0}, {"height": 1.5}, {"height": 0.5, "lam": 1}])
def test_a_bad_height_is_refused(wide, given):
    with pytest.raises(ValueError, match="height"):
        mx.MSDA(**given).fit(*wide)


@pytest.mark.usefixtures("route")
def test_a_users_penalty_that_removes_the_floor_keeps_the_default_grid():
    generator, y = np.random.default_rng(0), np.arange(30) % 3
    X = generator.normal(size=(30, 150)) + 0.5 * generator.normal(size=(3, 150))[y]
    options = {"n_lambdas": 8, "tie_break": "smallest", "random_state": None}
    model = mx.MSDACV(penalty=ElasticNet(0.5), **options).fit(X, y)
    lambdas = model.path_.lambdas
    assert model.lam_ <= lambdas[-2]  # A choice so near the end would otherwise extend the grid.
    assert lambdas[-1] == pytest.approx(0.2 * lambdas[0])


def test_a_default_lambda_that_selects_nothing_is_explained():
    X, y = real_data("srbct")
    with pytest.warns(mx.FloorWarning, match="No feature was selected"):
        assert len(mx.MSDA(penalty=mx.GroupMCP()).fit(X, y).support_) == 0
