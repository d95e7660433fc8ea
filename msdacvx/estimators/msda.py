"""`MSDA`: the classifier at one λ."""

from typing import Any, Self

from msdacvx._utils import validation as validate
from msdacvx.api.solution import Path, Solution, projections_of
from msdacvx.api.solve import bound_path, checked_request, solve_as_path
from msdacvx.estimators.base import ProjectionClassifier
from msdacvx.estimators.matching import floor_and_top
from msdacvx.estimators.preparation import Preparation
from msdacvx.estimators.transforms import apply_transform
from msdacvx.penalties import Penalty
from msdacvx.problem import Problem
from msdacvx.solvers.base import MAX_ITER
from msdacvx.solvers.driver import bind_with_pilot


class MSDAClassifier(ProjectionClassifier):
    """What `MSDA`, `MSDACV` and `AutoMSDA` share: a problem, and a certified solution of it."""

    reference: Any
    contrast: str
    standardize: bool
    screen: int | None
    max_iter: int = MAX_ITER  # For classifiers that were pickled without one.
    solution_: Solution
    cv_error_: float

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = self.log_transform is not None
        return tags

    @property
    def _preparation(self) -> Preparation:
        return Preparation(self.reference, self.contrast, self.standardize, self.screen)

    def _adopt_solution(self, path: Path, index: int, priors: Any) -> None:
        """Become the classifier of ``path[index]``."""
        self.solution_ = path[index]
        self.lam_, self.n_iter_ = self.solution_.lam, len(path)
        self._adopt(projections_of(path), index, priors)

    def training_problem(self, X: Any, y: Any) -> Problem:
        """Build the problem that ``fit(X, y)`` solves.

        Parameters
        ----------
        X : array, DataFrame or sparse matrix of shape (n, p)
            One row for each sample.
        y : array of shape (n,)
            Class labels.

        Returns
        -------
        Problem
            After any transform, standardising and screening.
        """
        names = self._names or validate.column_names(X)
        return self._preparation.problem(apply_transform(X, self.log_transform, names), y, names)


class MSDA(MSDAClassifier):
    """Multiclass sparse discriminant analysis: solve for θ, then fit LDA on the projections Xθ.

    Parameters
    ----------
    lam : float, optional
        By default the geometric middle of the default path. `MSDACV` chooses it from the data.
    penalty : Penalty, optional
        The group lasso by default.
    reference : label, optional
        The class that the others are compared with; by default the first sorted label.
    contrast : {"reference", "symmetric"}, default "reference"
        "symmetric" compares the classes through orthonormal contrasts instead.
    standardize : bool, default False
        Divide each feature by its standard deviation first. ``lam`` and ``solution_`` are then in
        those units.
    priors : array of shape (K,), optional
        In the order of the sorted labels. By default the class proportions.
    screen : int, optional
        Consider only this many features, those with the largest F statistics in the training data.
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

    def fit(self, X: Any, y: Any) -> Self:
        """Solve for θ, and fit LDA on the projections.

        Parameters
        ----------
        X : array, DataFrame or sparse matrix of shape (n, p)
            One row for each sample.
        y : array of shape (n,)
            Class labels.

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
        X, y = self._training_data(X, y)
        problem = self._preparation.problem(X, y, self._names)
        request = checked_request(problem, self.solver, self.tol, self.max_iter)
        penalty = bind_with_pilot(self.penalty, problem)
        if self.height is not None:
            floor, top = floor_and_top(penalty, self.solver)
            path = solve_as_path(penalty, top - (1 - self.height) * (top - floor), request)
        elif (
            self.lam is None
        ):  # The middle of three λs is the geometric middle of the default path.
            path = bound_path(penalty, None, 3, None, request)
        else:
            path = solve_as_path(penalty, self.lam, request)
        self._adopt_solution(path, len(path) // 2, self.priors)
        return self


def preparation_of(model: MSDAClassifier) -> Preparation:
    return model._preparation  # noqa: SLF001
