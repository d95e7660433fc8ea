"""What every classifier here shares: checked input, and LDA on the projections."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import log_softmax, softmax
from sklearn.base import (
    BaseEstimator,
    ClassifierMixin,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
    clone,
)
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import warn
from msdacvx._utils.types import Floats, Indices
from msdacvx.model.columns import as_table, feature_columns, find_covariates, split_columns
from msdacvx.model.training_range import TrainingRange
from msdacvx.model.transforms import apply_transform, refuse_needless_transform
from msdacvx.problem.covariates import Covariate, owners
from msdacvx.problem.feature_map import dense_columns
from msdacvx.problem.rule import LinearRule, Projections

_WIDE = 50  # With fewer features, a scale may just happen to look like that of logarithms.


class ProjectionClassifier(
    ClassNamePrefixFeaturesOutMixin, ClassifierMixin, TransformerMixin, BaseEstimator
):
    # For classifiers that take none of these, or were pickled without them.
    log_transform: str | None = None
    covariates: Any = None
    adjust_for: Any = None
    _covariates: tuple[Covariate, ...] = ()
    _covariates_of_whole: tuple[Covariate, ...] = ()  # See `clone_for_part`.
    _training_range: TrainingRange | None = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _features(self, X: Any, *, reset: bool = False) -> Any:
        """Check the user's rows, and apply any log transform. Every method reads X through here.

        ``reset`` is for ``fit``: it records the columns' number and names instead of checking them.
        Any covariates are moved to the last columns, as numbers.
        """
        if not reset:
            check_is_fitted(self, "support_")
        X = validate.from_polars(X)
        if reset:
            self._covariates = self._covariates_of_whole or find_covariates(
                X, validate.column_names(X), self.covariates, self.adjust_for
            )
        if self._covariates:
            validate_data(self, X := as_table(X), reset=reset, skip_check_array=True)
            return with_covariates_last(X, self._covariates, self.log_transform)
        validate.refuse_masked(X, "X")
        X = validate.summed_duplicates(X) if validate.is_sparse(X) and X.ndim == 2 else X
        try:
            checked = _as_doubles(X)
            if checked is not None:  # scikit-learn's check of each column's type is slow.
                validate_data(self, X, reset=reset, skip_check_array=True)
            else:
                checked = validate_data(
                    self, X, reset=reset, accept_sparse=("csr", "csc"), ensure_all_finite=False
                )
        except (ValueError, OverflowError) as error:
            if "could not convert" in str(error) or isinstance(error, OverflowError):
                validate.as_matrix(X)  # This raises a clearer error, which names the column.
            raise
        checked = validate.as_matrix(checked)
        validate.refuse_non_finite(checked, validate.column_names(X))
        return apply_transform(checked, self.log_transform, validate.column_names(X))

    def _training_data(self, X: Any, y: Any) -> tuple[Any, Any]:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None"
            )
        given, X = X, self._features(X, reset=True)
        if self.log_transform is not None and X.shape[1] >= _WIDE:
            raw = split_columns(given, self._covariates)[0] if self._covariates else given
            refuse_needless_transform(validate.from_polars(raw), self.log_transform)
        validate.refuse_masked(y, "y")
        if np.asarray(y).ndim == 2:
            y = column_or_1d(y, warn=True)
        classes, codes = validate.encode_labels(y, X.shape[0])
        return X, classes[codes]

    @property
    def _names(self) -> tuple[str, ...] | None:
        return tuple(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None

    @property
    def _feature_columns(self) -> Indices:
        """The position in X of each row of θ."""
        return feature_columns(self._covariates, self.n_features_in_)

    def _adopt(
        self,
        projections: Projections | None,
        index: int,
        priors: Any,
        batch_correction: Floats | None = None,
    ) -> None:
        assert projections is not None
        self.priors_ = projections.priors(priors)
        self._adopt_rule(
            projections.design.classes, projections.rule(index, priors, batch_correction)
        )

    def _adopt_rule(self, classes: Any, rule: LinearRule) -> None:
        self.classes_, self._rule = classes, rule
        self.support_ = self._feature_columns[rule.features]
        self._n_features_out = rule.directions.shape[1]

    def _adopt_saved(self, classes: Any, rule: LinearRule) -> None:
        """Become the classifier that a model file describes."""
        self._adopt_rule(classes, rule)

    def _scores(self, X: Any) -> Floats:
        features = self._features(X)
        if self._training_range is not None:
            warn_if_far(self, dense_columns(features, self._rule.features))
        return self._rule.scores(features)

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
        features = self._features(X)
        return self._rule.coordinates(features)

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
        check_is_fitted(self, "support_")
        if indices:
            return self.support_.copy()
        return np.isin(range(self.n_features_in_), self.support_)

    @property
    def selected_features_(self) -> Any:
        """The selected features' names: a DataFrame's own, or x0, x1, ..."""
        names = self._names
        return np.array([names[j] if names else f"x{j}" for j in self.support_], dtype=object)

    @property
    def coef_(self) -> Floats:
        """Slopes of shape (K, p), or (1, p) for two classes, in X's units after any transform.

        `decision_function` is ``X @ coef_.T + intercept_``, with two exceptions. With normal scores
        the slopes apply to those scores. A categorical covariate has no one slope, and gets 0.
        """
        slopes = np.zeros((len(self.classes_), self.n_features_in_))
        slopes[:, self.support_] = self._rule.slopes.T
        for position, _, slope in self._numeric_covariates():
            slopes[:, position] = slope
        return np.diff(slopes, axis=0) if len(slopes) == 2 else slopes

    @property
    def intercept_(self) -> Floats:
        """The intercepts that go with `coef_`, of shape (K,), or (1,) for two classes."""
        intercepts = self._rule.intercepts - self._rule.centre @ self._rule.slopes
        if (adjustment := self._rule.feature_map.adjustment) is not None:
            intercepts = intercepts + adjustment.class_intercepts
        intercepts = intercepts - sum(mean * slope for _, mean, slope in self._numeric_covariates())
        return np.diff(intercepts) if len(intercepts) == 2 else intercepts

    def _numeric_covariates(self) -> Iterator[tuple[int, float, Floats]]:
        """Each one's position, its mean, and its slopes, both direct and through the features."""
        if (adjustment := self._rule.feature_map.adjustment) is None:
            return
        slopes = adjustment.class_slopes - adjustment.slopes @ self._rule.slopes
        for column, index in enumerate(owners(self._covariates)):
            if self._covariates[index].levels is None:
                yield self._covariates[index].position, adjustment.centre[column], slopes[column]


