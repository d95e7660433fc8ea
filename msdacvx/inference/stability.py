"""Complementary pairs stability selection (Shah and Samworth, 2013).

A feature is kept if the penalty selects it on enough random halves of the samples. Each half may
select at most q of the p features. The threshold then comes from their Theorem 2, which bounds the
expected number kept among the features whose chance of selection is at most q/p.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from msdacvx import penalties
from msdacvx._utils import validation as validate
from msdacvx._utils.errors import UnboundedError, map_in_parallel, warn
from msdacvx._utils.types import Indices
from msdacvx.estimators.msda import penalty_on_rows
from msdacvx.inference.halves import Table, stratified_halves
from msdacvx.model.columns import Columns, Samples
from msdacvx.model.preprocessor import Preprocessor
from msdacvx.optimize.solve import lambda_max, solve, solve_path
from msdacvx.penalties import Penalty
from msdacvx.penalties.base import split_ridge
from msdacvx.problem import Problem

_PAIRS = 50  # Shah and Samworth's B. With many more, their assumption is less plausible.
_HALVES = 2 * _PAIRS
_AIM = 0.75  # q is the largest that allows this threshold.
_STEP = 0.9  # A path that passes q features in one jump is read at this share of its last λ.
# These see a row of θ only through its length, so they give no meaning to a column.
_OF_ROW_LENGTHS = (
    penalties.AdaptiveGroupLasso,
    penalties.GeneSetLasso,
    penalties.GroupElasticNet,
    penalties.GroupLasso,
    penalties.GroupMCP,
    penalties.GroupSCAD,
    penalties.GroupSLOPE,
)


def stability_selection(
    X: Any,
    y: Any,
    penalty: Penalty | None = None,
    expected_false: float = 1.0,
    random_state: Any = 0,
    *,
    groups: Any = None,
    contrast: str | None = None,
    covariates: Any = None,
    adjust_for: Any = None,
    normal_scores: bool | str = False,
    log_transform: str | None = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Find the features that are selected on most random halves of the samples.

    On each half of 50 complementary pairs, the standardised path is followed until it would pass q
    features, or until it ends. If many features enter at once, the q largest rows of θ are taken.
    The threshold on a feature's frequency comes from Shah and Samworth's (2013) bound, in the form
    that assumes a unimodal distribution for the share of pairs in which both halves select a noise
    feature.

    Parameters
    ----------
    X : array, DataFrame or sparse matrix of shape (n, p)
        One row for each sample.
    y : array of shape (n,)
        Class labels.
    penalty : Penalty, optional
        The group lasso by default.
    expected_false : float, default 1.0
        The bound on the expected number of false selections. A feature counts as false if a half
        selects it with probability at most q/p, which a close correlate of a true one may exceed.
    random_state : int or Generator, default 0
        Draws the stratified halves.
    groups : array of shape (n,), optional
        Each sample's patient. Each pair of halves shares out one random sample of each patient.
    contrast : {"reference", "symmetric"}, optional
        As in `MSDA`. By default "symmetric" for the built-in penalties that see only the length of
        each row of θ, so that the order of the classes plays no part. For any other it is
        "reference", so that the columns of θ mean what they do in `MSDA`.
    covariates, adjust_for : list of column names or positions, optional
        Columns that the features are adjusted for on each half. The two options act alike here.
    normal_scores : bool or "within-class", default False
        As in `MSDA`. They are learnt again on each half.
    log_transform : {"log2", "log-cpm"}, optional
        As in `MSDA`, for counts.
    n_jobs : int, optional
        The number of joblib workers. It does not change the result.

    Returns
    -------
    DataFrame
        A row for each feature, in the order of X: ``feature`` (its name, or else its position in
        X), ``frequency`` and ``selected``. Its ``attrs`` hold q as "max_features", the
        "threshold", and the "bound" attained, which is at most ``expected_false``.

    Raises
    ------
    ValueError
        If a class has fewer than four patients, or no threshold attains ``expected_false``.

    Examples
    --------
    >>> import numpy as np
    >>> import msdacvx as mx
    >>> X, y = np.random.default_rng(0).normal(size=(60, 20)), np.arange(60) % 2
    >>> X[:, 7] += 3 * y
    >>> table = mx.inference.stability_selection(X, y, expected_false=0.1)
    >>> table.feature[table.selected].tolist()
    [7]
    """
    if validate.non_negative(expected_false, "expected_false") == 0:
        raise ValueError("expected_false must be above 0.")
    columns = Columns.of(X, covariates, adjust_for, log_transform)
    table = Table.of(columns.samples(X, y, groups=groups))
    samples, generator = table.samples, validate.generator(random_state)
    penalty = penalty_on_rows(penalty, columns)
    if contrast is None:
        of_lengths = penalty is None or type(split_ridge(penalty)[0]) in _OF_ROW_LENGTHS
        contrast = "symmetric" if of_lengths else "reference"
    preprocessor = Preprocessor(contrast=contrast, standardize=True, normal_scores=normal_scores)
    halves = []
    for _ in range(_PAIRS):
        rows = table.independent_rows(generator)
        halves += [rows[half] for half in stratified_halves(samples.codes[rows], generator)]
    # Constant features can never be selected, so counting them in p would flatter the bound.
    p = int(np.count_nonzero(preprocessor.pooled_problem(samples).factor.variances))
    q, needed, bound = _calibrate(p, len(halves[0]), expected_false)

    tasks = ((preprocessor, samples, half, penalty, q) for half in halves)
    supports = map_in_parallel(
        _select, tasks, total=_HALVES, label="Stability selection", n_jobs=n_jobs
    )
    counts = np.bincount(np.concatenate(supports), minlength=len(table.features))
    if not counts.any():
        warn(
            f"No half selected a feature within the limit of {q}. Either more features than that "
            "separate the classes perfectly, so raise expected_false, or the penalty has no "
            "solution that selects any, so add a ridge with penalty.with_ridge."
        )
    result = pd.DataFrame(
        {"feature": table.features, "frequency": counts / _HALVES, "selected": counts >= needed}
    )
    result.attrs.update(max_features=q, threshold=needed / _HALVES, bound=bound)
    return result


