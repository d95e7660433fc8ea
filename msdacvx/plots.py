"""Pictures. Each function draws on ``ax``, or on a new figure, and returns the axes."""

from typing import Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.rows import SparseRows, lengths
from msdacvx.estimators.tuned import loss_name
from msdacvx.penalties.binding import bind
from msdacvx.problem import Problem
from msdacvx.solvers.floor import bracket_floor
from msdacvx.solvers.path.presolve import presolve
from msdacvx.solvers.path.solution import Path, Solution
from msdacvx.theory.conditions import C0Check

__all__ = ["c0_margins", "coefficient_paths", "cv_curve", "fisher_scatter", "kkt_margins"]

_MARKERS = "os^Dv<>Ph*"


def coefficient_paths(path: Path, problem: Problem, *, ax: Any = None) -> Any:
    """Draw ‖θ_j‖ against λ, with the region below the floor shaded and the six largest rows named.

    Parameters
    ----------
    path : Path
        From `solve_path`, or an `MSDACV`'s ``path_``.
    problem : Problem
        The one that was solved; for a classifier, its ``training_problem(X, y)``.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Raises
    ------
    ValueError
        If the path is empty, or the problem has another shape.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1, 0], [0, 1]], delta=[4.0, 2.0])
    >>> ax = mx.plots.coefficient_paths(mx.solve_path(problem, [4, 2, 1]), problem)
    >>> ax.lines[0].get_ydata().round(4)
    array([0., 2., 3.])
    >>> plt.close(ax.figure)
    """
    validate.instance(path, Path, "path", "a Path: what solve_path returns, or an MSDACV's path_")
    _require_problem(problem, path.n_features, path.points.thetas.shape[2])
    if len(path) == 0:
        raise ValueError("The path has no solutions to draw.")
    ax, result = _axes(ax), path.points
    sizes = lengths(result.thetas)
    order = np.argsort(-sizes[-1], kind="stable")
    if len(order) > 6:
        ax.plot(result.lambdas, sizes[:, order[6:]], color="0.7", linewidth=0.6)
    lines = [ax.plot(result.lambdas, sizes[:, j])[0] for j in order[:6]]
    labels = [_name(problem.feature_names, result.features[j]) for j in order[:6]]
    _lambda_axis(ax, result.lambdas)
    guess = problem.gradient(result.features, result.thetas[-1])
    floor = bracket_floor(presolve(bind(path.penalty, problem)), 0.01, guess).lower
    if floor > 0:
        left = min(ax.get_xlim()[0], floor / 1.08)
        lines.append(ax.axvspan(left, floor, color="tab:red", alpha=0.15, linewidth=0))
        labels.append("no solution")
        ax.set_xlim(left=left)
    ax.set(ylabel="‖θ_j‖")
    add_legend(ax, lines, labels)
    return ax


def cv_curve(model: Any, *, ax: Any = None) -> Any:
    """Draw the loss that chose λ against λ, with one standard error and the chosen λ.

    Parameters
    ----------
    model : MSDACV or AutoMSDA
        Fitted.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Raises
    ------
    ValueError
        If the model was not cross-validated.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import msdacvx as mx
    >>> X, y = [[0], [1], [2], [1], [5], [6], [7], [6]], list("aaaabbbb")
    >>> ax = mx.plots.cv_curve(mx.MSDACV(cv=4, lambdas=[6.0, 3.0]).fit(X, y))
    >>> ax.get_legend().get_texts()[1].get_text()
    'chosen λ = 3'
    >>> plt.close(ax.figure)
    """
    if not hasattr(model, "cv_mean_"):
        raise ValueError("model must be a fitted MSDACV, such as MSDACV().fit(X, y).")
    ax, lambdas, known = _axes(ax), model.path_.lambdas, np.isfinite(model.cv_mean_)
    name = loss_name(model)
    mean, error = model.cv_mean_[known], model.cv_se_[known]
    if name != "error":
        mean, error = model.cv_loss_mean_[known], model.cv_loss_se_[known]
    if name.endswith("error"):
        mean, error, name = 100 * mean, 100 * error, f"{name}, %"
    handles = [
        ax.errorbar(lambdas[known], mean, error, fmt=".", ecolor="0.75", elinewidth=0.8),
        ax.axvline(model.lam_, color="k", linestyle="--", linewidth=1),
    ]
    labels = ["mean ± standard error", f"chosen λ = {model.lam_:.3g}"]
    if not known.all():
        edge = lambdas[known].min() if known.any() else lambdas[0]
        handles.append(ax.axvspan(lambdas[-1], edge, color="0.92", linewidth=0, zorder=0))
        labels.append("too near a fold's floor")
    _lambda_axis(ax, lambdas)
    ax.set(ylabel=f"cross-validated {name}")
    add_legend(ax, handles, labels)
    return ax


