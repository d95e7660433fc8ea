"""`MSDA`: the classifier at one λ."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import FloorWarning, warn
from msdacvx._utils.types import Floats
from msdacvx.estimators.base import ProjectionClassifier, rule_of, with_covariates_last
from msdacvx.estimators.matching import floor_and_top
from msdacvx.model.columns import feature_columns, find_covariates
from msdacvx.model.preparation import Preparation, Samples
from msdacvx.model.training_range import TrainingRange
from msdacvx.model.transforms import apply_transform
from msdacvx.penalties import Penalty
from msdacvx.penalties.binding import bind, feature_weights, on_columns, on_rows
from msdacvx.problem import Problem
from msdacvx.problem.covariates import Covariate
from msdacvx.problem.feature_map import dense_columns
from msdacvx.problem.rule import LinearRule
from msdacvx.solvers.base import MAX_ITER
from msdacvx.solvers.path.requests import bound_path, checked_request, solve_as_path
from msdacvx.solvers.path.solution import Path, Solution


class MSDAClassifier(ProjectionClassifier):
    """What `MSDA`, `MSDACV` and `AutoMSDA` share: a problem, and a certified solution of it."""

    reference: Any
    contrast: str
    standardize: bool
    screen: int | None
    # For classifiers that were pickled without them.
    max_iter: int = MAX_ITER
    moments: Callable[..., Problem] | None = None
    normal_scores: bool | str = False
    _penalty: Penalty | None = None  # In terms of θ's rows.
    _penalty_weights: Floats | None = None
    solution_: Solution
    cv_error_: float

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = self.log_transform is not None
        return tags

    @property
    def _preparation(self) -> Preparation:
        settings = self.reference, self.contrast, self.standardize, self.screen
        steps = self.moments, self.normal_scores, self._covariates, self._penalty_weights
        return Preparation(*settings, *steps)

    def _samples(self, X: Any, y: Any, sample_weight: Any) -> Samples:
        """Check the training data, and record its columns."""
        columns = validate.column_names(X)  # Unlike scikit-learn's names, these may be numbers.
        X, y = self._training_data(X, y)
        self._penalty, self._penalty_weights = self._penalty_on_rows(
            columns, self._covariates, self.n_features_in_
        )
        names = _feature_names(self._names, self._covariates)
        return Samples.of(X, y, sample_weight, names)

    def _penalty_on_rows(
        self, names: tuple[str, ...] | None, covariates: tuple[Covariate, ...], n_columns: int
    ) -> tuple[Penalty | None, Floats | None]:
        """Any penalty in terms of θ's rows, and its weights if screening needs them."""
        if (penalty := getattr(self, "penalty", None)) is None:
            return None, None
        columns = feature_columns(covariates, n_columns)
        penalty = on_rows(penalty, names, columns, n_columns)
        return penalty, None if self.screen is None else feature_weights(penalty, len(columns))

    def _adopt_solution(self, path: Path, index: int, priors: Any, samples: Samples) -> None:
        """Become the classifier of ``path[index]``."""
        self.solution_ = path[index]
        self.lam_, self.n_iter_ = self.solution_.lam, len(path)
        self._adopt(path.projections, index, priors, getattr(self, "batch_correction_", None))
        self._training_range = training_range(self, samples)

    def training_problem(self, X: Any, y: Any, *, sample_weight: Any = None) -> Problem:
        """Build the problem that ``fit(X, y)`` solves.

        Parameters
        ----------
        X : array, DataFrame or sparse matrix of shape (n, p)
            One row for each sample.
        y : array of shape (n,)
            Class labels.
        sample_weight : array of shape (n,), optional
            How many times each sample counts: a whole number is the same as repeating its row.

        Returns
        -------
        Problem
            After any transform, adjustment, standardising and screening. It has a row for each
            feature, and none for covariates.
        """
        validate.refuse_moved_columns(X, self._names)
        names, given = self._names or validate.column_names(X), X
        if covariates := self._covariates or find_covariates(
            X, names, self.covariates, self.adjust_for
        ):
            X = with_covariates_last(X, covariates, self.log_transform)
        else:
            X = apply_transform(X, self.log_transform, names)
        samples = Samples.of(X, y, sample_weight, _feature_names(names, covariates))
        weights = self._penalty_on_rows(names, covariates, np.shape(given)[1])[1]
        preparation = self._preparation._replace(covariates=covariates, penalty_weights=weights)
        return preparation.problem(samples)


