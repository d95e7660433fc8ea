"""Covariates and SeSDA's transform, against the results of the R package TULIP."""

import json

import numpy as np
import pandas as pd

import msdacvx as mx
from msdacvx.model.normal_scores import NormalScores
from tests.helpers import shared_file


def reference(name):
    table = pd.read_csv(shared_file(f"reference/relatives/{name}.csv"))
    results = json.loads(shared_file(f"reference/relatives/{name}.json").read_text("utf-8"))
    is_training, y = table.pop("set") == "train", table.pop("class")
    return table[is_training], y[is_training], table[~is_training], results


def test_covariate_adjusted_theta():
    X, y, new, expected = reference("covariates_msda")
    parts = expected["lambdas"], expected["theta"], expected["predictions_without_gamma"]
    for lam, theta, predictions in zip(*parts, strict=True):
        model = mx.MSDA(lam, covariates=["z1", "z2"]).fit(X, y)
        np.testing.assert_allclose(model.solution_.theta, theta, rtol=0, atol=1e-6)
        if len(model.support_) > 1:  # With less than full rank, R's rule is another one.
            adjusted = mx.MSDA(lam, adjust_for=["z1", "z2"]).fit(X, y)
            assert adjusted.predict(new).tolist() == predictions


def test_sesda_is_dsda_on_the_scores_within_classes():
    X, y, new, expected = reference("sesda")
    codes = np.unique(y, return_inverse=True)[1]
    scores = NormalScores.exact(X.to_numpy(), codes, np.ones(len(y)), within_classes=True)[0]
    shift = (y == 2).mean() * np.array(expected["shift"])  # R adds it, to no effect.
    found = scores(new.to_numpy()[:10]) + shift
    np.testing.assert_allclose(found, expected["pooled_test_head"], rtol=0, atol=1e-9)
    for lam, beta in zip(expected["lambdas"], expected["beta"], strict=True):
        found = mx.dsda(scores(X.to_numpy()), y, 2 * len(y) * lam).theta[:, 0]
        np.testing.assert_allclose(found, beta, rtol=0, atol=1e-6)
    theta = mx.MSDA(0.1, normal_scores="within-class").fit(X, y).solution_.theta
    expected = mx.MSDA(0.1).fit(scores(X.to_numpy()), y).solution_.theta
    assert theta.any()
    np.testing.assert_allclose(theta, expected, rtol=0, atol=1e-6)
