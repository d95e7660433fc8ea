"""The report's figures, each as a PNG in base64."""

import base64
import io
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from sklearn.metrics import auc, roc_curve

from msdacvx import plots
from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats
from msdacvx.api.solve import lambda_max, solve_path
from msdacvx.estimators.columns import feature_columns
from msdacvx.estimators.msda import preparation_of
from msdacvx.estimators.preparation import Samples
from msdacvx.files.evaluation import Evaluation
from msdacvx.penalties.binding import bind
from msdacvx.penalties.bound import BoundRowNorm
from msdacvx.plots import add_legend, short_name
from msdacvx.problem import Problem

_LEADING = 20  # Features in the heat map.
# No version stamp, so that reports are reproducible, and light compression, for speed.
_PNG_OPTIONS: dict[str, Any] = {"metadata": {"Software": None}, "pil_kwargs": {"compress_level": 3}}


def result_figures(
    evaluation: Evaluation | None, weights: Floats, selected: Samples
) -> dict[str, str]:
    """The figures for a paper. ``weights`` are those of the held-out samples."""
    figures = {}
    if evaluation is not None:
        height = max(2.8, 0.22 * len(evaluation.classes))
        if len(np.unique(evaluation.truth)) > 1:
            figures["roc"] = _png(partial(roc_curves, evaluation, weights), 2.8, height)
        figures["scores"] = _png(partial(held_out_scores, evaluation), 3.6, height)
    if n_rows := min(selected.X.shape[1], _LEADING):
        figures["heat"] = _png(partial(heat_map, selected), 5.5, max(1.0, 0.18 * n_rows))
    return figures


def solver_figures(model: Any, X: Any, y: Any, sample_weight: Any) -> dict[str, str]:
    problem, solution = model.training_problem(X, y, sample_weight=sample_weight), model.solution_
    if problem.feature_names is None and (covariates := preparation_of(model).covariates):
        # The table names features by their columns in X, and so must the plots.
        columns = feature_columns(covariates, model.n_features_in_)
        problem = replace(problem, feature_names=tuple(f"x{j}" for j in columns))

    def paths(ax: Any) -> None:
        path = model.path_ if hasattr(model, "path_") else _path_to(problem, model)
        plots.coefficient_paths(path, problem, ax=ax)
        ax.axvline(model.lam_, color="k", linestyle="--", linewidth=1)
        # Coefficients grow without bound near the floor, which would flatten all the rest.
        if 0 < (top := 10 * lengths(solution.theta).max()) < ax.get_ylim()[1]:
            ax.set_ylim(-0.03 * top, top)

    drawings: dict[str, Callable[..., Any]] = {}
    if hasattr(model, "path_"):
        drawings["cv"] = partial(plots.cv_curve, model)
    drawings["paths"] = paths
    if solution.penalty is not None and isinstance(bind(solution.penalty, problem), BoundRowNorm):
        drawings["kkt"] = partial(plots.kkt_margins, solution, problem)
    return {name: _png(draw, 3.4, 2.6, dpi=90) for name, draw in drawings.items()}