def _bound_factor(threshold: float) -> float:
    """Shah and Samworth's C(τ, B). The bound is C·q²/p."""
    if threshold <= 0.75:
        return 1 / (2 * (2 * threshold - 1 - 1 / _HALVES))
    return 4 * (1 - threshold + 1 / _HALVES) / (1 + 1 / _PAIRS)


def _calibrate(p: int, half_size: int, expected_false: float) -> tuple[int, int, float]:
    """Choose q and the number of halves that must select a feature, and give the bound attained."""
    if p < 2:
        raise ValueError("Stability selection needs two features that vary within the classes.")
    # The theorem needs q/p ≤ 1/√3. A half cannot tell apart more features than it has samples.
    q = max(1, int(min(np.sqrt(expected_false * p / _bound_factor(_AIM)), p / 3**0.5, half_size)))
    lowest = 0.5 + min((q / p) ** 2, 1 / _HALVES + 0.75 * (q / p) ** 2)
    for needed in range(_PAIRS + 2, _HALVES + 1):
        bound = _bound_factor(needed / _HALVES) * q**2 / p
        if needed / _HALVES > lowest and bound <= expected_false:
            return q, needed, bound
    raise ValueError(
        f"With {p} features, no threshold attains expected_false={expected_false:g}. The smallest "
        f"bound is {bound:.3g}."
    )


def _select(
    preprocessor: Preprocessor, samples: Samples, half: Indices, penalty: Penalty | None, q: int
) -> Indices:
    """At most q features, from one half's path."""
    problem = preprocessor.problem(samples, half)
    # A feature that separates the classes with no spread within them raises the floor to λ_max.
    # Such features are selected outright, and the path runs on the others.
    separates = (problem.factor.variances <= 1e-20) & (np.abs(problem.delta).max(axis=1) > 1e-10)
    outright = np.flatnonzero(separates)
    if len(outright) >= q:
        return outright if len(outright) == q else outright[:0]
    if len(outright):
        problem = problem.scaled(~separates * 1.0)
    if not problem.delta.any():
        return outright
    support, room = outright[:0], q - len(outright)
    with suppress(UnboundedError):  # Unpenalised features can leave every λ below the floor.
        path = solve_path(problem, penalty=penalty, max_features=room)
        support = path[-1].support if len(path) else support
        if path.stop_reason == "max_features" and len(support) <= room / 2:
            lam = path.lambdas[-1] if len(path) else lambda_max(problem, penalty)
            support = _largest_rows(problem, _STEP * lam, penalty)[:room]
    return np.union1d(outright, support)


def _largest_rows(problem: Problem, lam: float, penalty: Penalty | None) -> Indices:
    """The support at λ, largest row first. Rows that the penalty ties are ranked by δ."""
    solution = solve(problem, lam, penalty)
    support = solution.support
    lengths = np.linalg.norm(solution.theta[support], axis=1)
    lengths = np.round(lengths / lengths.max(initial=0), 4)
    return support[np.lexsort((-np.linalg.norm(problem.delta[support], axis=1), -lengths))]
