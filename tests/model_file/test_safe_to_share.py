"""A model file holds no sample's values, and an edited or oversized one is refused."""

import gzip
import json
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import msdacvx as mx
from msdacvx.cli import main
from msdacvx.estimators.base import restore
from msdacvx.model.normal_scores import NormalScores
from msdacvx.model.training_range import _summaries
from msdacvx.model_file import opening
from msdacvx.model_file.document import model_text


def study(n=41, p=8):
    generator, y = np.random.default_rng(0), np.arange(n) % 2
    return pd.DataFrame(np.exp(generator.normal(size=(n, p)) + y[:, None])).add_prefix("g"), y


def numbers_in(text):
    found = []
    json.loads(text, parse_float=lambda number: found.append(float(number)))
    return np.array(found)


def share_any(first, second):
    return np.isclose(np.ravel(first)[:, None], np.ravel(second), rtol=1e-9, atol=0).any()


@pytest.mark.parametrize("normal_scores", [False, True, "within-class"])
@pytest.mark.parametrize(
    "case", ["plain", "few", "zeros", "weights", "copies", "lone class", "one feature", "batch"]
)
def test_no_training_value_is_in_the_file(case, normal_scores):
    X, y = study(7 if case == "few" else 41, 1 if case == "one feature" else 8)
    weights = np.resize([1, 5, 1000], len(y)) if case == "weights" else None
    if case == "zeros":
        X = X.where(X.rank(ascending=False) <= [1, 2, 4, 5, 6, 11, 30, 39], 0)
    if case == "copies":
        X, y = pd.concat([X] * 6), np.tile(y, 6)
    y[0] = 2 if case == "lone class" else y[0]
    values, options = X.to_numpy(), {"normal_scores": normal_scores}
    if case == "batch":
        X, options["adjust_for"] = X.assign(batch=np.resize(list("uvw"), len(y))), ["batch"]
    model = mx.MSDA(0.01, mx.GroupElasticNet(0.1), **options).fit(X, y, sample_weight=weights)
    text = model_text(model, X, y, sample_weight=weights)
    stored, known = numbers_in(text), model.model_.training_range
    assert len(model.support_) and not share_any(stored, values[values != 0])
    summaries = _summaries(values[:, model.support_], known.means, known.deviations)
    assert not share_any(stored, summaries)
    if normal_scores:
        assert len(json.loads(text)["feature_map"]["normal_scores"]["knots"][0]) <= 9


@pytest.mark.parametrize("n", [10, 14, 38, 45, 200])
def test_knots_are_means_of_blocks_of_at_least_five(n):
    X, y = study(n, 1)
    learnt, scores = NormalScores.learn(X.to_numpy(), y, np.ones(n), within_classes=False)
    values, scores = np.sort(X["g0"]), np.sort(scores[:, 0])
    for knot, score in zip(learnt.knots[0], learnt.scores[0], strict=True):
        size = next(m for m in range(5, len(values) + 1) if np.isclose(values[:m].mean(), knot))
        assert score == pytest.approx(scores[:size].mean())
        values, scores = values[size:], scores[size:]
    assert len(values) == 0 and learnt.knots.shape == (1, min(9, n // 5))
    new = np.linspace(-1, 30, 100)
    expected = np.interp(new, learnt.knots[0], learnt.scores[0])
    np.testing.assert_allclose(learnt(new[:, None])[:, 0], expected, atol=1e-12)


def test_the_zeros_of_a_count_keep_their_score():
    X = np.r_[np.zeros(30), np.arange(1, 21)][:, None]
    learnt, scores = NormalScores.learn(X, np.arange(50) % 2, np.ones(50), within_classes=False)
    assert learnt(X)[0] == scores[0] < learnt(X)[30]


def test_a_batch_of_one_sample_has_no_slopes_of_its_own(tmp_path):
    X, y = study()
    X["batch"] = ["lone", *"uuvv" * 10]
    model = mx.MSDA(0.1, adjust_for=["batch"]).fit(X, y)
    mx.save_model(model, tmp_path / "model.json", X, y)
    slopes = json.loads((tmp_path / "model.json").read_text())["feature_map"]["adjustment"][
        "slopes"
    ]
    assert np.abs(slopes[0]).max() < 1e-12 < np.abs(slopes[1]).max()
    assert mx.check_model(tmp_path, X, y)


def test_the_calibration_and_the_groups_are_kept_until_a_refit(tmp_path):
    X, y = study()
    model = mx.MSDA(0.1).fit(X, y)
    restore(model, replace(model.model_.calibrated(0.4), n_groups=20))
    (tmp_path / "model.json").write_text(text := model_text(model, X, y, {"samples": "/ward/3"}))
    loaded = mx.load_model(tmp_path)
    assert (loaded.calibration_, loaded.n_groups_) == (0.4, 20) and "ward" not in text
    assert mx.check_model(tmp_path, X, y)
    mx.save_model(loaded.fit(X, y), tmp_path / "refit", X, y)
    assert mx.check_model(tmp_path / "refit", X, y)


def test_an_edit_is_refused_and_reformatting_is_not(tmp_path):
    (X, y), path, data = study(), tmp_path / "model.json", tmp_path / "data.csv"
    sets = mx.GeneSetLasso({"z": ["g0", "g1"], "a": ["g2", "g3"]}, weights=[1, 3])
    document = json.loads(model_text(mx.MSDA(0.2, sets).fit(X, y), X, y))
    X.assign(kind=y).to_csv(data, index=False)
    path.write_bytes(json.dumps(document, indent=4, sort_keys=True).replace("\n", "\r\n").encode())
    assert mx.load_model(path).lam_ == 0.2 and mx.check_model(path, X, y).faults == ()
    for edit in ({"classes": [1, 0]}, {"version": 3}, {"rule": 0}, {"checksum": None}, {"a": 1}):
        path.write_text(json.dumps(document | edit))
        with pytest.raises(ValueError, match="edited"):
            mx.load_model(path)
        assert "edited" in mx.check_model(path, X, y).faults[0]
        for command in ("predict", "check"):
            result = CliRunner().invoke(main, [command, str(path), str(data), "--label", "kind"])
            assert result.exit_code == 1 and "edited" in result.stderr


def test_a_bomb_is_refused_in_little_memory_and_a_packed_model_opens(tmp_path, monkeypatch):
    X, y = study()
    path = tmp_path / "model.json.gz"
    path.write_bytes(gzip.compress(b"[" + b"[]," * 15_000_000 + b"0]"))
    tracemalloc.start()
    with pytest.raises(ValueError, match="past the limit. If it really is a model"):
        mx.load_model(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6
    path.write_bytes(gzip.compress(model_text(mx.MSDA(0.2).fit(X, y), X, y).encode()))
    assert mx.load_model(path).lam_ == 0.2
    monkeypatch.setattr(opening, "MODEL_LIMIT", opening.MODEL_LIMIT._replace(most_bytes=3000))
    with pytest.raises(ValueError, match="size limit"):
        mx.load_model(path)
