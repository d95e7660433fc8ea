import csv
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import msdacvx as mx
from msdacvx.evaluation.nested import auc, evaluate
from msdacvx.report import figures as report_figures
from msdacvx.report import page as report
from msdacvx.report import tables as report_tables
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
        (mx.AutoMSDA(cv=2, max_features=9), 4, "estimated by nested cross-validation"),
        (mx.MSDACV(cv=2), 4, "its low points are optimistic"),
        (mx.MSDA(penalty=mx.GroupMCP(), standardize=True, screen=20), 3, "stationary point"),
        (mx.MSDA(100), 2, "largest prior"),
        (mx.MSDA(2, GeneSets()), 3, "λ was not tuned again"),
    ],
)
def test_the_report_is_self_contained(wide, tmp_path, model, pictures, words):
    mx.write_results(model.fit(*wide), tmp_path / "out", *wide)
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert re.findall(r'(?:src|href)="([^,"]*)', page) == ["data:image/png;base64"] * pictures
    assert words in page


@pytest.fixture
def files(monkeypatch, tmp_path):
    """Fit, and make the results without drawing their figures."""
    monkeypatch.setattr(report_figures, "_png", lambda *_, **__: "")

    def make(model, X, y, **options):
        mx.write_results(model.fit(X, y), tmp_path, X, y, overwrite=True, **options)
        names = "selected_features.csv", "held_out_predictions.csv"
        tables = [pd.read_csv(tmp_path / name, index_col=0) for name in names]
        return " ".join((tmp_path / "report.html").read_text("utf-8").split()), *tables

    return make


def test_noise_is_not_presented_as_a_finding(files):
    X, y = np.random.default_rng(0).normal(size=(30, 60)), np.repeat(["a", "b"], 15)
    page, features, _ = files(mx.MSDA(height=0.3), X, y)
    assert len(features) and "no better than chance" in page.split('class="verdict')[1]
    assert "is no finding" in page and "strongest are" not in page


def test_the_tables_agree_with_the_data_and_the_stated_error(files):
    y = np.array(["a"] * 14 + ["b"] * 14 + ["rare"])
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(29, 4))).add_prefix("g")
    X = X.assign(g2=X.g2 + 2 * (y == "b") + 9 * (y == "rare")).rename(index="s{}".format)
    page, features, held_out = files(mx.MSDA(0.01), X, y)
    means = X.groupby(y).mean().T.loc[features.index]
    np.testing.assert_allclose(features.filter(like="mean "), means, rtol=1e-5)
    assert features["higher_in"].tolist() == means[["a", "b"]].idxmax(axis=1).tolist()
    assert held_out.index.tolist() == X.index[:28].tolist() and "never held out</td>" in page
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
    report_figures.roc_curves(evaluation, ax)
    scores, legend = evaluation.probabilities[:, 1], ax.get_legend()
    area = np.mean(scores[y == 1, None] > scores[y == 0])
    assert legend.get_texts()[0].get_text() == f"1 ({area:.2f})"
    assert not legend.get_window_extent().overlaps(ax.bbox)


def test_the_report_lists_discoveries_that_were_not_selected_and_each_batch_once(files):
    y, site = np.arange(80) % 2, np.arange(80) // 40
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 6))).add_prefix("g")
    X[["g1", "g4"]] += np.outer(y, [3, 2])
    X.insert(0, "site", site.astype(str))
    model = mx.MSDA(height=0.95, adjust_for=["site"])
    page = files(model, X, y, p_values=True)[0]
    assert model.selected_features_.tolist() == ["g1"]
    assert "<p>g4" in page.partition("Not selected, but")[2]
    page = files(model, X, y, groups=site)[0]
    assert page.count("up with the classes</h2>") == 1


@pytest.mark.parametrize("kind", ["raw", "transformed", "logged", "centred", "batch", "shares"])
def test_a_fold_change_is_the_true_ratio_or_is_absent(files, kind):
    y, late = np.repeat(["a", "b", "c"], 20), np.tile(np.arange(20), 3) < np.repeat([16, 10, 4], 20)
    logs = pd.DataFrame(np.random.default_rng(0).normal(10, 0.05, (60, 4)), columns=list("uvwx"))
    logs["v"] += np.repeat([0, 1, 3], 20)
    logs["w"] += 10 * (kind == "shares")  # So that v is a small part of the total.
    raw = 2**logs
    X, settings = {
        "raw": (raw, {}),
        "transformed": (raw, {"log_transform": "log2"}),
        "logged": (logs.assign(age=np.arange(60) % 20 + 60.5), {}),
        "centred": (logs - 10, {}),
        "batch": (raw.mul(10.0**late, axis=0).assign(run=late * 1), {"adjust_for": ["run"]}),
        "shares": (raw.div(raw.sum(axis=1), axis=0), {}),
    }[kind]
    row = files(mx.MSDA(0.01, standardize=True, **settings), X, y)[1].loc["v"]
    assert (row["higher_in"], row["lower_in"]) == ("c", "a")
    if kind in ("logged", "centred"):
        assert np.isnan(row["fold_change"]) and row["difference"] == pytest.approx(3, rel=0.05)
    else:
        assert row["fold_change"] == pytest.approx(8, rel=0.05)


