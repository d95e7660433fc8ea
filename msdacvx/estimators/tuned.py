"""What the cross-validated classifiers share: their folds, their CV attributes and cautions."""

import itertools
import numbers
import warnings
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import PredefinedSplit

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import FloorWarning, progress, warn
from msdacvx._utils.types import Floats, Indices
from msdacvx.estimators import folds
from msdacvx.estimators.base import clone_for_part
from msdacvx.estimators.copies import copy_numbers
from msdacvx.estimators.held_out import Fold, HeldOut
from msdacvx.estimators.msda import MSDAClassifier
from msdacvx.estimators.scoring import (
    LOSS_NAMES,
    checked_scoring,
    summarise,
)
from msdacvx.model.columns import as_table
from msdacvx.model.preparation import Samples
from msdacvx.problem import Problem
from msdacvx.problem.covariates import confounding_allowed
from msdacvx.problem.rule import first_best
from msdacvx.solvers.path.solution import Path

_FEW_SAMPLES = 3  # A fit warns if the median class has no more samples than this.


class Tuning(NamedTuple):
    """The checked input of one ``fit``, and the problem on all of its samples."""

    samples: Samples
    rows: Indices  # The samples' positions in the user's X, which may have others of weight 0.
    splits: folds.Splits
    scoring: Any
    priors: Floats | None
    problem: Problem

    @property
    def classes(self) -> Any:
        return self.samples.classes

    @property
    def codes(self) -> Indices:
        return self.samples.codes

    def held_out(self, folds: list[Fold]) -> HeldOut:
        """For the leading splits, as many as there are folds."""
        return HeldOut(self.samples, self.splits[: len(folds)], folds, self.priors)


