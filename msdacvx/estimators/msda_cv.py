"""`MSDACV`: the classifier with λ chosen by cross-validation."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.validation import check_is_fitted

from msdacvx._utils import validation as validate
from msdacvx._utils.errors import FloorWarning, SolverError, UnboundedError, progress
from msdacvx._utils.types import Floats
from msdacvx.estimators.cross_validation import (
    Candidate,
    CVResult,
    choose,
    cross_validate_paths,
    fold_losses,
    sparsest,
    summarise,
)
from msdacvx.estimators.docstrings import shares_entries_of
from msdacvx.estimators.folds import Splits
from msdacvx.estimators.matching import (
    FoldPath,
    acts_as_ridge,
    can_approach_floor,
    floor_and_top,
    path_to_floor,
)
from msdacvx.estimators.msda import MSDA, penalty_on_rows, preprocessor_for
from msdacvx.estimators.tuned import TunedClassifier, listed
from msdacvx.model.columns import Columns, Samples
from msdacvx.model.preprocessor import Preprocessor
from msdacvx.penalties import Penalty
from msdacvx.penalties.binding import bind, for_subsamples
from msdacvx.penalties.bound import BoundPenalty
from msdacvx.problem import Problem
from msdacvx.solvers.base import MAX_ITER, Request, SolverChoice
from msdacvx.solvers.path.driver import recheck, refuse_wrong_prox
from msdacvx.solvers.path.requests import bound_path, checked_request, solve_as_path
from msdacvx.solvers.path.solution import Path, finished

_ADVICE = "Try AutoMSDA (fit --auto) or GroupElasticNet, which have no floor."


class _NoPathError(ValueError):
    """No λ meets ``max_features``. Unlike a bad parameter, this only rules out one candidate."""


class _Setting(NamedTuple):
    """A penalty and moments as they were given, and what they led to on all the samples."""

    penalty: Penalty | None
    moments: Callable[..., Problem] | None
    bound: BoundPenalty
    request: Request
    path: Path
    warned: list[warnings.WarningMessage]  # Held back until this setting is known to win.


@shares_entries_of(MSDA)
class MSDACV(TunedClassifier):
    """`MSDA` at the λ with the least cross-validated error.

    This is the paper's estimator. To classify wide data, `AutoMSDA` is more accurate.

    Parameters
    ----------
    cv : int, scikit-learn splitter, or iterable of (train, test), default 5
        An integer gives that many stratified folds, or as many as the largest class has samples.
        They keep ``groups`` whole.
        ``PredefinedSplit`` gives a validation set. With a single split, ``lam_`` is the very λ that
        was validated. The model is fitted on all the samples.
    rule : {"min", "1se"}, default "min"
        "1se" takes the largest λ whose error is within one standard error of the least.
    n_jobs : int, optional
        Folds fitted at once. It does not change the result.
    random_state : int or None, default 0
        Shuffles the samples before an integer ``cv`` splits them. None does not shuffle.
    tie_break : {"largest", "smallest"}, default "largest"
        Which λ to take among equal errors. The largest gives the sparsest model.
    lambdas : array of shape (n_lambdas,), optional
        As in `solve_path`. Every fold uses these, and a λ at which one has no certified solution is
        not chosen. Without them, or if they are all below a fold's floor, each fold uses the λs
        that stand at the same heights between its own floor and λ_max as those of ``path_`` do.
    n_lambdas : int, default 100
        The length of the default grid.
    min_ratio : float, optional
        Where the default grid ends, as in `solve_path`. Without it, where p ≥ 4(n−K) the grid goes
        on to 1% of the way from the floor to λ_max if a floor binds or the best λ is near its end.
        It does not if the penalty itself removes the floor, as a ridge does.
    max_features : int, optional
        End the path before the first solution with more features than this.
    penalty : Penalty or list of them, optional
        The group lasso by default. Its positions count the columns of X, covariates included.
        A list is tuned together with λ, on the same folds. The least loss wins, whatever ``rule``
        is; then the fewest features; then the first listed.
    reference, contrast : as in MSDA
    standardize : bool, default False
        Divide each feature by its standard deviation first, as in `MSDA`.
    priors : as in MSDA
    screen : int, optional
        As in `MSDA`. Each fold screens and standardises its own training samples.
    solver : as in MSDA
    tol : float, default 1e-6
        For ``path_``. The folds only count errors, and are certified at 100 times this, up to 1e-4.
    max_iter : int, default 100000
        As in `solve`, for each λ of the path and of every fold.
    scoring : {"error", "balanced_error", "brier"}, scikit-learn scorer or its name, optional
        What chooses λ; by default the error. "balanced_error" weighs the classes equally, and makes
        the default priors equal. A scorer may ask only about the held-out samples that it is given.
    nested : bool, default False
        Also repeat the whole fit without each fold, for ``nested_error_``.
    log_transform : as in MSDA
    moments : callable or list of them, optional
        Takes (X, y) and returns a `Problem`, as those in `msdacvx.moments` do. It replaces the
        pooled covariance, and sees X after any normal scores, adjustment and standardising.
        A list is tuned as that of ``penalty`` is, and each is tried with each penalty.
    normal_scores, covariates, adjust_for : as in MSDA

    Attributes
    ----------
    lam_ : float
        The chosen λ. `height_` gives it in a form that suits any resample.
    penalty_, moments_ : Penalty, callable or None
        The winners, as they were given. The other attributes are those of a fit with these alone.
    candidate_losses_ : ndarray of shape (n_penalties, n_moments)
        Each combination's least ``cv_loss_mean_``. It is infinite for one that has no solution, or
        none on a fold where another has.
    solution_ : Solution
        θ and its certificate, at ``lam_``.
    calibration_ : float
        The factor on the class scores with the least held-out log-loss. It changes no predicted
        class.
    batch_correction_ : ndarray of shape (K, K) or None
        With covariates: the share of the training class means that the folds showed to be
        overfitting, and that was taken out of the covariates' slopes.
    n_groups_ : int or None
        The number of ``groups`` that ``fit`` was given.
    path_ : Path
        The solutions on all the samples. If your own prox has an expression that cannot be read,
        they rest on that prox, and only ``solution_`` is certified from the expression.
    n_iter_ : int
        The number of λs in ``path_``, not of sweeps.
    cv_errors_ : ndarray of shape (n_folds, n_points)
        Misclassification rates along ``path_``; infinite where a fold has no certified solution.
    cv_mean_, cv_se_ : ndarray of shape (n_points,)
        Their mean over the folds, and its standard error, which repeated folds do not shrink.
    cv_losses_, cv_loss_mean_, cv_loss_se_ : ndarray
        Likewise for ``scoring``. A scorer's values are negated.
    cv_error_ : float
        ``cv_mean_`` at ``lam_``. It is optimistic, since the same folds chose λ.
    nested_error_ : float
        With ``nested``: the error on samples that had no part in choosing λ.
    selection_frequency_ : ndarray of shape (p,)
        The share of the folds that selected each feature at ``lam_``. Folds share most of their
        samples, so this is no evidence that a feature is real; see `msdacvx.inference`.
    cautions_ : tuple of str
        The warnings about how far to trust the fit.
    cv_confusion_ : ndarray of shape (K, K)
        Held-out counts at ``lam_``: true classes in rows, predicted in columns.
    support_, classes_, priors_ : as in MSDA

    Examples
    --------
    >>> import msdacvx as mx
    >>> X, y = [[0], [1], [2], [1], [5], [6], [7], [6]], list("aaaabbbb")
    >>> model = mx.MSDACV(cv=4, lambdas=[6.0, 3.0]).fit(X, y)  # At 6, θ is zero.
    >>> model.cv_mean_.tolist(), model.lam_
    ([0.5, 0.0], 3.0)
    """

    def __init__(
        self,
        cv: Any = 5,
        rule: str = "min",
        n_jobs: int | None = None,
        random_state: Any = 0,
        *,
        tie_break: str = "largest",
        lambdas: Any = None,
        n_lambdas: int = 100,
        min_ratio: float | None = None,
        max_features: int | None = None,
        penalty: Penalty | Sequence[Penalty | None] | None = None,
        reference: Any = None,
        contrast: str = "reference",
        standardize: bool = False,
        priors: Any = None,
        screen: int | None = None,
        solver: SolverChoice = "auto",
        tol: float = 1e-6,
        max_iter: int = MAX_ITER,
        scoring: Any = None,
        nested: bool = False,
        log_transform: str | None = None,
        moments: Callable[..., Problem] | Sequence[Callable[..., Problem] | None] | None = None,
        normal_scores: bool | str = False,
        covariates: Any = None,
        adjust_for: Any = None,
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
        self.scoring = scoring
        self.nested = nested
        self.log_transform = log_transform
        self.moments = moments
        self.normal_scores = normal_scores
        self.covariates = covariates
        self.adjust_for = adjust_for

    def _preprocessor(self, columns: Columns) -> Preprocessor:
        given: tuple[Any, Any] = self.penalty, self.moments
        if any(isinstance(each, list | tuple) for each in given):
            check_is_fitted(self, msg="A list has no one problem until fit has chosen from it.")
            given = self.penalty_, self.moments_
        return preprocessor_for(self, columns, *given)

    def _tune(self, samples: Samples, splits: Splits, final: Samples) -> None:
        validate.one_of(self.rule, "rule", ("min", "1se"))
        validate.one_of(self.tie_break, "tie_break", ("largest", "smallest"))
        winner, self.candidate_losses_ = self._best_candidate(samples, splits, final)
        self.penalty_, self.moments_, penalty, request, path, warned = winner.setting
        shown: dict[Any, Any] = {}
        for each in warned:
            warnings.warn_explicit(
                each.message, each.category, each.filename, each.lineno, registry=shown
            )
        chosen, position = path, winner.index
        if self._trusting(penalty) is not penalty:  # θ is certified from the penalty's expression.
            unlimited = request._replace(max_features=penalty.problem.n_features)
            chosen, position = _from_expression(penalty, path, winner.index, unlimited), 0
        self._adopt_choice(winner, chosen, position, final)
        self.path_ = path
        self._height: BoundPenalty | float = penalty
        self._caution_on_choice(winner.index, winner.result.met_floor)

    def _best_candidate(
        self, samples: Samples, splits: Splits, final: Samples
    ) -> tuple[Candidate, Floats]:
        """The winner, and every least loss. A candidate holds a problem, so losers are let go."""
        penalties, moments = listed(self.penalty, "penalty"), listed(self.moments, "moments")
        pairs = list(itertools.product(penalties, moments))
        losses, failures = np.full((len(splits), len(pairs)), np.inf), []
        leaders: dict[int, Candidate] = {}
        with progress(len(pairs), "candidates") as report:
            for number, pair in enumerate(pairs):
                try:
                    new = self._candidate(samples, splits, final, *pair, quiet=len(pairs) > 1)
                except (UnboundedError, _NoPathError) as error:
                    failures.append(error)
                    continue
                leaders[number], losses[:, number] = new, new.losses[:, new.curve.argmin()]
                means = summarise(losses)[0]
                least = means[list(leaders)].min() + 1e-12
                winner = sparsest([leaders[each] for each in leaders if means[each] <= least])
                leaders = {each: winner for each in leaders if leaders[each] is winner}
                report(number + 1)
        if not leaders:
            raise failures[0]
        return winner, means.reshape(len(penalties), len(moments))

    def _candidate(
        self,
        samples: Samples,
        splits: Splits,
        final: Samples,
        penalty: Penalty | None,
        moments: Any,
        *,
        quiet: bool,
    ) -> Candidate:
        """One penalty with one estimate of the moments, at the λ that ``rule`` takes."""
        recording = warnings.catch_warnings(record=True, action="always")
        with recording if quiet else nullcontext([]) as warned:
            preprocessor = preprocessor_for(self, samples.columns, penalty, moments)
            problem = preprocessor.problem(final)
            request = checked_request(
                problem, self.solver, self.tol, self.max_iter, self.max_features
            )
            on_rows = penalty_on_rows(penalty, samples.columns)
            bound = bind(on_rows, problem)
            path, result = self._cross_validate(
                samples, splits, preprocessor, on_rows, bound, request
            )
            errors, losses = fold_losses(result, "error", self._scoring)
        setting = _Setting(penalty, moments, bound, request, path, warned)
        curve, index = summarise(losses)[0], self._choose(result, losses)
        return Candidate(setting, result, errors, losses, curve, index)

    def _trusting(self, penalty: BoundPenalty) -> BoundPenalty:
        """For speed, the paths take a user's prox on trust if its expression cannot be read."""
        return penalty if self.solver == "cvxpy" else penalty.trusting_prox(objectives=True)

    @property
    def height_(self) -> float:
        """Where ``lam_`` stands between the floor (0) and λ_max (1), for ``MSDA(height=)``.

        Finding the floor can take longer than the fit did. So it waits until this is first read or
        the classifier is pickled, and until then the classifier holds on to its problem.
        """
        if isinstance(self._height, BoundPenalty):
            try:
                floor, top = floor_and_top(self._height, self.solver)
            except (SolverError, ValueError):  # As for a penalty that has no λ_max.
                floor = top = np.nan
            share = 1.0 if self.lam_ >= top else (self.lam_ - floor) / (top - floor)
            # A λ that was solved can lie inside the floor's bracket, and must not get the height 0.
            self._height = float(np.maximum(share, 1e-6))
        return self._height

    def __getstate__(self) -> Any:
        if hasattr(self, "_height"):
            self._height = self.height_
        return super().__getstate__()

    def _choose(self, result: CVResult, losses: Floats) -> int:
        return choose(losses, result.splits, len(result.samples.codes), self.rule, self.tie_break)

    def _cross_validate(
        self,
        samples: Samples,
        splits: Splits,
        preprocessor: Preprocessor,
        unbound: Penalty | None,
        checked: BoundPenalty,
        request: Request,
    ) -> tuple[Path, CVResult]:
        """The path on all the samples, and each fold's results along it.

        The default grid is tried first. If the floor or the end of that grid limits the choice of
        λ, the folds are fitted again, on a longer grid if possible; see `matching`.
        """
        penalty = self._trusting(checked)
        path = bound_path(penalty, self.lambdas, self.n_lambdas, self.min_ratio, request)
        refuse_wrong_prox(penalty, path, self.solver)
        if callable(self.solver) and 2 * path.residuals.fails(self._fold_tol).sum() > len(path):
            # Choosing among the λs that are left would give a poor model for no fault of the data.
            raise SolverError(
                f"{np.count_nonzero(~path.certified)} of {len(path)} solutions are not certified, "
                f"so λ cannot be chosen. {path.advice} Or raise tol."
            )
        if len(path) == 0:
            if path.stop_reason == "floor":
                ray = path.points.ray
                raise UnboundedError("Every λ given is below the floor.", ray and ray.dense())
            raise _NoPathError(f"Every λ selects more than max_features={self.max_features}.")
        tol, p, likely = self._fold_tol, penalty.problem.n_features, path.points.features
        fold_request = Request(tol, tol, self.max_iter, p, self.solver, likely=likely)
        fold_penalty = for_subsamples(unbound, checked)
        fold_path = FoldPath(fold_penalty, fold_request, path.lambdas, self.lambdas is None)
        # The compiled solvers release the GIL. cvxpy is not safe in threads, nor may a user's be.
        threads = self.solver in ("auto", "cd") and checked.is_built_in

        def run(fold_path: FoldPath) -> CVResult:
            return cross_validate_paths(
                samples,
                splits,
                preprocessor,
                fold_path.solve,
                n_lambdas=len(fold_path.lambdas),
                priors=self._priors(samples.classes),
                n_jobs=self.n_jobs,
                threads=threads,
            )[0]

        single_split = len(splits) == 1  # A validation set uses the path's own λs.
        at_floor = path.stop_reason == "floor"
        if self.lambdas is not None:
            result = run(fold_path)
            if result.met_floor and not result.certified.any(axis=1).all():
                # The corrections need held-out scores, even if every λ is below a fold's floor.
                result = run(fold_path.at_heights_of(path, penalty))
            return path, result
        if not path.lambdas.all() or (at_floor and single_split):
            return path, run(fold_path)
        can_extend = self.min_ratio is None and len(path) > 1 and path.stop_reason != "max_features"
        can_extend = can_extend and can_approach_floor(penalty, request)
        if not at_floor:
            result = run(fold_path)
            if not self._should_refit(result, can_extend):
                return path, result
            if not result.met_floor and acts_as_ridge(penalty):
                return path, result
        if can_extend:
            path = path_to_floor(penalty, self.n_lambdas, request._replace(likely=likely))
        if single_split:
            return path, run(fold_path._replace(lambdas=path.lambdas))
        return path, run(fold_path.at_heights_of(path, penalty))

    def _should_refit(self, result: CVResult, can_extend: bool) -> bool:
        """Whether λs nearer to the floor than the folds have tried might predict better."""
        (losses,) = fold_losses(result, self._scoring)
        n_usable = int(np.isfinite(summarise(losses)[0]).sum())
        near_end = self._choose(result, losses) + 1 >= 0.75 * n_usable
        met_floor = result.met_floor
        if len(result.folds) == 1:  # Smaller λs help only if the training part can reach them.
            return can_extend and near_end and not met_floor
        return (near_end or met_floor) if can_extend else (near_end and met_floor)

    def _caution_on_choice(self, index: int, floor_binds: bool) -> None:
        floor_binds |= self.path_.stop_reason == "floor"
        last = np.flatnonzero(np.isfinite(self.cv_mean_)).max(initial=0)
        cut_by_user = self.path_.stop_reason == "max_features" and last == len(self.path_) - 1
        if len(self.support_) == 0:
            self._caution(
                "No feature was selected: no λ that was tried predicts better than the priors "
                f"alone. {_ADVICE if floor_binds else 'Try standardize=True, or AutoMSDA.'}",
                FloorWarning if floor_binds else UserWarning,
            )
        elif floor_binds and index >= 0.95 * last and not cut_by_user:
            self._caution(
                "The chosen λ is at the edge of the floor, below which MSDA has no solution on "
                f"these samples or on some fold, so more features might predict better. "
                f"{_ADVICE}",
                FloorWarning,
            )


def _from_expression(penalty: BoundPenalty, path: Path, index: int, request: Request) -> Path:
    """The solution at ``path.lambdas[index]``, certified from the penalty's cvxpy expression.

    The path's own θ is checked first, which exposes a wrong prox and usually saves a solve.
    """
    result = recheck(penalty, path, index, request.tol)
    if result.residuals.optimality_error[0] <= request.tol:
        return finished(result, penalty.problem)
    return solve_as_path(penalty, path.lambdas[index], request)
