"""`AutoMSDA`: the classifier for wide data, with nothing to set."""

from functools import partial
from typing import Any, Self

import numpy as np
from scipy.ndimage import gaussian_filter1d

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats
from msdacvx.estimators.held_out import one_thread
from msdacvx.estimators.preparation import Preparation
from msdacvx.estimators.ridge_paths import RATIOS, RIDGES, RidgePaths, fold_paths
from msdacvx.estimators.scoring import calibrate, class_weights, summarise
from msdacvx.estimators.tuned import TunedClassifier
from msdacvx.moments import Total

_SCREEN = 2000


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
    random_state : int, optional
        Shuffles the samples before an integer ``cv`` splits them. None does not shuffle.
    n_jobs : int, optional
        Folds fitted at once. It does not change the result.
    max_features : int, optional
        Select no more than this. A pilot path picks so many, and the rest get infinite weights.
    scoring : {"brier", "error", "balanced_error"}, scikit-learn scorer or its name, optional
        What chooses ρ and λ, as in `MSDACV`. The Brier score is the default, and breaks ties. The
        curve is smoothed over λ first.
    priors : array of shape (K,), optional
        In the order of the sorted labels. By default the class proportions.
    nested : bool, default False
        Also repeat the whole fit without each fold, for ``nested_error_``.
    log_transform : {"log2", "log-cpm"}, optional
        Take log2(1 + x) of every X given, or of its counts per million.
    tol : float, default 1e-6
        For ``path_``. The folds are certified at 100 times this, up to 1e-4.
    normal_scores : bool or "within-class", default False
        Replace each feature by normal quantiles of its ranks among the training samples.
        "within-class" uses the ranks within each class instead, as SeSDA does.
    covariates : list of column names or positions, optional
        Columns of X, numeric or categorical, that the features are adjusted for and that help to
        predict. They are never penalised, scaled, screened or listed as selected.
    adjust_for : list of column names or positions, optional
        Columns that the features are adjusted for, but that do not predict, such as a batch.

    Attributes
    ----------
    solution_ : Solution
        θ and its certificate, for ``training_problem(X, y)`` under ``solution_.penalty``.
    lam_, ridge_ : float
        The chosen λ and ρ.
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
    _calibrates = True

    def __init__(
        self,
        cv: Any = 5,
        random_state: Any = None,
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
        steps = Total(), self.normal_scores, self._covariates
        return Preparation(None, "reference", True, _SCREEN, *steps)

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
        tuning = self._tuning(X, y, groups, sample_weight)
        solve = partial(fold_paths, max_features=limit, tol=self._fold_tol)
        held_out = self._run_folds(tuning, solve, len(RATIOS), threads=True)
        weights = class_weights(tuning.scoring, tuning.samples, tuning.splits)
        factors, held_out = calibrate(held_out, weights)

        losses = tuning.losses(held_out)
        # The Brier score, with a tiny weight, breaks ties.
        best = (_smoothed(losses) + 1e-9 * _smoothed(tuning.losses(held_out, "brier"))).argmin()
        row, index = divmod(int(best), len(RATIOS))
        self.ridge_, self.calibration_ = RIDGES[row], float(factors[best])
        with one_thread():  # The matrices are small, so BLAS threads would only add waiting.
            self.path_ = RidgePaths(tuning.problem, limit).path(self.ridge_, tol, recheck=True)
        self._adopt_solution(self.path_, index, tuning.priors)
        self._rule = self._rule.calibrated(self.calibration_)

        chosen = slice(row * len(RATIOS), (row + 1) * len(RATIOS))
        self._record(tuning, [fold.part(chosen) for fold in held_out], losses[:, chosen], index)
        if len(self.support_) == 0:
            self._caution("No feature was selected: none has class means that differ.")
        self._nest(X, groups, tuning)
        return self


def _smoothed(losses: Floats) -> Floats:
    """The mean loss, smoothed over λs within about a factor of two, since it is noisy."""
    mean = summarise(losses)[0].reshape(len(RIDGES), len(RATIOS))
    known, width = np.isfinite(mean), np.log(2) / np.log(RATIOS[0] / RATIOS[1])
    filled = np.where(known, mean, mean[known].max(initial=0))
    return np.where(known, gaussian_filter1d(filled, width, mode="nearest"), np.inf).ravel()