def roc_curves(evaluation: Evaluation, weights: Floats, ax: Any) -> None:
    """Each held-out class against the rest. Two classes share one curve."""
    present, lines, labels = np.unique(evaluation.truth), [], []
    for k in present[1:] if len(evaluation.classes) == 2 else present:
        scores = evaluation.probabilities[:, k]
        false, true, _ = roc_curve(evaluation.truth == k, scores, sample_weight=weights)
        lines += ax.plot(false, true, linestyle=("-", "--", ":")[k // 10 % 3])
        labels.append(f"{short_name(evaluation.classes[k])} ({auc(false, true):.2f})")
    ax.plot([0, 1], [0, 1], color="0.7", linestyle=":", zorder=0)
    ax.set(xlabel="1 − specificity", ylabel="sensitivity", xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
    add_legend(ax, lines, labels)
    ax.get_legend().set_title("class (AUC)", prop={"size": "small"})


def held_out_scores(evaluation: Evaluation, ax: Any) -> None:
    """The probability that each held-out sample was given for its own class."""
    truth, classes = evaluation.truth, evaluation.classes
    scores = evaluation.probabilities[np.arange(len(truth)), truth]
    heights = truth + np.random.default_rng(0).uniform(-0.28, 0.28, len(truth))
    right = evaluation.predicted == truth
    handles = [
        ax.scatter(scores[right], heights[right], 16, "tab:blue", alpha=0.6, linewidths=0),
        ax.scatter(scores[~right], heights[~right], 20, "tab:red", marker="x", linewidths=1),
    ]
    ax.hlines(np.arange(1, len(classes)) - 0.5, -1, 2, color="0.9", linewidth=0.8)
    ax.set_yticks(range(len(classes)), list(map(short_name, classes)), parse_math=False)
    ax.set(xlabel="probability given to the true class", xticks=[0, 0.5, 1])
    ax.set(xlim=(-0.04, 1.04), ylim=(len(classes) - 0.5, -0.5))
    add_legend(ax, handles, ["right", "wrong"])


def heat_map(selected: Samples, ax: Any) -> None:
    """The leading features' z-scores, with the samples in order of class."""
    values = selected.X[np.argsort(selected.codes, kind="stable"), :_LEADING].T
    spread = values.std(axis=1, keepdims=True)
    z = (values - values.mean(axis=1, keepdims=True)) / np.where(spread > 0, spread, 1)
    counts = np.bincount(selected.codes)
    ends = counts.cumsum()
    highest_class = (np.add.reduceat(z, ends - counts, axis=1) / counts).argmax(axis=1)
    rows = np.argsort(highest_class, kind="stable")
    image = ax.imshow(z[rows], "RdBu_r", vmin=-3, vmax=3, aspect="auto", interpolation="nearest")
    ax.vlines(ends[:-1] - 0.5, -0.5, len(rows) - 0.5, color="k", linewidth=1)
    assert selected.names is not None
    style = {"parse_math": False, "fontsize": "small"}
    ax.set_yticks(range(len(rows)), [short_name(selected.names[j]) for j in rows], **style)
    labels = list(map(short_name, selected.classes))
    is_crowded = max(map(len, labels)) > 70 * counts.min() / ends[-1]  # 70 letters fill the width.
    ax.set_xticks(ends - (counts + 1) / 2, labels, rotation=90 * is_crowded, **style)
    ax.tick_params(length=0)
    bar = ax.inset_axes((1.02, 0, 0.025, 1))
    ax.figure.colorbar(image, cax=bar, ticks=[-3, 0, 3], label="z-score")


def _png(draw: Callable[..., Any], width: float, height: float, dpi: int = 120) -> str:
    """Draw on axes of the given size in inches, and grow the figure to hold their labels.

    Measuring the labels once takes less time than matplotlib's layout engines do.
    """
    figure, stream = Figure(figsize=(width, height), dpi=dpi), io.BytesIO()
    ax = figure.add_axes((0, 0, 1, 1))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # Names in scripts that the font lacks.
        draw(ax=ax)
        extent = ax.get_tightbbox()
        assert extent is not None
        box = extent.transformed(figure.dpi_scale_trans.inverted()).padded(0.08)
        figure.set_size_inches(box.width, box.height)
        left, bottom = -box.x0 / box.width, -box.y0 / box.height
        ax.set_position((left, bottom, width / box.width, height / box.height))
        figure.savefig(stream, format="png", dpi=dpi, **_PNG_OPTIONS)
    return base64.b64encode(stream.getvalue()).decode()


def _path_to(problem: Problem, model: Any) -> Any:
    """Solve the path down to a model's λ, since a model fitted at one λ has none to plot."""
    top, lam = lambda_max(problem, model.solution_.penalty), model.lam_
    top = max(top if top < np.inf else 10 * lam, lam)
    lambdas = np.geomspace(top, lam, 40) if lam > 0 else np.linspace(top, 0, 40)
    return solve_path(problem, lambdas, penalty=model.solution_.penalty)