def fisher_scatter(model: Any, X: Any, y: Any, *, ax: Any = None) -> Any:
    """Draw samples along the first two Fisher directions; with only one, a row for each class.

    Parameters
    ----------
    model : classifier
        Fitted, with a ``transform``.
    X : array, DataFrame or sparse matrix of shape (n, p)
        One row for each sample.
    y : array of shape (n,)
        The labels to mark them by.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Raises
    ------
    ValueError
        If the model is not a fitted classifier, or X and y differ in length.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import msdacvx as mx
    >>> X, y = [[0, 1], [1, 0], [0, 0], [5, 1], [6, 0], [5, 0]], list("aaabbb")
    >>> ax = mx.plots.fisher_scatter(mx.MSDA(lam=3.0).fit(X, y), X, y)
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['a', 'b']
    >>> plt.close(ax.figure)
    """
    if isinstance(model, type) or not hasattr(model, "transform"):
        raise ValueError("model must be a fitted classifier, such as MSDA().fit(X, y).")
    points, y = np.asarray(model.transform(X)), np.ravel(y)
    if len(y) != len(points):
        raise ValueError(f"y must have one label for each of the {len(points)} rows of X.")
    ax, classes = _axes(ax), np.unique(y)
    flat = points.shape[1] < 2 or not points[:, 1].any()
    jitter, handles = np.random.default_rng(0).uniform(-0.2, 0.2, len(y)), []
    for k, label in enumerate(classes):
        heights = k + jitter if flat else points[:, 1]
        marker = _MARKERS[(k + k // 10) % len(_MARKERS)]
        own = y == label
        handles.append(ax.scatter(points[own, 0], heights[own], 18, marker=marker, alpha=0.8))
    ax.set(xlabel="first Fisher direction", ylabel="" if flat else "second Fisher direction")
    if flat:
        ax.set_yticks(range(len(classes)), list(map(short_name, classes)), parse_math=False)
    else:
        add_legend(ax, handles, list(map(short_name, classes)))
    return ax


def kkt_margins(solution: Solution, problem: Problem, *, ax: Any = None) -> Any:
    """Draw how far each feature is from entering, as a share of λw_j. Selected features are at 0.

    Parameters
    ----------
    solution : Solution
        Of MSDA, with a built-in penalty.
    problem : Problem
        The one that was solved; for a classifier, its ``training_problem(X, y)``.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Raises
    ------
    ValueError
        If the solution is of another kind, or the problem has another shape.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import msdacvx as mx
    >>> problem = mx.Problem.from_moments(sigma=[[1, 0], [0, 1]], delta=[4.0, 2.0])
    >>> ax = mx.plots.kkt_margins(mx.solve(problem, lam=2.5), problem)
    >>> ax.collections[0].get_offsets().round(4).tolist()  # Feature 1 has the margin 1 − 2/2.5.
    [[1.0, 0.2]]
    >>> plt.close(ax.figure)
    """
    validate.instance(solution, Solution, "solution", validate.A_SOLUTION)
    theta, support, penalty = solution.theta, solution.support, solution.penalty
    _require_problem(problem, *theta.shape)
    gradient = problem.gradient(support, theta[support])
    if penalty is None or not (bound := bind(penalty, problem)).is_row_norm:
        raise ValueError("KKT margins by feature need an MSDA solution with a built-in penalty.")
    sizes = bound.norm.dual(gradient - bound.ridge * theta)
    thresholds = bound.weights_at(SparseRows.of(theta), solution.lam)
    shown = np.isfinite(thresholds) & ((problem.factor.variances > 0) | problem.delta.any(axis=1))
    thresholds = solution.lam * np.where(shown, thresholds, 0)
    penalised = thresholds > 1e-4 * solution.lam
    margins = 1 - np.divide(sizes, thresholds, out=np.ones(len(theta)), where=penalised)
    ax, others = _axes(ax), np.setdiff1d(np.flatnonzero(shown), support)
    handles = [
        ax.scatter(others, margins[others], 4 if len(others) > 500 else 12, "0.6", linewidths=0),
        ax.scatter(support, margins[support], 14, "tab:blue", zorder=3),
    ]
    ax.axhline(0, color="k", linewidth=0.8)
    ax.set(xlabel="feature number", ylabel="KKT margin", ylim=(min(margins.min(), 0) - 0.04, 1.04))
    add_legend(ax, handles, ["left out", "selected"])
    return ax


def c0_margins(check: C0Check, *, feature_names: Any = None, ax: Any = None) -> Any:
    """Draw the 15 smallest margins of condition (C0), which needs them all above 0.

    Parameters
    ----------
    check : C0Check
        From `theory.check_c0`.
    feature_names : sequence of p str, optional
        By default x0, x1 and so on.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Raises
    ------
    ValueError
        If ``check`` is not such a result, or a feature to be drawn has no name.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import msdacvx as mx
    >>> population = mx.theory.Population.from_coefficients([[0, 0], [2, 0]], [[1, 0.5], [0.5, 1]])
    >>> ax = mx.plots.c0_margins(mx.theory.check_c0(population))
    >>> [float(bar.get_width()) for bar in ax.patches]
    [0.5]
    >>> plt.close(ax.figure)
    """
    validate.instance(check, C0Check, "check", "what theory.check_c0(population) returns")
    if np.isnan(check.kappa):
        raise ValueError(f"This check has no margin for each feature. {check.reason}")
    if feature_names is not None and np.size(feature_names) <= check.features[:15].max(initial=-1):
        raise ValueError("feature_names must be a list with a name for each feature.")
    ax, margins = _axes(ax), 1 - check.values[:15]
    infinite = np.isinf(margins)  # An unpenalised feature's bar is cut short, and labelled.
    widths = np.where(infinite, 1.2 * margins[~infinite].min(initial=-1), margins)
    bars = ax.barh(range(len(margins)), widths, color=np.where(margins > 0, "tab:blue", "tab:red"))
    ax.bar_label(bars, np.where(infinite, "−∞", ""), label_type="center", color="w")
    names = [_name(feature_names, j) for j in check.features[:15]]
    ax.set_yticks(range(len(names)), names, parse_math=False, fontsize="small")
    ax.axvline(0, color="k", linewidth=0.8)
    ax.set(xlabel=f"(C0) margin; κ = {check.kappa:.3f}", ylim=(max(len(names), 1) - 0.4, -0.6))
    return ax


def _require_problem(problem: Problem, *shape: int) -> None:
    validate.instance(problem, Problem, "problem", validate.A_PROBLEM)
    if problem.delta.shape != shape:
        raise ValueError(
            f"Pass the problem that was solved: θ has shape {shape}, unlike {problem}."
        )


def _axes(ax: Any) -> Any:
    if ax is not None:
        from matplotlib.axes import Axes

        validate.instance(ax, Axes, "ax", "one matplotlib Axes, or None")
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def _lambda_axis(ax: Any, lambdas: Any) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    ax.set(xlabel="λ")
    if lambdas[0] > 4 * lambdas[-1] > 0:
        ax.set_xscale("log")
        ticks_per_decade = (1, 2, 5) if lambdas[0] < 200 * lambdas[-1] else (1,)
        ax.xaxis.set_major_locator(LogLocator(subs=ticks_per_decade))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(NullFormatter())


def short_name(name: Any) -> str:
    text = " ".join(str(name).split())
    return text if len(text) <= 24 else f"{text[:23]}…"


def _name(names: Any, feature: int) -> str:
    return f"x{feature}" if names is None else short_name(names[feature])


def add_legend(ax: Any, handles: list[Any], labels: list[str]) -> None:
    """Add a legend beside the axes, where it covers no data, with the labels shown literally.

    matplotlib hides a label that starts with _ and reads $ as mathematics, so the texts are set
    after the legend is made.
    """
    if handles:
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        legend = ax.legend(handles, ["x"] * len(labels), fontsize="small", **beside)
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set(text=label, parse_math=False)
