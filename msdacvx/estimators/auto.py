"""`AutoMSDA`: the classifier for wide data, with nothing to set.

It chooses among paths of group elastic nets on the total covariance.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from msdacvx._utils import validation as validate
from msdacvx._utils.rows import lengths
from msdacvx._utils.types import Floats, Indices
from msdacvx.certificates.check import check
from msdacvx.estimators.cross_validation import (
    Candidate,
    CVResult,
    Fold,
    choose,
    cross_validate_paths,
    fold_losses,
    one_thread,
    sparsest,
    summarise,
)
from msdacvx.estimators.docstrings import shares_entries_of
from msdacvx.estimators.folds import Splits
from msdacvx.estimators.msda import MSDA
from msdacvx.estimators.tuned import TunedClassifier
from msdacvx.model.columns import Columns, Samples
from msdacvx.model.fitted import FittedModel
from msdacvx.model.preprocessor import SMALL_RIDGE, Preprocessor, auto_steps
from msdacvx.moments import Total
from msdacvx.penalties import GroupElasticNet
from msdacvx.penalties.binding import bind
from msdacvx.problem import Problem
from msdacvx.solvers.base import MAX_ITER, Request
from msdacvx.solvers.path.driver import solve_lambdas
from msdacvx.solvers.path.solution import Path, finished

# The held-out loss is flat over a wide range of λ. Within this much over n of its least value, the
# candidate with the fewest features is taken. One sample left at even odds would cost 0.5 over n.
_TOLERANCE = 0.4
_STAGES = 5  # The small ridge's folds are run in at most this many batches.
RIDGES = (0.03, 0.3, 3.0)  # Against the features' unit variance. A larger one keeps more of them.
# Each ridge's values of λ over λ_max.
RATIOS = dict.fromkeys(RIDGES, np.geomspace(0.95, 0.03, 20))
RATIOS[SMALL_RIDGE] = np.geomspace(0.3, 0.003, 12)
# A pilot path picks the features under ``max_features``. Its ridge is small, because a large one
# selects correlated features together, and they would use up the limit with the same information.
_PILOT_TOL = 1e-4
_PILOT_RIDGE, _PILOT_RATIOS = 0.03, np.geomspace(0.95, 0.03, 60)


@shares_entries_of(MSDA)
class AutoMSDA(TunedClassifier):
    """Sparse discriminant analysis with its ridge, λ and probabilities tuned, for wide data.

    It standardises the features, keeps the 2,000 largest F statistics, and minimises
    ½ tr(θ'Σθ) − ⟨δ, θ⟩ + λ Σ_j ‖θ_j‖ + ρ/2·‖θ‖², where Σ is the total covariance and δδ' the
    covariance between the classes. It classifies by LDA on the projections, with ρθ'θ added to
    their covariance, and scales the class scores to calibrate the probabilities.

    Apart from the ridge and the screening, this objective is that of MGSDA (Gaynanova, Booth and
    Wells, JASA 2016). The theorems about MSDA do not cover it.

    Parameters
    ----------
    cv : int, scikit-learn splitter, or iterable of (train, test), default 5
        As in `MSDACV`.
    random_state : int or None, default 0
        Shuffles the samples before an integer ``cv`` splits them. None does not shuffle.
    n_jobs : int, optional
        Folds fitted at once. It does not change the result.
    max_features : int, optional
        Select no more than this. A pilot path picks so many, and the rest get infinite weights.
    scoring : {"brier", "error", "balanced_error"}, scikit-learn scorer or its name, optional
        What chooses ρ and λ, as in `MSDACV`. By default the Brier score. The loss is smoothed over
        λ, and the fewest features are taken that keep it within 0.4/n of its least value.
    priors : as in MSDA
    nested : bool, default False
        Also repeat the whole fit without each fold, for ``nested_error_``.
    log_transform : as in MSDA
    tol : float, default 1e-6
        For ``path_``. The folds are certified at 100 times this, up to 1e-4.
    normal_scores : bool or "within-class", default False
        Replace each feature by normal quantiles of its ranks among the training samples.
        "within-class" uses the ranks within each class instead, as SeSDA does. Recommended,
        though ``coef_`` is then not linear in X. If the ridge of 0.003 wins, X is used as it is.
    covariates, adjust_for : as in MSDA

    Attributes
    ----------
    solution_ : Solution
        θ and its certificate, for ``training_problem(X, y)`` under ``solution_.penalty``.
    lam_, ridge_ : float
        The chosen λ and ρ. The ridge is 0.03, 0.3 or 3, or 0.003 if that wins by a standard error.
    calibration_ : float
        The factor on the class scores. It changes no predicted class.
    path_ : Path
        The solutions on all the samples at ``ridge_``. The other attributes are those of `MSDACV`,
        and line up with it.

    Examples
    --------
    >>> import msdacvx as mx
    >>> X, y = mx.theory.paper_model(1, p=100).sample(20, seed=0)
    >>> model = mx.AutoMSDA(max_features=10).fit(X, y)
    >>> len(model.support_) <= 10, model.solution_.certificate.ok
    (True, True)
    """

    _default_scoring = "brier"

    def __init__(
        self,
        cv: Any = 5,
        random_state: Any = 0,
        n_jobs: int | None = None,
        max_features: int | None = None,
        *,
        scoring: Any = None,
        priors: Any = None,
        nested: bool = False,
        log_transform: str | None = None,
        tol: float = 1e-6,
        normal_scores: bool | str = False,
        covariates: Any = None,
        adjust_for: Any = None,
    ) -> None:
        self.cv = cv
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.max_features = max_features
        self.scoring = scoring
        self.priors = priors
        self.nested = nested
        self.log_transform = log_transform
        self.tol = tol
        self.normal_scores = normal_scores
        self.covariates = covariates
        self.adjust_for = adjust_for

    def _preprocessor(self, columns: Columns) -> Preprocessor:
        return preprocessor_at(getattr(self, "ridge_", RIDGES[0]), self.normal_scores)

    def _adopt(self, model: FittedModel) -> None:
        super()._adopt(model)
        assert isinstance(self.solution_.penalty, GroupElasticNet)
        self.ridge_ = self.solution_.penalty.ridge

    def _tune(self, samples: Samples, splits: Splits, final: Samples) -> None:
        tol, limit = validate.fraction(self.tol, "tol"), self.max_features
        limit = None if limit is None else validate.count(limit, "max_features")
        problem = preprocessor_at(RIDGES[0], self.normal_scores).problem(final)
        by_ridge = zip(RIDGES, self._cross_validate(samples, splits, RIDGES), strict=True)
        choices = [self._candidate(ridge, result) for ridge, result in by_ridge]
        best = self._small_ridge_if_better(samples, splits, choices)
        best = best or sparsest(_near_best(samples, choices))

        if self.normal_scores and best.setting == SMALL_RIDGE:
            problem = preprocessor_at(SMALL_RIDGE, self.normal_scores).problem(final)
        with one_thread():  # The matrices are small, so BLAS threads would only add waiting.
            self.path_ = RidgePaths(problem, limit).path(best.setting, tol, recheck=True)
        self._adopt_choice(best, self.path_, best.index, final)
        if len(self.support_) == 0:
            self._caution("No feature was selected: none has class means that differ.")

    def _candidate(self, ridge: float, result: CVResult) -> Candidate:
        """A ridge, at the λ with the least smoothed loss."""
        errors, losses = fold_losses(result, "error", self._scoring)
        curve = _smoothed(losses, RATIOS[ridge])
        return Candidate(ridge, result, errors, losses, curve, int(curve.argmin()))

    def _cross_validate(
        self, samples: Samples, splits: Splits, ridges: tuple[float, ...]
    ) -> list[CVResult]:
        """A result for each of some ridges, which share their preprocessing and their λs."""
        return cross_validate_paths(
            samples,
            splits,
            preprocessor_at(ridges[0], self.normal_scores),
            partial(fold_paths, ridges=ridges, max_features=self.max_features, tol=self._fold_tol),
            n_lambdas=len(RATIOS[ridges[0]]),
            priors=self._priors(samples.classes),
            n_jobs=self.n_jobs,
            threads=True,
        )

    def _small_ridge_if_better(
        self, samples: Samples, splits: Splits, choices: list[Candidate]
    ) -> Candidate | None:
        """The small ridge overfits easily, so it must beat the two largest by a standard error.

        Its path is also the slowest. It is not tried if there is no held-out error to cure, or if
        the least penalised fit so far already overfits. It is given up once its best λ trails
        theirs on the folds so far.
        """

        def beats(losses: Floats, rival: Floats) -> bool:
            both = np.column_stack([rival, losses])
            return choose(both, splits, len(samples.codes), "1se", "largest") == 1

        usual = min(choices[1:], key=lambda choice: choice.curve.min())
        if not usual.errors[:, usual.index].any():
            return None
        if beats(usual.chosen_losses, choices[0].losses[:, -1]):
            return None
        folds: list[Fold] = []
        stage = math.ceil(len(splits) / _STAGES)
        for start in range(0, len(splits), stage):
            (part,) = self._cross_validate(samples, splits[start : start + stage], (SMALL_RIDGE,))
            folds = folds + part.folds
            so_far = replace(part, splits=splits[: len(folds)], folds=folds)
            small = self._candidate(SMALL_RIDGE, so_far)
            if small.chosen_losses.mean() > usual.chosen_losses[: len(folds)].mean():
                return None
        wins = beats(small.chosen_losses, usual.chosen_losses)
        return small if wins and small.curve.min() < choices[0].curve.min() else None


def preprocessor_at(ridge: float, normal_scores: bool | str) -> Preprocessor:
    return replace(auto_steps(ridge, normal_scores), moments=Total())


def _near_best(samples: Samples, choices: list[Candidate]) -> list[Candidate]:
    """Each ridge and λ whose smoothed loss is near the least."""
    curve = np.array([choice.curve for choice in choices])
    limit = curve.min() + _TOLERANCE / samples.each_weight.sum()
    # Smoothing flatters the sparsest λs with their richer neighbours, so their own loss counts too.
    own = np.array([summarise(choice.losses)[0] for choice in choices])
    is_near = (curve <= limit) & (own <= max(limit, own.flat[curve.argmin()]))
    return [replace(choices[row], index=index) for row, index in np.argwhere(is_near).tolist()]


def _smoothed(losses: Floats, ratios: Floats) -> Floats:
    """The mean loss, smoothed over λs within about a factor of two, since it is noisy."""
    mean = summarise(losses)[0]
    known, width = np.isfinite(mean), np.log(2) / np.log(ratios[0] / ratios[1])
    filled = np.where(known, mean, mean[known].max(initial=0))
    return np.where(known, gaussian_filter1d(filled, width, mode="nearest"), np.inf)


class RidgePaths:
    """Solves on only the features that pass screening, and returns paths of the whole problem."""

    def __init__(self, problem: Problem, max_features: int | None) -> None:
        assert problem.summary is not None and problem.summary.encoding.scale is not None
        self.problem, self.weights = problem, None
        self._restrict(np.flatnonzero(problem.summary.encoding.scale))
        if max_features is not None and max_features < len(self.features):
            self._restrict(self._strongest(max_features))
            self.weights = np.full(problem.n_features, np.inf)
            self.weights[self.features] = 1

    def _restrict(self, features: Indices) -> None:
        problem, self.features = self.problem, features
        factor, delta = problem.factor.subset(features), problem.delta[features]
        self.restricted = Problem(factor, delta, problem.freedom)

    def _strongest(self, count: int) -> Indices:
        """The ``count`` features with the largest gradients where a pilot path reaches that size.

        Those are the features that the pilot selected, and the ones nearest to entering.
        """
        pilot = self._solve(_PILOT_RIDGE, _PILOT_RATIOS, _PILOT_TOL, count).points
        gradient = self.restricted.delta
        if len(pilot.lambdas):
            gradient = self.restricted.gradient(pilot.features, pilot.thetas[-1])
        return np.sort(self.features[np.argsort(-lengths(gradient), kind="stable")[:count]])

    def _solve(self, ridge: float, ratios: Floats, tol: float, limit: int) -> Path:
        penalty = bind(GroupElasticNet(ridge), self.restricted)
        lambdas = (self.restricted.delta_size or 1.0) * ratios
        return solve_lambdas(penalty, lambdas, Request(tol, tol, MAX_ITER, limit))

    def path(self, ridge: float, tol: float, *, recheck: bool) -> Path:
        """The path at one ridge. ``recheck`` certifies it again, with all the features."""
        path = self._solve(ridge, RATIOS[ridge], tol, len(self.features))
        points = replace(path.points, features=self.features[path.points.features])
        penalty = bind(GroupElasticNet(ridge, weights=self.weights), self.problem)
        path = replace(
            path, points=points, n_features=self.problem.n_features, penalty=penalty.source
        )
        if recheck:
            path = replace(path, residuals=check(penalty, points, tol))
        return finished(path, self.problem, rule_ridge=ridge)


def fold_paths(
    problem: Problem, ridges: tuple[float, ...], max_features: int | None, tol: float
) -> list[Path]:
    """One path for each ridge."""
    paths = RidgePaths(problem, max_features)
    return [paths.path(ridge, tol, recheck=False) for ridge in ridges]
