"""What is learnt from the training samples and applied to every row, before θ sees it."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from msdacvx._utils import validation as validate
from msdacvx._utils.types import Floats, Indices
from msdacvx.problem.covariates import Adjustment

if TYPE_CHECKING:
    from msdacvx.problem.normal_scores import NormalScores


@dataclass(frozen=True, eq=False)
class FeatureMap:
    """Normal scores, and then the adjustment for covariates. By default it does neither.

    The matrices that it reads hold the features first, and the covariates' columns last.
    """

    normal_scores: "NormalScores | None" = None
    adjustment: Adjustment | None = None

    @property
    def n_covariate_columns(self) -> int:
        return 0 if self.adjustment is None else len(self.adjustment.centre)

    def subset(self, features: Indices) -> "FeatureMap":
        return replace(
            self,
            normal_scores=self.normal_scores and self.normal_scores.subset(features),
            adjustment=self.adjustment and self.adjustment.subset(features),
        )

    def read(
        self, X: Any, features: Indices, samples: Indices | None = None
    ) -> tuple[Floats, Floats | None]:
        """The mapped values of the map's ``features``, and the covariates' class scores if any."""
        values = dense_columns(X, features, samples)
        if self.normal_scores is not None:
            values = self.normal_scores(values)
        if self.adjustment is None:
            return values, None
        C = self.covariates(X, samples)
        return self.adjustment.residuals(values, C), self.adjustment.class_scores(C)

    def covariates(self, X: Any, samples: Indices | None = None) -> Floats:
        columns = np.arange(X.shape[1] - self.n_covariate_columns, X.shape[1])
        return dense_columns(X, columns, samples)


def dense_columns(X: Any, features: Indices, samples: Indices | None = None) -> Floats:
    if validate.is_sparse(X):
        rows = X.tocsr() if samples is None else X.tocsr()[samples]
        return rows[:, features].toarray().astype(float)
    chosen = X[:, features] if samples is None else X[samples[:, None], features]
    return np.ascontiguousarray(chosen, dtype=float)
