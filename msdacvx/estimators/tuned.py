"""What the cross-validated classifiers share, and prediction of samples that a fit never saw."""

import copy
import itertools
import numbers
import warnings
from dataclasses import replace
from typing import Any, Self

import joblib
import numpy as np
from scipy import sparse
from sklearn.base import clone
from sklearn.model_selection import PredefinedSplit

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import FloorWarning, UnboundedError, map_in_parallel, warn
from msdacvx._utils.types import Floats, Indices
from msdacvx.estimators import folds
from msdacvx.estimators.base import fit_samples
from msdacvx.estimators.cross_validation import (
    LOSS_NAMES,
    Candidate,
    CVResult,
    checked_scoring,
    summarise,
)
from msdacvx.estimators.msda import MSDA, MSDAClassifier, fitted_model
from msdacvx.model.columns import Samples
from msdacvx.problem.rule import first_best
from msdacvx.solvers.path.solution import Path

_FEW_SAMPLES = 3  # A fit warns if the median class has no more samples than this.
_HEIGHT_ABOVE_FLOOR = 0.05  # Stands in for a fixed λ that is below a fold's floor.


class TunedClassifier(MSDAClassifier):
    """The base of `MSDACV` and `AutoMSDA`."""

    cv: Any
    random_state: Any
    n_jobs: int | None
    tol: float
    scoring: Any
    nested: bool
    cautions_: tuple[str, ...]
    _default_scoring = "error"
    # With ``nested``: the error, a digest of the samples and splits, and the held-out scores.
    _outer: tuple[float, str, Floats] | None = None

    def fit(self, X: Any, y: Any, *, groups: Any = None, sample_weight: Any = None) -> Self:
        """Tune by cross-validation, and solve on all the samples.

        Parameters
        ----------
        X : array, DataFrame or sparse matrix of shape (n, p)
            One row for each sample.
        y : array of shape (n,)
            Class labels.
        groups : array of shape (n,), optional
            Such as patients. An integer ``cv``, or a splitter for groups, keeps each in one fold.
        sample_weight : array of shape (n,), optional
            How many times each sample counts: a whole number is the same as repeating its row.

        Returns
        -------
        Self
            This classifier.

        Raises
        ------
        UnboundedError
            If every λ given to `MSDACV` is below the floor.
        ValueError
            If a parameter is invalid, `Problem.from_data` refuses the data, a fold is too small, or
            every λ selects more than ``max_features``.
        """
        samples = self._samples(X, y, sample_weight, groups)
        self._fit(samples, folds.among(samples.rows, self.cv, X, np.asarray(y), groups))
        return self

    @property
    def nested_error_(self) -> float:
        """With ``nested``: the error on samples that had no part in tuning."""
        if self._outer is None:
            raise AttributeError("Only a fit with nested=True has nested_error_.")
        return self._outer[0]

    def _tune(self, samples: Samples, splits: folds.Splits, final: Samples) -> None:
        """Cross-validate the candidates, solve on the ``final`` samples, and `_adopt_choice`."""
        raise NotImplementedError

    def _fit(self, samples: Samples, cv: Any = None) -> None:
        samples, self.cautions_, self._outer = samples.by_row(), (), None
        cv, copies = self.cv if cv is None else cv, folds.copy_numbers(samples.X, samples.codes)
        splits = folds.split(
            cv, samples.X, samples.codes, samples.groups, self.random_state, copies
        )
        if copies is not None and samples.groups is None:
            self._caution(
                f"{len(copies) - copies.max() - 1} of the {len(copies)} samples are copies, or "
                "nearly, of others. Folds keep them from testing one another."
            )
        self._tune(samples, splits, samples)
        if self.nested:
            try:
                scores = predict_held_out(self, samples, splits)
            except ValueError as error:
                raise ValueError(f"Nested cross-validation failed. {error}") from error
            tested = np.concatenate([test for _, test in splits])
            wrong = scores.argmax(axis=1) != samples.codes[tested]
            rate = float(np.average(wrong, weights=samples.each_weight[tested]))
            self._outer = rate, _digest(samples, splits), scores

    @property
    def _scoring(self) -> Any:
        return checked_scoring(self.scoring, self._default_scoring)

    def _priors(self, classes: Any) -> Floats | None:
        if self.priors is not None:
            return validate.class_priors(self.priors, classes)
        if self._scoring == "balanced_error":  # Equal priors minimise the balanced error.
            return np.full(len(classes), 1 / len(classes))
        return None

    @property
    def _fold_tol(self) -> float:
        """Folds only classify held-out samples, which needs less accuracy than the final model."""
        return max(self.tol, min(100 * self.tol, 1e-4))

    def _adopt_choice(self, winner: Candidate, path: Path, place: int, final: Samples) -> None:
        """Become the classifier of ``path[place]``, corrected as the winner's folds were."""
        result, errors, losses, index = winner.result, winner.errors, winner.losses, winner.index
        samples, size = result.samples, len(result.samples.classes)
        self.cv_errors_, self.cv_losses_, self.n_iter_ = errors, losses, errors.shape[1]
        count = folds.n_disjoint(result.splits, len(samples.codes))
        self.cv_mean_, self.cv_se_ = summarise(errors, count)
        self.cv_loss_mean_, self.cv_loss_se_ = summarise(losses, count)

        shares, own_share = _evening_shares(result, index, path, place)
        scores = result.scores(slice(index, index + 1), calibrated=True, shares=shares)
        correction = None if scores.batch_correction is None else scores.batch_correction[0]
        model = fitted_model(final, path, place, result.priors, correction)
        # With nothing selected and no covariates, the scores are the priors, which need no factor.
        if len(model.support) or samples.columns.covariates:
            model = model.calibrated(own_share * float(scores.calibration[0]))
        n_groups = None if samples.groups is None else len(set(samples.groups.tolist()))
        self._adopt(replace(model, n_groups=n_groups, cv_error=float(self.cv_mean_[index])))

        solved = result.certified[:, index]
        kept = np.repeat(solved, [len(test) for _, test in result.splits])
        tested, weights = result.tested[kept], samples.weights
        self.cv_confusion_ = np.zeros((size, size), dtype=int if weights is None else float)
        cells = samples.codes[tested], first_best(scores.values)[0, kept]
        np.add.at(self.cv_confusion_, cells, 1 if weights is None else weights[tested])
        selections = np.zeros(self.n_features_in_)
        for fold in itertools.compress(result.folds, solved):
            selections[samples.columns.features[fold.support(index)]] += 1
        self.selection_frequency_ = selections / max(solved.sum(), 1)
        self._caution_on_folds(result, solved)

    def _caution_on_folds(self, result: CVResult, solved: Indices) -> None:
        codes, classes = result.samples.codes, result.samples.classes
        if not solved.all():
            self._caution(
                f"{np.count_nonzero(~solved)} of {len(solved)} folds have no solution at any λ of "
                "the path, and play no part in choosing it.",
                FloorWarning,
            )
        unseen = [~np.isin(codes[test], codes[train]) for train, test in result.splits]
        if (share := np.concatenate(unseen).mean()) > 0.1:
            self._caution(
                f"{share:.0%} of the held-out samples are of a class that their fold did not train "
                "on, so they count as errors whatever λ is. Are the groups the classes?"
            )
        if alone := classes[np.bincount(codes) == 1].tolist():
            self._caution(
                f"Only one sample is of the class {' or '.join(map(repr, alone[:5]))}. "
                "Cross-validation cannot test such a class, and features may be selected for that "
                "sample's quirks. Consider leaving it out; msdacvx fit does so with --classes."
            )
        if np.median(np.bincount(codes)) <= _FEW_SAMPLES:
            self._caution(
                f"With {len(codes)} samples in {len(classes)} classes, cross-validation says "
                "little: the error and the selected features may be far from what more samples "
                "would give."
            )

    def _caution(self, message: str, category: type[Warning] = UserWarning) -> None:
        self.cautions_ += (message,)
        warn(message, category)


