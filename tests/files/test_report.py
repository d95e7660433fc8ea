import csv
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import msdacvx as mx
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
    X, y = pd.DataFrame(X, columns=names), np.array(["<img src=x>", "+cmd"])[y]
    mx.write_results(mx.MSDA(0.001).fit(X, y), tmp_path, X, y)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<script" not in page and "<img src=x" not in page and "&lt;script&gt;" in page
    with (tmp_path / "selected_features.csv").open(encoding="utf-8") as file:
        written = {row["feature"] for row in csv.DictReader(file)}
    assert written == {names[0], "'=1+1", names[2], "'@x", "'-2+3", names[5]}


@pytest.mark.parametrize(
    "model, pictures, words",
    [
        (mx.AutoMSDA(nested=True, max_features=9), 4, "Expect an error of about"),
        (mx.MSDACV(), 4, "λ was chosen on the same folds"),
        (mx.MSDACV(penalty=mx.GroupMCP(), standardize=True, screen=20), 4, "stationary point"),
        (mx.MSDA(100), 3, "largest prior"),
        (mx.MSDA(2, GeneSets()), 2, "nothing was cross-validated"),
    ],
)
def test_the_report_is_self_contained(wide, tmp_path, model, pictures, words):
    mx.write_results(model.fit(*wide), tmp_path / "out", *wide)
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert re.findall(r'(?:src|href)="([^,"]*)', page) == ["data:image/png;base64"] * pictures
    assert words in page
