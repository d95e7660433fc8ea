"""`compare`: several classifiers, fitted and scored on the same splits or simulated samples."""

import numbers
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import OneToOneFeatureMixin, clone, is_regressor
from sklearn.feature_selection import SelectorMixin
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import Normalizer, StandardScaler
from sklearn.utils.metadata_routing import get_routing_for_object

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import map_in_parallel
from msdacvx._utils.types import Floats, Indices
from msdacvx.estimators.base import ProjectionClassifier, fit_samples, samples_for
from msdacvx.estimators.folds import split_repeatedly
from msdacvx.estimators.tuned import TunedClassifier
from msdacvx.evaluation.comparison import MEASURES, Comparison
from msdacvx.evaluation.validation_sample import fit_validated
from msdacvx.model.columns import as_table, checked_groups
from msdacvx.theory.population import Population, require_population

LABELS = ("estimator", "split", "n_train", "n_test")  # The columns that identify a record.
_BATCH = 500  # Test samples held at once.
_last_seconds: dict[str, float] = {}  # Each estimator's last fit in this process, by its repr.


def compare(
    estimators: Mapping[str, Any],
    X: Any = None,
    y: Any = None,
    *,
    population: Any = None,
    cv: Any = None,
    groups: Any = None,
    n_repeats: int | None = None,
    n_per_class: Any = None,
    n_validation: Any = None,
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
    population : Population, or dict of names and populations, optional
        In place of X and y. A linear rule's error is exact if the population is Gaussian. A
        function that takes a random generator and gives a population is called for each draw.
    cv : int, splitter or iterable of (train, test), default 5
        A number asks for shuffled, stratified folds.
    groups : array of shape (n,), optional
        Samples of one group stay on one side of each split. They are passed on to an estimator
        whose own ``cv`` can use them.
    n_repeats : int, default 1
        Repeats of a numeric ``cv``, shuffled with ``random_state``, ``random_state + 1``, ...
    n_per_class : int, or K of them, default 75
        The size of each training set drawn from the population.
    n_validation : int, or K of them, optional
        A class's size in a validation sample. `MSDACV`, `AutoMSDA`, ``GridSearchCV`` and
        ``RandomizedSearchCV``, also within pipelines and searches, then tune on it in place of
        their folds. The model that is scored is fitted to the training set alone.
    n_draws : int, default 20
        The number of training sets from each population.
    n_test : int, default 5000
        The size of each draw's test sample, for Brier scores and for errors that are not exact.
    baseline : str, optional
        The name that differences are taken from; by default the first.
    random_state : int, numpy.random.Generator or None, default 0
        Seeds the splits or draws, but not the estimators.
    n_jobs : int, optional
        Fits run at once, on joblib's current backend. -1 uses every core.

    Returns
    -------
    Comparison
        With ``table``, ``records``, ``plot()``, ``to_latex()`` and ``to_markdown()``.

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
    validate.generator(random_state)
    if population is None:
        if X is None or y is None:
            raise ValueError("compare needs both X and y, or population=.")
        _refuse(
            "X and y",
            n_per_class=n_per_class,
            n_validation=n_validation,
            n_draws=n_draws,
            n_test=n_test,
        )
        X, y, groups = _checked_data(X, y, groups)
        repeats = _count(n_repeats, "n_repeats", 1)
        splits = split_repeatedly(5 if cv is None else cv, repeats, X, y, groups, random_state)
        cases: Any = [
            ({"split": number, "n_train": len(a), "n_test": len(b)}, (X, y, groups, a, b))
            for number, (a, b) in enumerate(splits)
        ]
        count, score = len(splits), on_split
        correction = sum(len(b) for _, b in splits) / sum(len(a) for a, _ in splits)
        columns = [measure for measure in MEASURES if measure not in ("true", "false")]
    else:
        _refuse("a population", X=X, y=y, cv=cv, groups=groups, n_repeats=n_repeats)
        populations = _checked_populations(population)
        sizes = 75 if n_per_class is None else n_per_class
        for name, given in [("n_per_class", sizes), ("n_validation", n_validation)]:
            for size in np.ravel(given).tolist():
                _count(size, name, 1)
        n_draws, n_test = _count(n_draws, "n_draws", 20), _count(n_test, "n_test", 5000)
        cases = _draws(populations, sizes, n_validation, n_draws, n_test, random_state)
        count, score = n_draws * len(populations), on_draw  # type: ignore[assignment]
        correction, columns = 0.0, [*MEASURES, "exact"]

    tasks = (
        (score, labels | {"estimator": name}, estimator, *arguments)
        for labels, arguments in cases
        for name, estimator in estimators.items()
    )
    rows = map_in_parallel(attempt, tasks, total=count * len(names), label="compare", n_jobs=n_jobs)
    labels = ["population", *LABELS] if isinstance(population, Mapping) else LABELS
    records = pd.DataFrame(rows, columns=[*labels, *columns, "message", "parameters"])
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


def _checked_populations(population: Any) -> Mapping[str, Any]:
    populations = population if isinstance(population, Mapping) else {"": population}
    if not populations:
        raise ValueError("population is empty; it must be a dict of names and populations.")
    for name, each in populations.items():
        validate.instance(name, str, "Each population's name", "text")
        if not callable(each):
            require_population(each)
    return populations


def _draws(
    populations: Mapping[str, Any],
    sizes: Any,
    n_validation: Any,
    n_draws: int,
    n_test: int,
    random_state: Any,
) -> Iterator[tuple[dict, tuple]]:
    """Training sets are drawn only as they are needed, so that few are in memory at once."""
    for name, source in populations.items():
        # Each population starts from the seed, so that adding one leaves the others' draws alone.
        generator = validate.generator(random_state)
        for number in range(n_draws):
            population = source(generator) if callable(source) else source
            require_population(population)
            training, validation = population.sample(sizes, generator), None
            seed = int(generator.integers(2**63))
            if n_validation is not None:  # Its own stream leaves the other samples as they were.
                validation = population.sample(n_validation, np.random.default_rng([seed, 1]))
            labels = {"population": name, "split": number, "n_train": len(training[1])}
            yield labels | {"n_test": n_test}, (training, validation, population, n_test, seed)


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


def attempt(score: Callable[..., dict], record: dict, *arguments: Any) -> dict:
    """One row of the records. An estimator's exception is recorded, so the others carry on."""
    try:
        return record | score(*arguments)
    except Exception as error:
        return record | {"message": f"{type(error).__name__}: {error}"}


def on_split(estimator: Any, X: Any, y: Any, groups: Any, train: Indices, test: Indices) -> dict:
    estimator, argument = (estimator, None) if groups is None else taking_groups(estimator)
    options = {argument: groups[train]} if argument else {}
    by_row = X.iloc if hasattr(X, "iloc") else X
    if isinstance(estimator, ProjectionClassifier) and any(
        getattr(estimator, name) is not None
        for name in ("log_transform", "covariates", "adjust_for")
    ):
        # What the columns hold is judged from all the samples, and not again from a part.
        part = samples_for(estimator, X, y, groups=groups if argument else None).take(train)
        model, seconds = _timed_fit(estimator, fit_samples, part)
    else:
        model, seconds = _timed_fit(estimator, _fit, by_row[train], y[train], options)
    held_out, features = by_row[test], selected_features(model, X.shape[1])
    return {
        "error": np.mean(_predict(model, held_out.copy(), y) != y[test]),
        "brier": _brier(model, held_out, y[test]),
        "features": np.nan if features is None else len(features),
        "seconds": seconds,
        "parameters": chosen_parameters(model),
    }


def on_draw(
    estimator: Any,
    training: tuple,
    validation: tuple | None,
    population: Population,
    n_test: int,
    seed: Any,
) -> dict:
    if validation is None:
        model, seconds = _timed_fit(estimator, _fit, *training, {})
    else:
        model, seconds = _timed_fit(estimator, fit_validated, training, validation)
    n_classes, p = population.means.shape
    rule = linear_rule(model, p, n_classes) if population.is_gaussian else None
    generator = np.random.default_rng(seed)
    error = brier = 0.0
    for start in range(0, n_test, _BATCH):
        size = min(_BATCH, n_test - start)
        X_test, y_test = population.sample(
            generator.multinomial(size, population.priors), generator
        )
        predicted = _predict(model, X_test.copy(), training[1])
        # The exact error needs coef_ to reproduce predict, which a one-against-one SVM's does not.
        if rule and (predicted != 1 + (X_test @ rule[0].T + rule[1]).argmax(axis=1)).any():
            rule = None
        error += np.sum(predicted != y_test) / n_test
        brier += _brier(model, X_test, y_test) * size / n_test
    record = {
        "error": population.error(*rule) if rule else error,
        "brier": brier,
        "seconds": seconds,
        "exact": rule is not None,
        "parameters": chosen_parameters(model),
    }
    if (features := selected_features(model, p)) is None:
        return record
    true = int(np.isin(features, population.support).sum())
    return record | {"features": len(features), "true": true, "false": len(features) - true}


def _fit(estimator: Any, X: Any, y: Any, options: dict) -> None:
    estimator.fit(X, y, **options)


def _timed_fit(estimator: Any, fit: Callable[..., Any], *data: Any) -> tuple[Any, float]:
    """A fit that may have paid a one-off cost, such as an import or a compilation, is timed again.

    The sign of a compilation is that the fit took far longer than this estimator's last one.
    """

    def timed() -> tuple[Any, float]:
        model, given = clone(estimator), deepcopy(data)  # A fit may overwrite its data.
        start = time.perf_counter()
        fit(model, *given)
        return model, time.perf_counter() - start

    name, n_modules = repr(estimator), len(sys.modules)
    model, seconds = timed()
    if len(sys.modules) > n_modules or seconds > 2 * _last_seconds.get(name, 0) + 0.02:
        model, seconds = timed()
    _last_seconds[name] = seconds
    return model, seconds


def _predict(model: Any, X: Any, labels: Any) -> Any:
    predicted = np.asarray(model.predict(X))
    if predicted.shape != (X.shape[0],) or not set(predicted.tolist()) <= set(labels.tolist()):
        raise ValueError("predict must return one of y's labels for each sample.")
    return predicted


def _brier(model: Any, X: Any, y: Any) -> float:
    """Summed over classes. A class missing from the training part has probability zero."""
    if not hasattr(model, "predict_proba"):
        return np.nan
    truth = y[:, None] == np.asarray(model.classes_)
    probabilities = model.predict_proba(X)
    if not np.isfinite(probabilities).all():
        raise ValueError("predict_proba returned NaN or infinity.")
    return float(np.mean(((probabilities - truth) ** 2).sum(axis=1) + ~truth.any(axis=1)))


def chosen_parameters(model: Any) -> dict[str, Any]:
    """What a fitted model tuned. A pipeline's step is named as in ``set_params``."""
    if hasattr(model, "best_estimator_"):
        return getattr(model, "best_params_", {}) | chosen_parameters(model.best_estimator_)
    if isinstance(model, Pipeline):
        return {
            f"{step}__{name}": value
            for step, part in model.steps
            for name, value in chosen_parameters(part).items()
        }
    if not isinstance(model, ProjectionClassifier):
        return {}
    given = model.get_params(deep=False)
    lists = [name for name in ("penalty", "moments") if isinstance(given.get(name), list | tuple)]
    names = [name for name in ("lam", "ridge", *lists) if hasattr(model, f"{name}_")]
    return {name: getattr(model, f"{name}_") for name in names}


def selected_features(model: Any, p: int) -> Indices | None:
    """The columns of X that the model uses, or None if they cannot be traced."""
    *transformers, classifier = _steps(model)
    columns, selected = np.arange(p), False
    for step in transformers:
        if isinstance(step, SelectorMixin):
            columns, selected = columns[step.get_support()], True
        elif hasattr(step, "get_support"):  # Such as MSDA, which projects what it selects.
            return columns[step.get_support()]
        elif not isinstance(step, OneToOneFeatureMixin) or isinstance(step, Normalizer):
            return None
    if hasattr(classifier, "get_support"):
        used = np.asarray(classifier.get_support())
    elif hasattr(classifier, "coef_"):
        used = np.asarray(_slopes(classifier).any(axis=0))
    elif hasattr(classifier, "feature_importances_"):
        used = classifier.feature_importances_ != 0
    else:
        return columns if selected else None
    return columns[used] if used.shape == columns.shape else None


def linear_rule(model: Any, p: int, n_classes: int) -> tuple[Floats, Floats] | None:
    """Slopes (K, p) and intercepts (K,) in X's units, to be checked against ``predict``."""
    *transformers, classifier = _steps(model)
    if not (hasattr(classifier, "coef_") and hasattr(classifier, "intercept_")):
        return None
    slopes = _slopes(classifier)
    intercepts = np.zeros(len(slopes)) + np.ravel(classifier.intercept_)
    for step in reversed(transformers):
        if isinstance(step, StandardScaler):
            slopes = slopes / step.scale_ if step.with_std else slopes
            intercepts = intercepts - slopes @ step.mean_ if step.with_mean else intercepts
        elif isinstance(step, SelectorMixin):
            kept, slopes = slopes, np.zeros((len(slopes), len(step.get_support())))
            slopes[:, step.get_support()] = kept
        else:
            return None
    if len(slopes) == 1:
        slopes, intercepts = np.vstack([0 * slopes, slopes]), np.append(0, intercepts)
    return (slopes, intercepts) if slopes.shape == (n_classes, p) else None


def taking_groups(estimator: Any) -> tuple[Any, str | None]:
    """The estimator to fit, and the argument of its ``fit`` that takes groups, if it uses them."""
    if not get_config()["enable_metadata_routing"]:
        return estimator, _groups_argument(estimator)
    # Our tuned classifiers keep groups whole without being asked, as they do without routing.
    estimator = clone(estimator)
    for part in (estimator, *estimator.get_params().values()):
        splits_by_group = isinstance(part, TunedClassifier) and _groups_argument(part)
        if splits_by_group and part.get_metadata_routing().fit.requests["groups"] is None:
            part.set_fit_request(groups=True)
    try:
        uses_groups = get_routing_for_object(estimator).consumes("fit", ["groups"])
    except NotImplementedError:  # scikit-learn's word for an estimator that routes nothing.
        uses_groups = False
    return estimator, "groups" if uses_groups else None


def _groups_argument(estimator: Any) -> str | None:
    """Without metadata routing: the argument that reaches a splitter which asks for groups."""
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        inner = _groups_argument(last)
        return inner and f"{name}__{inner}"
    if isinstance(estimator, TunedClassifier) and isinstance(estimator.cv, int):
        return "groups"
    routing = getattr(getattr(estimator, "cv", None), "get_metadata_routing", None)
    return "groups" if routing and routing().consumes("split", ["groups"]) else None


def _steps(model: Any) -> list[Any]:
    if hasattr(model, "best_estimator_"):
        return _steps(model.best_estimator_)
    if isinstance(model, Pipeline):
        steps = [step for _, step in model.steps if step not in (None, "passthrough")]
        return [part for step in steps for part in _steps(step)]
    return [model]


def _slopes(classifier: Any) -> Floats:
    coef = classifier.coef_
    return np.atleast_2d(coef.toarray() if validate.is_sparse(coef) else coef)