def fit_with_validation(estimator: TunedClassifier, training: tuple, validation: tuple) -> None:
    """Tune on the validation pair (X, y), but solve on the training pair alone."""
    parts, y = [training[0], validation[0]], np.concatenate([training[1], validation[1]])
    if hasattr(parts[0], "iloc"):  # A pipeline's earlier steps may give a DataFrame.
        import pandas as pd

        X = pd.concat(parts)
    else:
        X = sparse.vstack(parts) if validate.is_sparse(parts[0]) else np.vstack(parts)
    samples = estimator._samples(X, y).by_row()  # noqa: SLF001
    train, test = np.split(np.arange(len(y)), [len(training[1])])
    estimator.cautions_ = ()
    estimator._tune(samples, [(train, test)], samples.take(train))  # noqa: SLF001


def listed(value: Any, name: str) -> list[Any]:
    """The candidates for a parameter, which is one value or a list of them."""
    candidates = list(value) if isinstance(value, list | tuple) else [value]
    if not candidates:
        raise ValueError(f"{name} is an empty list. Give at least one, or None for the default.")
    return candidates


def _evening_shares(result: CVResult, index: int, path: Path, place: int) -> tuple[Floats, float]:
    """Factors that shrink each fold's scores, and the final ones, to at most twice the other's.

    Just above its floor a fit's scores grow without bound. A calibration that is learnt on the
    folds suits the final fit only if their scores have about its size.
    """

    def size(projections: Any, position: int) -> float:
        return float(projections.mean_scores(slice(position, position + 1))[0].trace())

    def share(own: float, other: float) -> float:
        return 2 * other / own if own > 2 * other > 0 else 1.0

    final = size(path.projections, place)
    sizes = [size(f.projections, index) if f.certified[index] else 0 for f in result.folds]
    return np.array([share(own, final) for own in sizes]), share(final, max(sizes))


