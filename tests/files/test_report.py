import csv
import io
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import msdacvx as mx
from msdacvx.files import report, report_figures
from msdacvx.files.evaluation import evaluate
from tests.helpers import make_data
from tests.user_penalties import GeneSets


def axes():
    return Figure().subplots()


def test_pictures_show_the_fit(wide):
    model, problem = mx.MSDACV().fit(*wide), mx.Problem.from_data(*wide)
    ax = axes()
    assert mx.plots.coefficient_paths(model.path_, problem, ax=ax) is ax
    shaded = ax.patches[0]
    assert shaded.get_x() + shaded.get_width() == pytest.approx(
        mx.lambda_floor(problem).lower, rel=0.01
    )
    assert list(mx.plots.cv_curve(model, ax=axes()).lines[-1].get_xdata()) == [model.lam_] * 2
    points = mx.plots.fisher_scatter(model, *wide, ax=axes()).collections[1].get_offsets()
    np.testing.assert_allclose(points, model.transform(wide[0][wide[1] == 1]))
    left_out, selected = mx.plots.kkt_margins(model.solution_, problem, ax=axes()).collections
    assert left_out.get_offsets()[:, 1].min() > 1e-6 > np.abs(selected.get_offsets()[:, 1]).max()
    bars = mx.plots.c0_margins(mx.theory.check_c0(mx.theory.paper_model(6)), ax=axes()).patches
    assert bars[0].get_width() == pytest.approx(0.2)


def test_users_text_stays_text(tmp_path):
    X, y = make_data(40, 6, 2)
    names = ["<script>alert(1)</script>", "=1+1", r"$\bad{$", "@x", "-2+3", "基因"]
    X, y = pd.DataFrame(X, ["=A1"] * 40, names), np.array(["<img src=x>", "+cmd"])[y]
    mx.write_results(mx.MSDA(0.001).fit(X, y), tmp_path, X, y, groups=names[:4] * 10)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<script" not in page and "<img src=x" not in page and "&lt;script&gt;" in page
    with (tmp_path / "selected_features.csv").open(encoding="utf-8") as file:
        written = {row["feature"] for row in csv.DictReader(file)}
    assert written == {names[0], "'=1+1", names[2], "'@x", "'-2+3", names[5]}
    held_out = pd.read_csv(tmp_path / "held_out_predictions.csv")
    assert set(held_out["sample"]) == {"'=A1"} and "'+cmd" in set(held_out["predicted"])


@pytest.mark.parametrize(
    "model, pictures, words",
    [
        (mx.AutoMSDA(cv=2, max_features=9), 6, "estimated by nested cross-validation"),
        (mx.MSDACV(cv=2), 6, "λ was chosen on the same folds"),
        (
            mx.MSDACV(penalty=mx.GroupMCP(), standardize=True, screen=20, cv=2),
            6,
            "stationary point",
        ),
        (mx.MSDA(100), 4, "largest prior"),
        (mx.MSDA(2, GeneSets()), 4, "λ was given"),
    ],
)
def test_the_report_is_self_contained(wide, tmp_path, model, pictures, words):
    mx.write_results(model.fit(*wide), tmp_path / "out", *wide)
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert re.findall(r'(?:src|href)="([^,"]*)', page) == ["data:image/png;base64"] * pictures
    assert words in page


@pytest.fixture
def files(monkeypatch):
    """Fit, and make the results without drawing their figures."""
    monkeypatch.setattr(report_figures, "_png", lambda *_, **__: "")

    def make(model, X, y, **options):
        texts = report.result_files(model.fit(X, y), X, y, None, **options)
        names = "selected_features.csv", "held_out_predictions.csv"
        tables = [pd.read_csv(io.StringIO(texts[name]), index_col=0) for name in names]
        return " ".join(texts["report.html"].split()), *tables

    return make


def test_noise_is_not_presented_as_a_finding(files):
    X, y = np.random.default_rng(0).normal(size=(30, 60)), np.repeat(["a", "b"], 15)
    page, features, _ = files(mx.MSDA(height=0.3), X, y)
    assert len(features) and "no better than chance" in page.split('class="verdict')[1]
    assert "is no finding" in page and "largest coefficients" not in page


def test_the_tables_agree_with_the_data_and_the_stated_error(files):
    y = np.array(["a"] * 14 + ["b"] * 14 + ["rare"])
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(29, 4))).add_prefix("g")
    X = X.assign(g2=X.g2 + 2 * (y == "b")).rename(index="s{}".format)
    page, features, held_out = files(mx.MSDA(0.01), X, y)
    means = X.groupby(y).mean().T.loc[features.index]
    np.testing.assert_allclose(features.filter(like="mean "), means)
    assert features["higher_in"].tolist() == means.idxmax(axis=1).tolist()
    assert held_out.index.tolist() == X.index[:28].tolist() and "s28 (class rare)" in page
    wrong = (held_out["class"] != held_out["predicted"]).sum()
    assert f"{wrong} were misclassified: <strong>an error of {wrong / 28:.1%}" in page


def test_a_batch_is_shown_and_adjusted_for(files):
    y, in_late = np.repeat(["a", "b"], 20), np.repeat([0, 1, 0, 1], [16, 4, 4, 16])
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 4))).add_prefix("g")
    X["g2"] += 4 * (y == "a") + 20 * in_late  # Unadjusted, the batch makes it higher in b.
    X.insert(0, "batch", np.array(["early", "late"])[in_late])
    page, features, _ = files(mx.MSDA(0.01, adjust_for=["batch"]), X, y, p_values=True)
    assert "<th>early</th><td>16</td><td>4</td>" in page and "right for 80.0%" in page
    assert features.loc["g2", "higher_in"] == "a" and features["q_value"].idxmin() == "g2"


def test_the_roc_curve_has_the_area_that_its_legend_states_and_does_not_cover():
    X, y = make_data(30, 4, 2)
    evaluation, ax = evaluate(mx.MSDA(0.01).fit(X, y), X, y), axes()
    report_figures.roc_curves(evaluation, np.ones(30), ax)
    scores, legend = evaluation.probabilities[:, 1], ax.get_legend()
    area = np.mean(scores[y == 1, None] > scores[y == 0])
    assert legend.get_texts()[0].get_text() == f"1 ({area:.2f})"
    assert not legend.get_window_extent().overlaps(ax.bbox)


def test_the_report_lists_discoveries_that_were_not_selected_and_each_batch_once():
    y, site = np.arange(80) % 2, np.arange(80) // 40
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 6))).add_prefix("g")
    X[["g1", "g4"]] += np.outer(y, [3, 2])
    X.insert(0, "site", site.astype(str))
    model = mx.MSDA(height=0.95, adjust_for=["site"]).fit(X, y)
    page = report.result_files(model, X, y, None, p_values=True, groups=site)["report.html"]
    assert model.selected_features_.tolist() == ["g1"]
    assert "<p>g4" in page.partition("Not selected, but")[2]
    assert page.count("up with the classes</h2>") == 1