def test_a_class_without_counts_gives_no_ratio(files):
    X, y = np.random.default_rng(0).poisson(20, (20, 3)), np.arange(20) % 2
    X[y == 0, 1] = 0
    row = files(mx.MSDA(0.01), X, y)[1].loc["x1"]
    assert row["higher_in"] == 1 and np.isnan(row["fold_change"])


@pytest.mark.parametrize("settings", [{}, {"standardize": True}, {"normal_scores": True}])
def test_strength_does_not_depend_on_units(settings):
    y = np.arange(300) % 2
    X = np.random.default_rng(0).normal(size=(300, 3)) + np.outer(y, [0.4, 2, 1])
    for units in ([1, 1, 1], [0.01, 100, 1]):
        model = mx.MSDA(1e-5, **settings).fit(X * units, y)
        assert report_tables.by_strength(model.model_).tolist() == [1, 2, 0]


def test_specificity_and_six_digits_with_names_left_whole(files):
    X, y = make_data(45, 4, 3)
    names = 1234567.5 + np.arange(45)
    page, features, held_out = files(mx.MSDA(0.5), pd.DataFrame(X / 3, names), y)
    for k in range(3):
        specificity = (held_out["predicted"][held_out["class"] != k] != k).mean()
        assert f"</small></td><td>{specificity:.1%} <small>" in page
    assert held_out.index.tolist() == names.tolist()
    numbers = np.append(features["norm"], held_out["probability 0"])
    np.testing.assert_allclose(numbers, [float(f"{x:.6g}") for x in numbers], rtol=1e-12)


def test_the_interval_of_the_auc_has_width_at_one_and_counts_a_group_once():
    is_case, scores = np.arange(20) >= 10, np.arange(20.0)
    area, (low, high) = auc(is_case, scores, np.ones(20), np.arange(20))
    assert area == high == 1 and 0.6 < low < 0.9
    copies = np.arange(20).repeat(3)
    assert auc(is_case[copies], scores[copies], np.ones(60), copies)[1] == pytest.approx((low, 1))
    assert auc(is_case, -scores, np.ones(20), np.arange(20))[1] == pytest.approx((0, 1 - low))


def test_the_page_says_how_to_repeat_it_and_keeps_only_the_notes_that_matter(files):
    X, y = make_data(30, 4, 2)
    provenance = {"command": "msdacvx fit '<b>.csv'", "input": "<b>.csv", "seed": 731}
    notes = "30 samples.\n2 classes.\nGenes are in rows.\nDropped samples with no label: <b>."
    model = mx.MSDA(0.1).fit(X, y)
    options = {"evaluation": evaluate(model, X, y), "provenance": provenance}
    page = " ".join(report.result_files(model, X, y, None, notes, **options)["report.html"].split())
    for words in (mx.__version__, "msdacvx fit &#39;&lt;b&gt;", "<dd>731<", "doi:", "<li>Dropped"):
        assert words in page
    assert "<b>" not in page and "in rows" not in page
    page = files(mx.AutoMSDA(cv=2, random_state=5), X, y)[0]
    assert "AutoMSDA(cv=2, random_state=5)" in page and "Gaynanova" in page


def test_forgotten_groups_and_a_used_folder_are_refused_before_any_refit(tmp_path, monkeypatch):
    X, y = make_data(30, 4, 2)
    model = mx.MSDACV(cv=2, n_lambdas=3).fit(X, y, groups=np.arange(30) // 3)
    monkeypatch.setattr(report, "evaluate", None)
    with pytest.raises(ValueError, match="fitted with 10 groups"):
        mx.write_results(model, tmp_path, X, y)
    (tmp_path / "report.html").touch()
    with pytest.raises(FileExistsError):
        mx.write_results(model, tmp_path, X, y, groups=np.arange(30) // 3)


def test_one_mistake_is_singular_and_independence_is_stated(files):
    X, y = np.r_[0:10, 100:109, 5.5][:, None], np.repeat(["a", "b"], 10)
    page = files(mx.MSDA(0.01), X, y)[0]
    assert "1 was misclassified" in page and "taken to be independent" in page
    assert "taken to be independent" not in files(mx.MSDA(0.01), X, y, groups=np.arange(20) // 2)[0]