class TunedClassifier(MSDAClassifier):
    """The base of `MSDACV` and `AutoMSDA`."""

    cv: Any
    random_state: Any
    priors: Any
    n_jobs: int | None
    tol: float
    # For classifiers that were pickled without them.
    scoring: Any = None
    nested: bool = False
    cautions_: tuple[str, ...]
    _default_scoring = "error"

    def _tuning(self, X: Any, y: Any, groups: Any, sample_weight: Any) -> Tuning:
        samples = self._samples(X, y, sample_weight)
        classes, taken = samples.classes, samples.X
        taken = taken.tocsr() if validate.is_sparse(taken) else np.ascontiguousarray(taken)
        samples = samples._replace(X=taken)  # Folds take rows.
        scoring, priors = checked_scoring(self.scoring, self._default_scoring), None
        if self.priors is not None:
            priors = validate.class_priors(self.priors, classes)
        elif scoring == "balanced_error":  # Equal priors minimise the balanced error.
            priors = np.full(len(classes), 1 / len(classes))
        rows, copies = np.arange(len(samples.codes)), copy_numbers(taken, samples.codes)
        if samples.weights is None or len(rows) == np.size(sample_weight):
            splits = folds.split(self.cv, taken, samples.codes, groups, self.random_state, copies)
        else:
            rows = np.flatnonzero(sample_weight)
            splits = folds.split_among(rows, self.cv, X, y, groups, self.random_state, copies)
        self.n_groups_ = None if groups is None else len(set(np.asarray(groups).tolist()))
        self.cautions_ = ()
        if copies is not None and groups is None:
            self._caution(
                f"{len(copies) - copies.max() - 1} of the {len(copies)} samples are copies, or "
                "nearly, of others. Folds keep them from testing one another."
            )
        return Tuning(samples, rows, splits, scoring, priors, self._preparation.problem(samples))

    @property
    def _fold_tol(self) -> float:
        """Folds only classify held-out samples, which needs less accuracy than the final model."""
        return max(self.tol, min(100 * self.tol, 1e-4))

    def _adopt_choice(
        self, tuning: Tuning, held_out: HeldOut, index: int, path: Path, position: int
    ) -> None:
        """Become the classifier of ``path[position]``, corrected as the folds were at ``index``."""
        scores = held_out.scores(slice(index, index + 1), calibrated=True)
        correction = scores.batch_correction
        self.batch_correction_ = None if correction is None else correction[0]
        self._adopt_solution(path, position, tuning.priors, tuning.samples)
        # With nothing selected and no covariates, the scores are the priors, which need no factor.
        predicts = len(self.support_) or self._covariates
        self.calibration_ = float(scores.calibration[0]) if predicts else 1.0
        self._rule = self._rule.calibrated(self.calibration_)

        solved, size = held_out.certified[:, index], len(tuning.classes)
        kept = np.repeat(solved, [len(test) for _, test in tuning.splits])
        tested, weights = held_out.tested[kept], tuning.samples.weights
        self.cv_confusion_ = np.zeros((size, size), dtype=int if weights is None else float)
        cells = tuning.codes[tested], first_best(scores.values)[0, kept]
        np.add.at(self.cv_confusion_, cells, 1 if weights is None else weights[tested])
        selections = np.zeros(self.n_features_in_)
        for fold in itertools.compress(held_out.folds, solved):
            selections[self._feature_columns[fold.support(index)]] += 1
        self.selection_frequency_ = selections / max(solved.sum(), 1)
        self._caution_on_folds(tuning, solved)

    def _record_losses(self, tuning: Tuning, errors: Floats, losses: Floats, index: int) -> None:
        self.cv_errors_, self.cv_losses_ = errors, losses
        count = folds.n_disjoint(tuning.splits, len(tuning.codes))
        self.cv_mean_, self.cv_se_ = summarise(errors, count)
        self.cv_loss_mean_, self.cv_loss_se_ = summarise(losses, count)
        self.cv_error_ = float(self.cv_mean_[index])

    def _caution_on_folds(self, tuning: Tuning, solved: Indices) -> None:
        codes, size = tuning.codes, len(tuning.classes)
        if not solved.all():
            self._caution(
                f"{np.count_nonzero(~solved)} of {len(solved)} folds have no solution at any λ of "
                "the path, and play no part in choosing it.",
                FloorWarning,
            )
        unseen = [~np.isin(codes[test], codes[train]) for train, test in tuning.splits]
        if (share := np.concatenate(unseen).mean()) > 0.1:
            self._caution(
                f"{share:.0%} of the held-out samples are of a class that their fold did not train "
                "on, so they count as errors whatever λ is. Are the groups the classes?"
            )
        if alone := tuning.classes[np.bincount(codes) == 1].tolist():
            self._caution(
                f"Only one sample is of the class {' or '.join(map(repr, alone[:5]))}. "
                "Cross-validation cannot test such a class, and features may be selected for that "
                "sample's quirks. Consider leaving it out; msdacvx fit does so with --classes."
            )
        if np.median(np.bincount(codes)) <= _FEW_SAMPLES:
            self._caution(
                f"With {len(codes)} samples in {size} classes, cross-validation says little: the "
                "error and the selected features may be far from what more samples would give."
            )

    def _caution(self, message: str, category: type[Warning] = UserWarning) -> None:
        self.cautions_ += (message,)
        warn(message, category)

    def _nest(self, X: Any, groups: Any, tuning: Tuning) -> None:
        """Nested cross-validation. X is as the user gave it, since each inner fit transforms it."""
        self.__dict__.pop("nested_error_", None)
        if not self.nested:
            return
        X, y, weights = as_table(X), tuning.classes[tuning.codes], tuning.samples.each_weight
        by_row = X.iloc if hasattr(X, "iloc") else X
        wrong = []
        with (
            progress(len(tuning.splits), "outer folds") as report,
            warnings.catch_warnings(action="ignore", category=UserWarning),
            confounding_allowed(),
        ):
            for train, test in tuning.splits:
                model = self._inner_model(tuning, train, inner_cv(self.cv, groups))
                part = None if groups is None else np.asarray(groups)[tuning.rows[train]]
                try:
                    given = by_row[tuning.rows[train]], y[train]
                    model.fit(*given, groups=part, sample_weight=weights[train])
                except ValueError as error:
                    raise ValueError(f"Nested cross-validation failed. {error}") from error
                wrong.append(model.predict(by_row[tuning.rows[test]]) != y[test])
                report(len(wrong))
        tested = np.concatenate([test for _, test in tuning.splits])
        self.nested_error_ = float(np.average(np.concatenate(wrong), weights=weights[tested]))

    def _inner_model(self, tuning: Tuning, train: Indices, cv: Any) -> Any:
        given = {name: value for name, value in self.get_params(deep=False).items() if name != "cv"}
        model = type(self)(cv=cv, **given | {"nested": False})  # type: ignore[call-arg]
        model = clone_for_part(model, self._covariates)
        if self.priors is not None and tuning.priors is not None:
            priors = tuning.priors[np.unique(tuning.codes[train])]
            model.set_params(priors=priors / priors.sum())
        return model


def inner_cv(cv: Any, groups: Any) -> Any:
    """The ``cv`` for a fit to the training part of an outer fold.

    Listed splits refer to all the samples, and a splitter may need more groups than a training part
    has. Five stratified folds then take their place.
    """
    splitter = hasattr(cv, "split") and not isinstance(cv, PredefinedSplit)
    return cv if isinstance(cv, numbers.Integral) or (splitter and groups is None) else 5


def pooled_error(model: Any) -> float:
    """The error of the confusion table. ``cv_error_`` weighs folds equally, whatever their size."""
    confusion = model.cv_confusion_
    return float(1 - confusion.trace() / confusion.sum())


def loss_name(model: TunedClassifier) -> str:
    scoring = checked_scoring(model.scoring, model._default_scoring)  # noqa: SLF001
    if isinstance(scoring, str):
        return LOSS_NAMES[scoring]
    return f"negated {model.scoring if isinstance(model.scoring, str) else 'score'}"
