"""`MSDA`: the classifier at one λ."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import FloorWarning, warn
from msdacvx._utils.types import Floats
from msdacvx.estimators.base import ProjectionClassifier
from msdacvx.estimators.matching import floor_and_top
from msdacvx.model.columns import Columns, Samples
from msdacvx.model.fitted import FittedModel
from msdacvx.model.preprocessor import Preprocessor
from msdacvx.model.training_range import TrainingRange
from msdacvx.penalties import Penalty
from msdacvx.penalties.binding import bind, feature_weights, on_rows
from msdacvx.problem import Problem
from msdacvx.solvers.base import MAX_ITER, SolverChoice
from msdacvx.solvers.path.requests import bound_path, checked_request, solve_as_path
from msdacvx.solvers.path.solution import Path

if TYPE_CHECKING:
    from msdacvx.estimators.msda_cv import MSDACV


class MSDAClassifier(ProjectionClassifier):
    """What `MSDA`, `MSDACV` and `AutoMSDA` share: a problem, and a certified solution of it."""

    def _preprocessor(self, columns: Columns) -> Preprocessor:
        raise NotImplementedError

    def _adopt(self, model: FittedModel) -> None:
        super()._adopt(model)
        self.calibration_, self.batch_correction_ = model.calibration, model.batch_correction
        self.n_groups_ = model.n_groups

    @property
    def cv_error_(self) -> float:
        """The cross-validated error at ``lam_``, if cross-validation chose it."""
        if self.model_.cv_error is None:
            raise AttributeError("Only a cross-validated classifier has cv_error_.")
        return self.model_.cv_error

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
        columns = self.model_.columns if hasattr(self, "model_") else None
        validate.refuse_moved_columns(X, columns.names if columns else None)
        if columns is None or not (columns.names or columns.covariates):
            columns = Columns.of(X, self.covariates, self.adjust_for, self.log_transform)
        samples = columns.samples(X, y, sample_weight)
        samples.refuse_confounded()
        return self._preprocessor(columns).problem(samples)


def fitted_model(
    samples: Samples, path: Path, index: int, priors: Any, batch_correction: Floats | None = None
) -> FittedModel:
    """The classifier of ``path[index]``, where the path was solved on ``samples``."""
    projections = path.projections
    assert projections is not None
    rule = projections.rule(index, priors)
    return FittedModel(
        samples.columns,
        projections.rule_preprocessor(index, batch_correction),
        path[index],
        rule,
        samples.classes,
        projections.priors(priors),
        TrainingRange.of(samples, rule.features),
        batch_correction=batch_correction,
    )


def penalty_on_rows(penalty: Penalty | None, columns: Columns) -> Penalty | None:
    """A user's penalty, which counts the columns of X, in terms of the rows of θ."""
    return on_rows(penalty, columns.labels, columns.features, columns.n_columns)


def preprocessor_for(
    estimator: "MSDA | MSDACV", columns: Columns, penalty: Penalty | None, moments: Any
) -> Preprocessor:
    weights = None
    if estimator.screen is not None and penalty is not None:
        weights = feature_weights(penalty_on_rows(penalty, columns), len(columns.features))
    settings = estimator.reference, estimator.contrast, estimator.standardize, estimator.screen
    return Preprocessor(*settings, moments, estimator.normal_scores, weights)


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
    solver : {"auto", "cd", "cvxpy"} or callable, default "auto"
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
        solver: SolverChoice = "auto",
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
        self._fit(self._samples(X, y, sample_weight))
        return self

    @property
    def height_(self) -> float:
        """That of the `MSDACV` whose model file this classifier was loaded from."""
        if self.model_.cv_height is None:
            raise AttributeError("Only a cross-validated classifier has height_.")
        return self.model_.cv_height

    def _preprocessor(self, columns: Columns) -> Preprocessor:
        return preprocessor_for(self, columns, self.penalty, self.moments)

    def _fit(self, samples: Samples) -> None:
        if self.height is not None and self.lam is not None:
            raise ValueError("Give lam or height, not both: the height determines λ.")
        if self.height is not None and not 0 < validate.non_negative(self.height, "height") <= 1:
            raise ValueError(f"height must be above 0 and at most 1, not {self.height!r}.")
        problem = self._preprocessor(samples.columns).problem(samples)
        request = checked_request(problem, self.solver, self.tol, self.max_iter)
        penalty = bind(penalty_on_rows(self.penalty, samples.columns), problem)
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
        self.n_iter_ = len(path)
        self._adopt(fitted_model(samples, path, len(path) // 2, self.priors))
