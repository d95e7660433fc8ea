"""A list of penalties or moments, tuned together with λ."""

import itertools
import pickle
import warnings

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV

import msdacvx as mx
from msdacvx.moments import Shrunk, Total
from tests.helpers import shuffled_folds

PENALTIES, MOMENTS = [None, mx.GroupElasticNet(0.3), mx.GroupElasticNet(3.0)], (Shrunk(0.5), None)


@pytest.mark.parametrize("rule", ["min", "1se"])
def test_the_fit_is_that_of_the_best_combination_alone(wide, rule):
    X, y = wide
    template = mx.MSDACV(3, rule, n_lambdas=12, scoring="brier", screen=60)
    model = clone(template).set_params(penalty=PENALTIES, moments=MOMENTS).fit(X, y)
    pairs = list(itertools.product(PENALTIES, MOMENTS))
    fits = [clone(template).set_params(penalty=p, moments=m).fit(X, y) for p, m in pairs]
    losses = [fit.cv_loss_mean_.min() for fit in fits]
    np.testing.assert_allclose(model.candidate_losses_, np.reshape(losses, (3, 2)))
    assert 0 < (best := np.argmin(losses)) < 5
    alone = fits[best]
    assert (model.penalty_, model.moments_) == (alone.penalty_, alone.moments_) == pairs[best]
    assert (model.lam_, model.height_) == (alone.lam_, alone.height_)
    np.testing.assert_array_equal(model.cv_losses_, alone.cv_losses_)
    np.testing.assert_array_equal(
        model.training_problem(X, y).sigma, alone.training_problem(X, y).sigma
    )
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(model)).predict_proba(X), alone.predict_proba(X)
    )


def test_a_tie_goes_to_the_fewest_features_and_then_to_the_first(tall):
    X, y = tall
    X = X + 30 * y[:, None] * np.linspace(1, 0.9, 12)
    ridge, lasso, twin = mx.GroupElasticNet(50.0), mx.GroupLasso(), mx.GroupLasso()
    model = mx.MSDACV(lambdas=[55.0], penalty=[ridge, lasso, twin]).fit(X, y)
    assert not model.candidate_losses_.any() and model.penalty_ is lasso


def test_a_candidate_with_no_solution_loses_in_silence(wide):
    ridge, lambdas = mx.GroupElasticNet(1.0), [0.02, 0.01]
    with warnings.catch_warnings(action="error"):
        model = mx.MSDACV(lambdas=lambdas, penalty=[None, ridge]).fit(*wide)
    assert model.penalty_ is ridge and np.isinf(model.candidate_losses_[0, 0])
    with pytest.raises(mx.UnboundedError, match="below the floor"):
        mx.MSDACV(lambdas=lambdas, penalty=[None, mx.GroupLasso()]).fit(*wide)
    few = mx.GroupElasticNet(1.0, weights=[1] * 3 + [np.inf] * 77)
    assert (
        mx.MSDACV(lambdas=lambdas, max_features=3, penalty=[ridge, few]).fit(*wide).penalty_ is few
    )


def test_the_winner_warns_once(wide):
    lambdas = [0.8 * mx.lambda_max(mx.Problem.from_data(*wide)), 0.01]
    with pytest.warns(mx.FloorWarning) as caught:
        mx.MSDACV(lambdas=lambdas, penalty=[None, None]).fit(*wide)
    assert [w.filename for w in caught if "path ends" in str(w.message)] == [__file__]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": []}, "penalty is an empty list"),
        ({"moments": ()}, "moments is an empty list"),
        ({"penalty": [None, "lasso"]}, "must be an instance"),
        ({"penalty": [None, mx.GroupLasso(weights=[1, 2])]}, "weights"),
    ],
)
def test_a_bad_list_is_refused(tall, options, message):
    with pytest.raises(ValueError, match=message):
        mx.MSDACV(n_lambdas=3, **options).fit(*tall)


def test_a_list_has_no_problem_before_it_is_fitted(tall):
    with pytest.raises(NotFittedError, match="until fit has chosen"):
        mx.MSDACV(moments=MOMENTS).training_problem(*tall)


def test_the_nested_error_repeats_the_choice(wide):
    X, y = wide
    model = mx.MSDACV(3, n_lambdas=6, penalty=PENALTIES, scoring="brier")
    splits = shuffled_folds(3).split(X, y)
    wrong = [clone(model).fit(X[a], y[a]).predict(X[b]) != y[b] for a, b in splits]
    assert model.set_params(nested=True).fit(X, y).nested_error_ == np.mean(wrong)


def test_an_outer_fold_may_have_no_candidate_with_a_solution(wide):
    lam = 1.02 * mx.lambda_floor(mx.Problem.from_data(*wide)).upper
    options = {"cv": 3, "lambdas": [lam], "nested": True}
    with warnings.catch_warnings(action="ignore", category=mx.FloorWarning):
        fits = [mx.MSDACV(penalty=each, **options).fit(*wide) for each in (None, [None, None])]
    assert fits[0].nested_error_ == fits[1].nested_error_


def test_every_tool_takes_the_winner(wide, tmp_path):
    X, y = wide
    useless = mx.GroupLasso(weights=[np.inf] * 70 + [1] * 10)
    model = mx.MSDACV(3, n_lambdas=6, penalty=[useless, PENALTIES[1]], moments=[Total()]).fit(X, y)
    mx.write_results(model, tmp_path, X, y)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert f"Penalty: {PENALTIES[1]!r}." in page and "among 2 candidates" in page
    assert "Total()" in page and "custom" not in page
    loaded = mx.load_model(tmp_path)
    assert loaded.penalty.ridge == 0.3 and isinstance(loaded.moments, Total)
    assert mx.check_model(tmp_path, X, y)
    search = GridSearchCV(model, {"rule": ["min", "1se"]}, cv=2, error_score="raise").fit(X, y)
    assert search.best_estimator_.penalty_.ridge == 0.3
