"""What every classifier here shares: checked input, and LDA on the projections."""

import copy
import pickle
from typing import Any, Self

import numpy as np
from scipy.special import log_softmax, softmax
from sklearn.base import (
    BaseEstimator,
    ClassifierMixin,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from msdacvx import __version__
from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats
from msdacvx.model.columns import Columns, Samples, as_table, refuse_needless_transform
from msdacvx.model.fitted import FittedModel

_WIDE = 50  # With fewer features, a scale may just happen to look like that of logarithms.


class ProjectionClassifier(
    ClassNamePrefixFeaturesOutMixin, ClassifierMixin, TransformerMixin, BaseEstimator
):
    """``fit`` checks all the data once, and calls `_fit`. Resampling calls `_fit` on each part."""

    # For the classifiers that do not take these options.
    log_transform: str | None = None
    covariates: Any = None
    adjust_for: Any = None
    priors: Any
    model_: FittedModel

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.positive_only = self.log_transform is not None
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def __getstate__(self) -> Any:
        return super().__getstate__() | {"_msdacvx_version": __version__}

    def __copy__(self) -> Self:
        """By default a copy would go through pickling, for which `MSDACV` finds its floor."""
        twin = type(self).__new__(type(self))
        twin.__dict__ = self.__dict__.copy()
        return twin

    def __setstate__(self, state: Any) -> None:
        """Another version's fields may mean something else, and would give a wrong model."""
        state = dict(state)
        if (version := state.pop("_msdacvx_version", "0.1.0 or earlier")) != __version__:
            raise pickle.UnpicklingError(
                f"This {type(self).__name__} was pickled by msdacvx {version}, and this is "
                f"{__version__}. Load it under that version and call save_model, whose files open "
                "in every later one, or fit it again."
            )
        super().__setstate__(state)

    def _fit(self, samples: Samples) -> None:
        """Fit to checked samples, and `_adopt` the result."""
        raise NotImplementedError

    def _samples(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Samples:
        """Encode the training data, with the checks that only all of the samples can answer."""
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None"
            )
        validate_data(self, X := as_table(X), skip_check_array=True)
        validate.refuse_masked(y, "y")
        if np.asarray(y).ndim == 2:
            y = column_or_1d(y, warn=True)
        columns = Columns.of(X, self.covariates, self.adjust_for, self.log_transform)
        samples = columns.samples(X, y, sample_weight, groups)
        if self.log_transform is not None and samples.X.shape[1] >= _WIDE:
            refuse_needless_transform(columns.split(X)[0], self.log_transform)
        samples.refuse_confounded()
        return samples

    def _adopt(self, model: FittedModel) -> None:
        """Become the classifier that ``model`` describes."""
        self.model_, self.classes_, self.priors_ = model, model.classes, model.priors
        self.support_, self.n_features_in_ = model.support, model.columns.n_columns
        self._n_features_out = model.rule.directions.shape[1]
        if model.columns.names is not None:
            self.feature_names_in_ = np.array(model.columns.names, dtype=object)
        if model.solution is not None:
            self.solution_, self.lam_ = model.solution, model.solution.lam

    def _new_samples(self, X: Any) -> Any:
        """X, once its columns are known to be those of the training data."""
        check_is_fitted(self)
        return validate_data(self, as_table(X), reset=False, skip_check_array=True)

    def _scores(self, X: Any) -> Floats:
        X = self._new_samples(X)
        return self.model_.scores(X)

    def decision_function(self, X: Any) -> Floats:
        """Score each class.

        Parameters
        ----------
        X : array, DataFrame or sparse matrix of shape (n, p)
            One row for each sample.

        Returns
        -------
        ndarray of shape (n, K)
            For two classes, the second's log odds, of shape (n,).
        """
        scores = self._scores(X)
        return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> Any:
        """Classify by LDA on the projections.

        Parameters
        ----------
        X : array, DataFrame or sparse matrix of shape (n, p)
            One row for each sample.

        Returns
        -------
        ndarray of shape (n,)
            Labels from ``classes_``.

        Warns
        -----
        UserWarning
            If the samples lie far outside the training data of `MSDA`, `MSDACV` or `AutoMSDA`.
        """
        winners = self._scores(X).argmax(axis=1)
        return self.classes_[winners]

    def predict_proba(self, X: Any) -> Floats:
        """Estimate each class's posterior probability.

        Parameters
        ----------
        X : array, DataFrame or sparse matrix of shape (n, p)
            One row for each sample.

        Returns
        -------
        ndarray of shape (n, K)
            In the order of ``classes_``.
        """
        return softmax(self._scores(X), axis=1)

    def predict_log_proba(self, X: Any) -> Floats:
        """Take the logarithm of `predict_proba`, without underflow.

        Parameters
        ----------
        X : array, DataFrame or sparse matrix of shape (n, p)
            One row for each sample.

        Returns
        -------
        ndarray of shape (n, K)
            In the order of ``classes_``.
        """
        return log_softmax(self._scores(X), axis=1)

    def transform(self, X: Any) -> Floats:
        """Project on Fisher's directions, strongest first, or on a competitor's ``directions_``.

        Parameters
        ----------
        X : array, DataFrame or sparse matrix of shape (n, p)
            One row for each sample.

        Returns
        -------
        ndarray of shape (n, K-1)
            Centred, with unit variance within the training classes. Columns past the rank of the
            fit are zero.
        """
        X = self._new_samples(X)
        return self.model_.coordinates(X)

    def get_support(self, indices: bool = False) -> Any:
        """Get the selected features, as from a scikit-learn selector.

        Parameters
        ----------
        indices : bool, default False
            Give positions, not a mask.

        Returns
        -------
        ndarray
            A mask of shape (p,), or the sorted positions.
        """
        check_is_fitted(self)
        if indices:
            return self.support_.copy()
        return np.isin(range(self.n_features_in_), self.support_)

    @property
    def selected_features_(self) -> Any:
        """The selected features' names: a DataFrame's own, or x0, x1, ..."""
        return np.array(self.model_.columns.names_at(self.support_), dtype=object)

    @property
    def coef_(self) -> Floats:
        """Slopes of shape (K, p), or (1, p) for two classes, in X's units after any transform.

        `decision_function` is ``X @ coef_.T + intercept_``, with two exceptions. With normal scores
        the slopes apply to those scores. A categorical covariate has no one slope, and gets 0.
        """
        slopes = self.model_.coefficients()[0]
        return np.diff(slopes, axis=0) if len(slopes) == 2 else slopes

    @property
    def intercept_(self) -> Floats:
        """The intercepts that go with `coef_`, of shape (K,), or (1,) for two classes."""
        intercepts = self.model_.coefficients()[1]
        return np.diff(intercepts) if len(intercepts) == 2 else intercepts


def samples_for(estimator: ProjectionClassifier, X: Any, y: Any, groups: Any = None) -> Samples:
    """The samples as ``estimator.fit`` would check and encode them. The estimator is unchanged."""
    return copy.copy(estimator)._samples(X, y, groups=groups)  # noqa: SLF001


def fit_samples(estimator: ProjectionClassifier, samples: Samples) -> FittedModel:
    """Fit to a part of the samples, without repeating the checks of the whole."""
    estimator._fit(samples)  # noqa: SLF001
    return estimator.model_


def restore(estimator: ProjectionClassifier, model: FittedModel) -> None:
    """Make an unfitted estimator the fitted one that ``model`` describes."""
    estimator._adopt(model)  # noqa: SLF001
