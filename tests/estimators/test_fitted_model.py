"""What estimators keep in ``model_``, and how resampling refits it."""

import numpy as np
import pandas as pd
import pytest

import msdacvx as mx
from msdacvx.estimators import base, tuned
from msdacvx.evaluation.nested import evaluate
from msdacvx.model.columns import Samples
from tests.helpers import make_data

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def counted(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(given) or function(*given))
    return calls


def test_a_missing_cell_is_refused_or_counts_as_the_training_mean():
    X, y = make_data(n=40, p=6, classes=3)
    model, holed, filled = mx.MSDA(0.1).fit(X, y).model_, X.copy(), X.copy()
    column = model.support[0]
    holed[3, column], filled[3, column] = np.nan, X[:, column].mean()
    np.testing.assert_allclose(model.score_selected(*model.selected(holed)), model.scores(filled))
    with pytest.raises(ValueError, match="NaN at row 3"):
        model.scores(holed)


def test_checks_of_the_whole_data_are_not_repeated_on_folds(monkeypatch):
    generator, y = np.random.default_rng(0), np.arange(40) % 2
    X = pd.DataFrame(generator.poisson(50 + 20 * y[:, None], (40, 60))).add_prefix("g")
    X["batch"] = np.arange(40) // 10
    transforms = counted(monkeypatch, base, "refuse_needless_transform")
    confounding = counted(monkeypatch, Samples, "refuse_confounded")
    mx.AutoMSDA(2, nested=True, log_transform="log2", adjust_for="batch").fit(X, y)
    assert len(transforms) == len(confounding) == 1


def test_an_evaluation_reuses_a_nested_fit_of_the_same_samples_only(monkeypatch):
    X, y = make_data(n=40, p=6, classes=2)
    model = mx.MSDACV(3, nested=True, n_lambdas=5).fit(X, y)
    fits = counted(monkeypatch, tuned, "fit_samples")
    assert evaluate(model, X, y).error == model.nested_error_ and not fits
    evaluate(model, X + 1, y)
    assert len(fits) == 3
    assert not hasattr(model.set_params(nested=False).fit(X, y), "nested_error_")