def training_range(model: MSDAClassifier, samples: Samples) -> TrainingRange | None:
    rule = rule_of(model)
    n_columns = samples.X.shape[1]
    of_covariates = np.arange(n_columns - rule.feature_map.n_covariate_columns, n_columns)
    values, C = (dense_columns(samples.X, columns) for columns in (rule.features, of_covariates))
    return TrainingRange.of(values, samples.codes, samples.each_weight, C)


def _feature_names(
    names: tuple[str, ...] | None, covariates: tuple[Covariate, ...]
) -> tuple[str, ...] | None:
    if names is None or not covariates:
        return names
    return tuple(names[j] for j in feature_columns(covariates, len(names)))


class MSDA(MSDAClassifier):
    """Multiclass sparse discriminant analysis: solve for θ, then fit LDA on the projections Xθ.

    Parameters
    ----------
    lam : float, optional
        By default the geometric middle of the default path. `MSDACV` chooses it from the data.
    penalty : Penalty, optional
        The group lasso by default. Its positions count the columns of X, covariates included.
    reference : label, optional
        The class that the others are compared with; by default the first sorted label.
    contrast : {"reference", "symmetric"}, default "reference"
        "symmetric" compares the classes through orthonormal contrasts instead.
    standardize : bool, default False
        Divide each feature by its standard deviation first. ``lam`` and ``solution_`` are then in
        those units.
    priors : dict, Series or array of shape (K,), optional
        By label, or in the order of the sorted labels. By default the class proportions.
    screen : int, optional
        Consider only this many features, those with the largest F statistics in the training data.
        Features of weight 0 are kept besides, and those of infinite weight take no place.
    solver : {"auto", "cd", "cvxpy"}, default "auto"
        As in `solve`.
    tol : float, default 1e-6
        The bound on the certificate's KKT residual and relative gap.
    max_iter : int, default 100000
        The limit on sweeps and Newton steps at each λ.
    log_transform : {"log2", "log-cpm"}, optional
        Take log2(1 + x) of every X given, or of its counts per million.
    height : float in (0, 1], optional
        In place of ``lam``: λ = floor + height·(λ_max − floor), for the data being fitted. A fixed
        λ can be below a resample's floor, but a height never is. `MSDACV` reports its ``height_``.
        The floor is located to 0.1%, or to 2% for a penalty with a prox of your own.
    moments : callable, optional
        Takes (X, y) and returns a `Problem`, as those in `msdacvx.moments` do. It replaces the
        pooled covariance, and sees X after any normal scores, adjustment and standardising.
    normal_scores : bool or "within-class", default False
        Replace each feature by normal quantiles of its ranks among the training samples.
        "within-class" uses the ranks within each class instead, as SeSDA does.
    covariates : list of column names or positions, optional
        Columns of X, numeric or categorical, that the features are adjusted for and that help to
        predict. They are never penalised, scaled, screened or listed as selected.
    adjust_for : list of column names or positions, optional
        Columns that the features are adjusted for, but that do not predict, such as a batch.
        Whole numbers are batch codes, and so categories, unless they look like a measurement.

    Attributes
    ----------
    solution_ : Solution
        θ and its certificate.
    lam_ : float
        The λ in use.
    n_iter_ : int
        How many λs were solved on the training data. It does not count the sweeps that
        ``max_iter`` limits: ``solution_.certificate`` says whether those sufficed.
    support_ : ndarray of int
        The sorted positions of the selected features.
    classes_, priors_ : ndarray of shape (K,)
        The sorted labels, and the priors in use.

    Examples
    --------
    >>> import msdacvx as mx
    >>> X, y = [[0, 1], [1, 0], [0, 0], [5, 1], [6, 0], [5, 0]], list("aaabbb")
    >>> model = mx.MSDA(lam=3.0).fit(X, y)
    >>> model.predict([[4, 0]]).tolist(), model.solution_.certificate.ok
    (['b'], True)
    """

    height: float | None = None  # For classifiers that were pickled without one.

    def __init__(
        self,
        lam: float | None = None,
        penalty: Penalty | None = None,
        reference: Any = None,
        contrast: str = "reference",
        standardize: bool = False,
        priors: Any = None,
        *,
        screen: int | None = None,
        solver: str = "auto",
        tol: float = 1e-6,
        max_iter: int = MAX_ITER,
        log_transform: str | None = None,
        height: float | None = None,
        moments: Callable[..., Problem] | None = None,
        normal_scores: bool | str = False,
        covariates: Any = None,
        adjust_for: Any = None,
    ) -> None:
        self.lam = lam
        self.penalty = penalty
        self.reference = reference
        self.contrast = contrast
        self.standardize = standardize
        self.priors = priors
        self.screen = screen
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.log_transform = log_transform
        self.height = height
        self.moments = moments
        self.normal_scores = normal_scores
        self.covariates = covariates
        self.adjust_for = adjust_for

    def fit(self, X: Any, y: Any, *, sample_weight: Any = None) -> Self:
        """Solve for θ, and fit LDA on the projections.

        Parameters
        ----------
        X : array, DataFrame or sparse matrix of shape (n, p)
            One row for each sample.
        y : array of shape (n,)
            Class labels.
        sample_weight : array of shape (n,), optional
            How many times each sample counts: a whole number is the same as repeating its row.

        Returns
        -------
        MSDA
            This classifier. If θ is not certified, it comes with a ``ConvergenceWarning``.

        Raises
        ------
        UnboundedError
            If ``lam`` is below the floor.
        ValueError
            If a parameter is invalid, or `Problem.from_data` refuses the data.
        """
        if self.height is not None and self.lam is not None:
            raise ValueError("Give lam or height, not both: the height determines λ.")
        if self.height is not None and not 0 < validate.non_negative(self.height, "height") <= 1:
            raise ValueError(f"height must be above 0 and at most 1, not {self.height!r}.")
        samples = self._samples(X, y, sample_weight)
        problem = self._preparation.problem(samples)
        request = checked_request(problem, self.solver, self.tol, self.max_iter)
        penalty = bind(self._penalty, problem)
        if self.height is not None:
            floor, top = floor_and_top(penalty, self.solver)
            path = solve_as_path(penalty, top - (1 - self.height) * (top - floor), request)
        elif self.lam is None:
            # The middle of three λs is the geometric middle of the default path.
            path = bound_path(penalty, None, 3, None, request)
            if len(path) == 1 and path.stop_reason == "floor":
                warn(
                    "No feature was selected: the default path meets the floor straight after "
                    "λ_max. Give the penalty a ridge, or let MSDACV try λs nearer to λ_max.",
                    FloorWarning,
                )
        else:
            path = solve_as_path(penalty, self.lam, request)
        for name in ("calibration_", "batch_correction_", "n_groups_", "cv_error_", "height_"):
            self.__dict__.pop(name, None)  # These come from a tuned classifier's model file.
        self._adopt_solution(path, len(path) // 2, self.priors, samples)
        return self

    def _adopt_saved(self, classes: Any, rule: LinearRule) -> None:
        # A file holds the solution's penalty, whose positions count the rows of θ.
        self.penalty = on_columns(self.penalty, self._feature_columns)
        super()._adopt_saved(classes, rule)


def preparation_of(model: MSDAClassifier) -> Preparation:
    return model._preparation  # noqa: SLF001