def with_covariates_last(
    X: Any, covariates: tuple[Covariate, ...], transform: str | None
) -> Floats:
    """A dense matrix of X's checked and transformed features, followed by its covariates."""
    features, C = split_columns(X, covariates)
    names, features = validate.column_names(features), validate.as_matrix(features)
    validate.refuse_non_finite(features, names)
    features = apply_transform(features, transform, names)
    return np.hstack([features.toarray() if validate.is_sparse(features) else features, C])


def _as_doubles(X: Any) -> Floats | None:
    """The values of X if it is a DataFrame whose columns are all doubles, and otherwise None."""
    is_frame = hasattr(X, "iloc") and X.ndim == 2 and X.size
    return X.to_numpy() if is_frame and set(X.dtypes.tolist()) == {np.dtype(float)} else None


# Access for the rest of the package. As methods, these would become part of the public classes.


def rule_of(model: ProjectionClassifier) -> LinearRule:
    return model._rule  # noqa: SLF001


def range_of(model: ProjectionClassifier) -> TrainingRange | None:
    return model._training_range  # noqa: SLF001


def warn_if_far(model: ProjectionClassifier, values: Floats) -> None:
    """``values`` are new samples' selected features, after any log transform."""
    if (known := range_of(model)) and (message := known.warning(values, model.log_transform)):
        warn(message)


def names_of(model: ProjectionClassifier) -> tuple[str, ...] | None:
    return model._names  # noqa: SLF001


def adopt_rule(model: ProjectionClassifier, classes: Any, rule: LinearRule) -> None:
    model._adopt_saved(classes, rule)  # noqa: SLF001


def clone_for_part(model: ProjectionClassifier, covariates: tuple[Covariate, ...]) -> Any:
    """A clone to fit to some of the samples, which takes the covariates as all of them did.

    Batch codes repeat less often in a part, and could otherwise pass for a measurement there.
    """
    part = clone(model)
    part._covariates_of_whole = covariates  # noqa: SLF001
    return part
