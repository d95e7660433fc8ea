"""`compare`: several classifiers, fitted and scored on the same splits or simulated samples."""

import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone, is_regressor

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import map_in_parallel
from msdacvx.estimators.folds import split_repeatedly
from msdacvx.evaluation.comparison.fit_and_score import LABELS, attempt, on_draw, on_split
from msdacvx.evaluation.comparison.result import MEASURES, Comparison
from msdacvx.model.columns import as_table, checked_groups
from msdacvx.theory.population import Population, require_population


def compare(
    estimators: Mapping[str, Any],
    X: Any = None,
    y: Any = None,
    *,
    population: Population | None = None,
    cv: Any = None,
    groups: Any = None,
    n_repeats: int | None = None,
    n_per_class: Any = None,
    n_draws: int | None = None,
    n_test: int | None = None,
    baseline: str | None = None,
    random_state: Any = 0,
    n_jobs: int | None = None,
) -> Comparison:
    """Compare classifiers on the same splits of data, or the same draws from a population.

    Splits of one data set share samples, so their standard errors have the correction of Nadeau
    and Bengio (2003). An estimator that fails on a split is reported, and the rest carry on.

    Parameters
    ----------
    estimators : dict
        Names, and scikit-learn classifiers, pipelines or searches. Each fit is of a clone.
    X : array, DataFrame or sparse matrix of shape (n, p), optional
        One row for each sample.
    y : array of shape (n,), optional
        Class labels.
    population : Population, optional
        In place of X and y. A linear rule's error is then exact.
    cv : int, splitter or iterable of (train, test), default 5
        A number asks for shuffled, stratified folds.
    groups : array of shape (n,), optional
        Samples of one group stay on one side of each split. They are passed on to an estimator
        whose own ``cv`` can use them.
    n_repeats : int, default 1
        Repeats of a numeric ``cv``, shuffled with ``random_state``, ``random_state + 1``, ...
    n_per_class : int, or K of them, default 75
        The size of each training set drawn from the population.
    n_draws : int, default 20
        The number of such sets.
    n_test : int, default 5000
        The size of each draw's test sample, for Brier scores and for rules that are not linear.
    baseline : str, optional
        The name that differences are taken from; by default the first.
    random_state : int, numpy.random.Generator or None, default 0
        Seeds the splits or draws, but not the estimators.
    n_jobs : int, optional
        Fits run at once, on joblib's current backend. -1 uses every core.

    Returns
    -------
    Comparison
        With ``table``, ``records`` and ``plot()``.

    Raises
    ------
    ValueError
        If an entry is not a classifier, options for data and for a population are mixed, or a
        split tests on a sample or group that it trains on.

    Examples
    --------
    >>> import msdacvx as mx
    >>> estimators = {"sparse": mx.MSDA(1.0), "dense": mx.MSDA(0.01)}
    >>> population = mx.theory.paper_model(1, p=50)
    >>> table = mx.compare(estimators, population=population, n_per_class=20, n_draws=5).table
    >>> bool(table.loc["dense", "error_diff"] > 2 * table.loc["dense", "error_diff_se"])
    True
    """
    _check_estimators(estimators)
    names = list(estimators)
    baseline = names[0] if baseline is None else validate.one_of(baseline, "baseline", names)
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a whole number other than 0, or None, not {n_jobs!r}.")
    generator = validate.generator(random_state)
    if population is None:
        if X is None or y is None:
            raise ValueError("compare needs both X and y, or population=.")
        _refuse("X and y", n_per_class=n_per_class, n_draws=n_draws, n_test=n_test)
        X, y, groups = _checked_data(X, y, groups)
        repeats = _count(n_repeats, "n_repeats", 1)
        splits = split_repeatedly(5 if cv is None else cv, repeats, X, y, groups, random_state)
        cases: Any = [(len(a), len(b), (X, y, groups, a, b)) for a, b in splits]
        count, score = len(splits), on_split
        correction = sum(len(b) for _, b in splits) / sum(len(a) for a, _ in splits)
        columns = [measure for measure in MEASURES if measure not in ("true", "false")]
    else:
        require_population(population)
        _refuse("a population", X=X, y=y, cv=cv, groups=groups, n_repeats=n_repeats)
        sizes = 75 if n_per_class is None else n_per_class
        for size in np.ravel(sizes).tolist():
            validate.count(size, "n_per_class")
        count, score = _count(n_draws, "n_draws", 20), on_draw  # type: ignore[assignment]
        cases = _draws(population, sizes, count, _count(n_test, "n_test", 5000), generator)
        correction, columns = 0.0, [*MEASURES, "exact"]

    tasks = (
        (score, (name, number, n_trained, n_tested), estimator, *arguments)
        for number, (n_trained, n_tested, arguments) in enumerate(cases)
        for name, estimator in estimators.items()
    )
    rows = map_in_parallel(attempt, tasks, total=count * len(names), label="compare", n_jobs=n_jobs)
    records = pd.DataFrame(rows, columns=[*LABELS, *columns, "message"])
    if "exact" in records:
        records["exact"] = records["exact"].eq(True)
    return Comparison(records, baseline, correction)


def _checked_data(X: Any, y: Any, groups: Any) -> tuple[Any, Any, Any]:
    """X's values are for the estimators to judge, as a pipeline may impute or encode them."""
    X = as_table(X)
    if 0 in X.shape:
        raise ValueError(
            f"X has shape {X.shape}; it needs one row per sample and one column per feature."
        )
    classes, codes = validate.encode_labels(y, X.shape[0])
    return X, classes[codes], checked_groups(groups, len(codes))


def _draws(
    population: Population, sizes: Any, count: int, n_test: int, generator: np.random.Generator
) -> Iterator[tuple]:
    """Training sets are drawn only as they are needed, so that few are in memory at once."""
    for _ in range(count):
        X, y = population.sample(sizes, generator)
        yield len(y), n_test, (X, y, population, n_test, generator.integers(2**63))


def _check_estimators(estimators: Any) -> None:
    wanted = 'a dict of names and classifiers, such as {"lasso": MSDACV()}'
    validate.instance(estimators, Mapping, "estimators", wanted)
    if not estimators:
        raise ValueError(f"estimators is empty; it must be {wanted}.")
    for name, estimator in estimators.items():
        validate.instance(name, str, "Each estimator's name", "text")
        try:
            clone(estimator)
        except (TypeError, RuntimeError, AttributeError) as error:
            raise ValueError(f"{name!r} is not a scikit-learn classifier: {error}") from None
        regresses = hasattr(estimator, "__sklearn_tags__") and is_regressor(estimator)
        if regresses or not (hasattr(estimator, "fit") and hasattr(estimator, "predict")):
            raise ValueError(f"{name!r} is not a classifier; it must fit and predict labels.")


def _refuse(source: str, **options: Any) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        raise ValueError(f"{', '.join(given)} cannot be used with {source}; pass one or the other.")


def _count(value: Any, name: str, default: int) -> int:
    return default if value is None else validate.count(value, name)
