"""`MSDACV`: the classifier with λ chosen by cross-validation."""

from typing import Any, Self

import numpy as np

from msdacvx import _validation as validate
from msdacvx.errors import UnboundedError
from msdacvx.estimators import folds
from msdacvx.estimators.held_out import FoldFit, predict_held_out
from msdacvx.estimators.msda import MSDAClassifier
from msdacvx.penalties import Penalty
from msdacvx.penalties.binding import for_subsamples
from msdacvx.results import projections_of, result_of
from msdacvx.solvers.base import MAX_ITER
from msdacvx.solvers.path import bind_with_pilot
from msdacvx.solving import bound_path, checked_request, solve_as_path


class MSDACV(MSDAClassifier):
    """`MSDA` at the λ with the least cross-validated error.

    Parameters
    ----------
    cv : int, scikit-learn splitter, or iterable of (train, test), default 5
        An integer gives that many stratified folds, or as many as the largest class has samples.
        ``PredefinedSplit`` gives a validation set. The model is fitted on all the samples.
    rule : {"min", "1se"}, default "min"
        "1se" takes the largest λ whose error is within one standard error of the least.
    n_jobs : int, optional
        Folds fitted at once. It does not change the result.
    random_state : int, optional
        Shuffles the samples before an integer ``cv`` splits them. None does not shuffle.
    tie_break : {"largest", "smallest"}, default "largest"
        Which λ to take among equal errors. The largest gives the sparsest model.
    lambdas : array of shape (n_lambdas,), optional
        As in `solve_path`. A λ at which some fold has no certified solution is not chosen.
    n_lambdas : int, default 100
        The length of the default grid.
    min_ratio : float, optional
        Where the default grid ends, as in `solve_path`.
    max_features : int, optional
        End the path before the first solution with more features than this.
    penalty : Penalty, optional
        The group lasso by default.
    reference : label, optional
        The class that the others are compared with; by default the first sorted label.
    contrast : {"reference", "symmetric"}, default "reference"
        "symmetric" compares the classes through orthonormal contrasts instead.
    standardize : bool, default False
        Divide each feature by its standard deviation first, as in `MSDA`.
    priors : array of shape (K,), optional
        In the order of the sorted labels. By default the class proportions.
    screen : int, optional
        As in `MSDA`. Each fold screens and standardises its own training samples.
    solver : {"auto", "cd", "cvxpy"}, default "auto"
        As in `solve`.
    tol : float, default 1e-6
        For ``path_``. The folds only count errors, and are certified at 100 times this, up to 1e-4.
    max_iter : int, default 100000
        As in `solve`, for each λ of the path and of every fold.

    Attributes
    ----------
    lam_ : float
        The chosen λ.
    solution_ : Solution
        θ and its certificate, at ``lam_``.
    path_ : Path
        The solutions on all the samples. With a prox of your own they rest on that prox, and only
        ``solution_`` is certified from the expression.
    n_iter_ : int
        The number of λs in ``path_``, not of sweeps.
    cv_errors_ : ndarray of shape (n_folds, len(path_))
        Misclassification rates; infinite where the fold has no certified solution.
    cv_mean_, cv_se_ : ndarray of shape (len(path_),)
        Their mean over the folds, and its standard error.
    cv_error_ : float
        ``cv_mean_`` at ``lam_``. It is optimistic, since the same folds chose λ.
    cv_confusion_ : ndarray of shape (K, K)
        Held-out counts at ``lam_``: true classes in rows, predicted in columns.
    support_ : ndarray of int
        The sorted positions of the selected features.
    classes_, priors_ : ndarray of shape (K,)
        The sorted labels, and the priors in use.

    Examples
    --------
    >>> import msdacvx as mx
    >>> X, y = [[0], [1], [2], [5], [6], [7]], list("aaabbb")
    >>> model = mx.MSDACV(cv=3, lambdas=[6.0, 3.0]).fit(X, y)  # At 6, θ is zero.
    >>> model.cv_mean_.tolist(), model.lam_
    ([0.5, 0.0], 3.0)
    """

    def __init__(
        self,
        cv: Any = 5,
        rule: str = "min",
        n_jobs: int | None = None,
        random_state: Any = None,
        *,
        tie_break: str = "largest",
        lambdas: Any = None,
        n_lambdas: int = 100,
        min_ratio: float | None = None,
        max_features: int | None = None,
        penalty: Penalty | None = None,
        reference: Any = None,
        contrast: str = "reference",
        standardize: bool = False,
        priors: Any = None,
        screen: int | None = None,
        solver: str = "auto",
        tol: float = 1e-6,
        max_iter: int = MAX_ITER,
    ) -> None:
        self.cv = cv
        self.rule = rule
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.tie_break = tie_break
        self.lambdas = lambdas
        self.n_lambdas = n_lambdas
        self.min_ratio = min_ratio
        self.max_features = max_features
        self.penalty = penalty
        self.reference = reference
        self.contrast = contrast
        self.standardize = standardize
        self.priors = priors
        self.screen = screen
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter

    def fit(self, X: Any, y: Any, *, groups: Any = None) -> Self:
        """Solve the path on all the samples and on each fold, and choose λ.

        Parameters
        ----------
        X : array, DataFrame or sparse matrix of shape (n, p)
            One row for each sample.
        y : array of shape (n,)
            Class labels.
        groups : array of shape (n,), optional
            For a splitter that uses them, such as ``StratifiedGroupKFold``.

        Returns
        -------
        MSDACV
            This classifier.

        Raises
        ------
        UnboundedError
            If every λ is below the floor.
        ValueError
            If a parameter is invalid, `Problem.from_data` refuses the data, a fold is too small, or
            every λ selects more than ``max_features``.
        """
        validate.one_of(self.rule, "rule", ("min", "1se"))
        validate.one_of(self.tie_break, "tie_break", ("largest", "smallest"))
        X, y = self._training_data(X, y)
        X = X.tocsr() if validate.is_sparse(X) else np.ascontiguousarray(X)  # Folds take rows.
        classes, codes = np.unique(y, return_inverse=True)
        priors = None if self.priors is None else validate.class_priors(self.priors, len(classes))
        splits = folds.split(self.cv, X, codes, groups, self.random_state)
        problem = self.training_problem(X, y)
        request = checked_request(problem, self.solver, self.tol, self.max_iter, self.max_features)
        penalty = bind_with_pilot(self.penalty, problem)
        trusting = penalty if self.solver == "cvxpy" else penalty.trusting_prox(objectives=True)
        path = bound_path(trusting, self.lambdas, self.n_lambdas, self.min_ratio, request)
        if len(path) == 0:
            if path.stop_reason == "floor":
                ray = result_of(path).ray
                raise UnboundedError("Every λ given is below the floor.", ray and ray.dense())
            raise ValueError(f"Every λ selects more than max_features={self.max_features}.")

        reference = 0 if self.reference is None else classes.tolist().index(self.reference)
        fold_fit = FoldFit(
            self._preparation._replace(reference=reference),
            path.lambdas,
            result_of(path).features,
            self.lambdas is None,
            for_subsamples(self.penalty, penalty),
            self.solver,
            max(self.tol, min(100 * self.tol, 1e-4)),
            self.max_iter,
            priors,
        )
        # The kernel releases the GIL; cvxpy neither does nor is safe in threads.
        compiled = self.solver != "cvxpy" and penalty.is_built_in
        predictions = predict_held_out(fold_fit, X, codes, splits, self.n_jobs, threads=compiled)
        truths = [codes[test] for _, test in splits]
        self.cv_errors_ = np.array(
            [
                np.where(predicted[0] < 0, np.inf, (predicted != truth[:, None]).mean(axis=0))
                for predicted, truth in zip(predictions, truths, strict=True)
            ]
        )
        index = folds.choose(self.cv_errors_, len(truths[0]), self.rule, self.tie_break)
        self.cv_mean_, self.cv_se_ = folds.summarise(self.cv_errors_)
        self.cv_error_ = float(self.cv_mean_[index])
        truth, predicted = np.concatenate(truths), np.vstack(predictions)[:, index]
        self.cv_confusion_ = np.zeros((len(classes), len(classes)), dtype=int)
        np.add.at(self.cv_confusion_, (truth[predicted >= 0], predicted[predicted >= 0]), 1)
        chosen, position = path, index
        if trusting is not penalty:  # The model itself is certified from the expression.
            chosen, position = (
                solve_as_path(
                    penalty, path.lambdas[index], request._replace(max_features=problem.n_features)
                ),
                0,
            )
        self.path_, self.solution_ = path, chosen[position]
        self.lam_, self.n_iter_ = self.solution_.lam, len(path)
        self._adopt(projections_of(chosen), position, priors)
        return self
