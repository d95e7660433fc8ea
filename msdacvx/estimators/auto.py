"""`AutoMSDA`: the classifier for wide data, with nothing to set."""

import math
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.ndimage import gaussian_filter1d

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats
from msdacvx.estimators.folds import Splits
from msdacvx.estimators.held_out import Fold, FoldFit, HeldOut, one_thread, run_folds
from msdacvx.estimators.ridge_paths import RATIOS, RIDGES, SMALL_RIDGE, RidgePaths, fold_paths
from msdacvx.estimators.scoring import choose, fold_losses, summarise
from msdacvx.estimators.tuned import TunedClassifier, Tuning
from msdacvx.model.preparation import Preparation
from msdacvx.moments import Total

_SCREEN = 2000
# The held-out loss is flat over a wide range of λ. Within this much over n of its least value, the
# candidate with the fewest features is taken. One sample left at even odds would cost 0.5 over n.
_TOLERANCE = 0.4
_STAGES = 5  # The small ridge's folds are run in at most this many batches.


class _Choice(NamedTuple):
    """A ridge and a λ, with the folds' results along that ridge's path."""

    ridge: float
    held_out: HeldOut
    errors: Floats  # (folds, λs)
    losses: Floats
    curve: Floats  # The mean loss, smoothed over λ.
    index_on_path: int

    @classmethod
    def least_loss(cls, tuning: Tuning, ridge: float, folds: list[Fold]) -> "_Choice":
        held_out = tuning.held_out(folds)
        errors, losses = fold_losses(held_out, "error", tuning.scoring)
        curve = _smoothed(losses, RATIOS[ridge])
        return cls(ridge, held_out, errors, losses, curve, int(curve.argmin()))

    @property
    def chosen_losses(self) -> Floats:
        return self.losses[:, self.index_on_path]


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
    priors : dict, Series or array of shape (K,), optional
        By label, or in the order of the sorted labels. By default the class proportions.
    nested : bool, default False
        Also repeat the whole fit without each fold, for ``nested_error_``.
    log_transform : {"log2", "log-cpm"}, optional
        Take log2(1 + x) of every X given, or of its counts per million.
    tol : float, default 1e-6
        For ``path_``. The folds are certified at 100 times this, up to 1e-4.
    normal_scores : bool or "within-class", default False
        Replace each feature by normal quantiles of its ranks among the training samples.
        "within-class" uses the ranks within each class instead, as SeSDA does. Recommended,
        though ``coef_`` is then not linear in X. If the ridge of 0.003 wins, X is used as it is.
    covariates : list of column names or positions, optional
        Columns of X, numeric or categorical, that the features are adjusted for and that help to
        predict. They are never penalised, scaled, screened or listed as selected.
    adjust_for : list of column names or positions, optional
        Columns that the features are adjusted for, but that do not predict, such as a batch.
        Whole numbers are batch codes, and so categories, unless they look like a measurement.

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

    @property
    def _preparation(self) -> Preparation:
        return self._preparation_at(getattr(self, "ridge_", RIDGES[0]))

    def _preparation_at(self, ridge: float) -> Preparation:
        """Ranks would destroy the nearly exact linear relations that the small ridge is for."""
        normal_scores = False if ridge == SMALL_RIDGE else self.normal_scores
        return Preparation(
            None, "reference", True, _SCREEN, Total(), normal_scores, self._covariates
        )

    def fit(self, X: Any, y: Any, *, groups: Any = None, sample_weight: Any = None) -> Self:
        """Cross-validate ρ, λ and the calibration, and solve on all the samples.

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
        AutoMSDA
            This classifier.

        Raises
        ------
        ValueError
            If a parameter is invalid, `Problem.from_data` refuses the data, or a fold is too small.
        """
        tol, limit = validate.fraction(self.tol, "tol"), self.max_features
        limit = None if limit is None else validate.count(limit, "max_features")
        self.__dict__.pop("ridge_", None)  # An earlier fit's choice must not affect the problem.
        tuning = self._tuning(X, y, groups, sample_weight)
        by_ridge = zip(RIDGES, self._folds(tuning, tuning.splits, RIDGES, limit), strict=True)
        choices = [_Choice.least_loss(tuning, ridge, folds) for ridge, folds in by_ridge]
        best = self._small_ridge_if_better(tuning, choices, limit) or _shortest(tuning, choices)
        self.ridge_, index = best.ridge, best.index_on_path

        problem = tuning.problem
        if self.normal_scores and self.ridge_ == SMALL_RIDGE:
            problem = self._preparation.problem(tuning.samples)
        with one_thread():  # The matrices are small, so BLAS threads would only add waiting.
            self.path_ = RidgePaths(problem, limit).path(self.ridge_, tol, recheck=True)
        self._adopt_choice(tuning, best.held_out, index, self.path_, index)
        self._record_losses(tuning, best.errors, best.losses, index)
        if len(self.support_) == 0:
            self._caution("No feature was selected: none has class means that differ.")
        self._nest(X, groups, tuning)
        return self

    def _folds(
        self, tuning: Tuning, splits: Splits, ridges: tuple[float, ...], limit: int | None
    ) -> list[list[Fold]]:
        """The folds of each of some ridges, which share their preparation and their λs."""
        solve = partial(fold_paths, ridges=ridges, max_features=limit, tol=self._fold_tol)
        fit = FoldFit(solve, len(RATIOS[ridges[0]]), self._preparation_at(ridges[0]))
        return run_folds(fit, tuning.samples, splits, self.n_jobs, threads=True)

    def _small_ridge_if_better(
        self, tuning: Tuning, choices: list[_Choice], limit: int | None
    ) -> _Choice | None:
        """The small ridge overfits easily, so it must beat the two largest by a standard error.

        Its path is also the slowest. It is not tried if there is no held-out error to cure, and is
        given up once its best λ trails theirs on the folds so far.
        """
        usual = min(choices[1:], key=lambda choice: choice.curve.min())
        if not usual.errors[:, usual.index_on_path].any():
            return None
        folds: list[Fold] = []
        stage = math.ceil(len(tuning.splits) / _STAGES)
        for start in range(0, len(tuning.splits), stage):
            splits = tuning.splits[start : start + stage]
            folds += self._folds(tuning, splits, (SMALL_RIDGE,), limit)[0]
            small = _Choice.least_loss(tuning, SMALL_RIDGE, folds)
            if small.chosen_losses.mean() > usual.chosen_losses[: len(folds)].mean():
                return None
        losses = np.column_stack([usual.chosen_losses, small.chosen_losses])
        wins = choose(losses, tuning.splits, len(tuning.codes), "1se", "largest") == 1
        return small if wins and small.curve.min() < choices[0].curve.min() else None


def _shortest(tuning: Tuning, choices: list[_Choice]) -> _Choice:
    """The candidate with the fewest features, among those whose smoothed loss is near the least."""
    curve = np.concatenate([choice.curve for choice in choices])
    sizes = np.concatenate([choice.held_out.mean_sizes() for choice in choices])
    limit = curve.min() + _TOLERANCE / tuning.samples.each_weight.sum()
    # Smoothing flatters the sparsest λs with their richer neighbours, so their own loss counts too.
    own = np.concatenate([summarise(choice.losses)[0] for choice in choices])
    is_worse = (curve > limit) | (own > max(limit, own[curve.argmin()]))
    row, index = divmod(int(np.lexsort((curve, sizes, is_worse))[0]), len(choices[0].curve))
    return choices[row]._replace(index_on_path=index)


def _smoothed(losses: Floats, ratios: Floats) -> Floats:
    """The mean loss, smoothed over λs within about a factor of two, since it is noisy."""
    mean = summarise(losses)[0]
    known, width = np.isfinite(mean), np.log(2) / np.log(ratios[0] / ratios[1])
    filled = np.where(known, mean, mean[known].max(initial=0))
    return np.where(known, gaussian_filter1d(filled, width, mode="nearest"), np.inf)
