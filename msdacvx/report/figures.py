"""The report's figures, each as a PNG in base64."""

import base64
import io
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.metrics import auc, roc_curve

from msdacvx.estimators.msda import MSDAClassifier
from msdacvx.evaluation.nested import Evaluation
from msdacvx.model.columns import Samples
from msdacvx.plots import add_legend, short_name

_LEADING = 20  # Features in the heat map.


def result_figures(
    model: MSDAClassifier, evaluation: Evaluation | None, selected: Samples, higher_in: pd.Series
) -> dict[str, str]:
    """The figures for a paper."""
    figures = {}
    if evaluation is not None:
        height = max(2.8, 0.22 * len(evaluation.classes))
        if len(np.unique(evaluation.truth)) > 1:
            figures["roc"] = _png(partial(roc_curves, evaluation), 2.8, height)
        figures["scores"] = _png(partial(held_out_scores, evaluation), 3.6, height)
    if np.isfinite(getattr(model, "cv_mean_", np.inf)).any():
        figures["sizes"] = _png(partial(error_by_size, model, evaluation), 4.2, 2.4)
    if n_rows := min(selected.X.shape[1], _LEADING):
        figures["heat"] = _png(partial(heat_map, selected, higher_in), 5.5, max(1.0, 0.18 * n_rows))
    return figures


def error_by_size(model: MSDAClassifier, evaluation: Evaluation | None, ax: Any) -> None:
    """The tuning folds' error along the path, beside the held-out error of the chosen size."""
    known, chosen = np.isfinite(model.cv_mean_), len(model.support_)
    sizes = model.path_.points.thetas.any(axis=2).sum(axis=1)[known]
    handles = ax.plot(sizes, 100 * model.cv_mean_[known], ".-", color="0.55", linewidth=1)
    handles.append(ax.axvline(chosen, color="k", linestyle="--", linewidth=0.8))
    labels = ["tuning folds (optimistic)", f"chosen: {chosen:,}"]
    if evaluation is not None:
        error, (low, high) = 100 * evaluation.error, 100 * np.array(evaluation.error_interval)
        bar = [[error - low], [high - error]]
        handles.append(ax.errorbar(chosen, error, bar, fmt="o", capsize=4, clip_on=False, zorder=3))
        labels.append("held out, with 95% interval")
    ax.set_xscale("symlog", linthresh=1, linscale=0.3)
    left, right = 0.8 * min(sizes.min(), chosen), 1.25 * max(sizes.max(), chosen, 1)
    ticks = np.append(0, np.outer(10 ** np.arange(7), [1, 2, 5] if right < 700 else [1, 3]))
    ax.set_xticks(ticks, map(str, ticks))
    ax.set(xlabel="number of features", ylabel="error, %", xlim=(left, right), ylim=(0, None))
    add_legend(ax, handles, labels)


def roc_curves(evaluation: Evaluation, ax: Any) -> None:
    """Each held-out class against the rest. Two classes share one curve."""
    present, lines, labels = np.unique(evaluation.truth), [], []
    for k in present[1:] if len(evaluation.classes) == 2 else present:
        scores = evaluation.probabilities[:, k]
        false, true, _ = roc_curve(evaluation.truth == k, scores, sample_weight=evaluation.weights)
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


def heat_map(selected: Samples, higher_in: pd.Series, ax: Any) -> None:
    """The leading features' z-scores. Samples go by class, and features by where they are high."""
    values = selected.X[np.argsort(selected.codes, kind="stable"), :_LEADING].T
    spread = values.std(axis=1, keepdims=True)
    z = (values - values.mean(axis=1, keepdims=True)) / np.where(spread > 0, spread, 1)
    counts = np.bincount(selected.codes)
    ends = counts.cumsum()
    rows = np.argsort(pd.factorize(higher_in[:_LEADING], sort=True)[0], kind="stable")
    image = ax.imshow(z[rows], "RdBu_r", vmin=-3, vmax=3, aspect="auto", interpolation="nearest")
    ax.vlines(ends[:-1] - 0.5, -0.5, len(rows) - 0.5, color="k", linewidth=1)
    assert selected.columns.names is not None
    style = {"parse_math": False, "fontsize": "small"}
    ax.set_yticks(range(len(rows)), [short_name(selected.columns.names[j]) for j in rows], **style)
    labels = list(map(short_name, selected.classes))
    is_crowded = max(map(len, labels)) > 70 * counts.min() / ends[-1]  # 70 letters fill the width.
    ax.set_xticks(ends - (counts + 1) / 2, labels, rotation=90 if is_crowded else 0, **style)
    ax.tick_params(length=0)
    bar = ax.inset_axes((1.02, 0, 0.025, 1))
    ax.figure.colorbar(image, cax=bar, ticks=[-3, 0, 3], label="z-score")


def _png(draw: Callable[..., Any], width: float, height: float) -> str:
    """Draw on axes of the given size in inches. The picture grows to hold their labels."""
    figure, stream = Figure(figsize=(width, height)), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # Names in scripts that the font lacks.
        draw(ax=figure.add_axes((0, 0, 1, 1)))
        figure.savefig(stream, format="png", dpi=120, bbox_inches="tight")
    return base64.b64encode(stream.getvalue()).decode()