def predict_held_out(
    estimator: MSDAClassifier, samples: Samples, splits: folds.Splits, n_jobs: int | None = None
) -> Floats:
    """Repeat the whole fit, tuning included, on each training part, and score its test part.

    The result has a row of class scores for each tested sample, fold after fold. A class that a
    fold did not train on scores −∞.
    """
    outer = estimator._outer if isinstance(estimator, TunedClassifier) else None  # noqa: SLF001
    if outer and outer[1] == _digest(samples, splits):  # Its own nested fit has done this already.
        return outer[2]
    template = unfitted(estimator, samples)
    tasks = ((template, samples, *split) for split in splits)
    parts = map_in_parallel(_predict, tasks, total=len(splits), label="outer folds", n_jobs=n_jobs)
    return np.vstack(parts)


def _predict(template: MSDAClassifier, samples: Samples, train: Indices, test: Indices) -> Floats:
    estimator, part, seen = clone(template), samples.take(train), np.unique(samples.codes[train])
    if len(seen) < len(samples.classes):
        if estimator.priors is not None:
            priors = validate.class_priors(estimator.priors, samples.classes)[seen]
            estimator.set_params(priors=priors / priors.sum())
        if getattr(estimator, "reference", None) not in [None, *part.classes.tolist()]:
            estimator.set_params(reference=None)
    if part.groups is not None and len(set(part.groups.tolist())) == 1:
        part = replace(part, groups=None)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            model = fit_samples(estimator, part)
        except UnboundedError:
            names = MSDA().get_params()
            settings = {k: v for k, v in estimator.get_params(deep=False).items() if k in names}
            # A part's floor can lie above the given λ, so the part is fitted just above its own.
            settings |= {"lam": None, "height": _HEIGHT_ABOVE_FLOOR}
            settings |= {name: listed(settings[name], name)[0] for name in ("penalty", "moments")}
            model = fit_samples(MSDA(**settings), part)
            assert model.solution is not None
            if isinstance(estimator, TunedClassifier):  # It must still learn its corrections.
                model = fit_samples(estimator.set_params(lambdas=[model.solution.lam]), part)
    scores = np.full((len(test), len(samples.classes)), -np.inf)
    scores[:, seen] = model.score_selected(*model.selected(samples.X[test]))
    return scores


def unfitted(estimator: MSDAClassifier, samples: Samples) -> MSDAClassifier:
    """A clone that can be fitted to a part of the samples.

    Listed splits refer to all the samples, and a splitter may need more groups than a part has.
    Five stratified folds then take their place.
    """
    if not isinstance(estimator, TunedClassifier):
        return clone(estimator)
    cv = estimator.cv
    splitter = hasattr(cv, "split") and not isinstance(cv, PredefinedSplit)
    if not (isinstance(cv, numbers.Integral) or (splitter and samples.groups is None)):
        cv = 5
    return clone(copy.copy(estimator).set_params(cv=cv, nested=False))


def _digest(samples: Samples, splits: folds.Splits) -> str:
    parts = [part.tolist() for split in splits for part in split]
    return joblib.hash((samples.X, samples.codes, samples.weights, samples.groups is None, parts))


def loss_name(model: TunedClassifier) -> str:
    scoring = model._scoring  # noqa: SLF001
    if isinstance(scoring, str):
        return LOSS_NAMES[scoring]
    return f"negated {model.scoring if isinstance(model.scoring, str) else 'score'}"
