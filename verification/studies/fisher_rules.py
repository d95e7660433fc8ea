"""Other ways to classify from the penalised Fisher directions, which the paper leaves open."""

from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import NearestCentroid

import msdacvx as mx
from verification.studies.paper import PROTOCOL, SHARES
from verification.studies.runner import Study, command


class OnDirections(ClassifierMixin, BaseEstimator):
    """The classifier ``rule``, on the projections on the first ``count`` directions."""

    def __init__(self, rule, count=None, height=None):
        self.rule = rule
        self.count = count
        self.height = height

    def fit(self, X, y):
        directions = mx.PenalizedFisher(height=self.height).fit(X, y).directions_
        self.directions_ = directions[:, directions.any(axis=0)][:, : self.count]
        self.rule_ = clone(self.rule).fit(X @ self.directions_, y)
        return self

    def predict(self, X):
        return self.rule_.predict(X @ self.directions_)


@command(replicates=30)
def main(study: Study):
    rules = {
        "LDA, first direction only": OnDirections(LinearDiscriminantAnalysis(), 1),
        "nearest centroid, all directions": OnDirections(NearestCentroid()),
    }
    grid = {"height": SHARES}
    methods = {name: GridSearchCV(rule, grid) for name, rule in rules.items()}
    result = study.compare(methods, **PROTOCOL, n_draws=study.replicates)
    print(result.to_markdown(digits=1))


if __name__ == "__main__":
    main()
