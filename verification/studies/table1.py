"""The paper's Table 1: Models 1-6 with p = 800, tuned on a validation set."""

import numpy as np
import pandas as pd
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.neighbors import NearestCentroid

from verification.studies.runner import Study, command
from verification.studies.summary import beside, with_errors
from verification.studies.tuning import (
    COMPETITORS,
    best_on_validation,
    competitor_lambdas,
    describe,
    least_error,
    selections,
    three_samples,
)

# The paper's medians for Models 1-6, and their standard errors.
PUBLISHED = {
    ("error", "Bayes"): ([11.0, 13.3, 8.8, 5.3, 8.3, 14.2], [0.06, 0.05, 0.06, 0.06, 0.05, 0.06]),
    ("error", "MSDA"): ([12.4, 15.2, 9.4, 5.7, 9.5, 17.4], [0.07, 0.07, 0.09, 0.08, 0.07, 0.08]),
    ("error", "Witten"): ([15.5, 31.7, 14.1, 7, 17.9, 23.4], [0.07, 0.2, 0.06, 0.05, 0.14, 0.09]),
    ("error", "Clemmensen"): (
        [13, 17, 12.7, 7.6, 13.6, 24.8],
        [0.06, 0.08, 0.08, 0.07, 0.09, 0.09],
    ),
    ("C", "MSDA"): ([8, 12, 4, 4, 8, 8], [0] * 6),
    ("C", "Witten"): ([8, 12, 4, 4, 8, 8], [0] * 6),
    ("C", "Clemmensen"): ([8, 12, 4, 4, 8, 6], [0, 0, 0, 0, 0, 0.1]),
    ("IC", "MSDA"): ([10, 15, 3, 4, 6, 0], [0.6, 0.7, 0.4, 0.5, 0.9, 0]),
    ("IC", "Witten"): ([126, 19.5, 796, 796, 97, 4], [4.9, 1.5, 0, 0, 2.8, 0.5]),
    ("IC", "Clemmensen"): ([5, 16, 30, 30, 4, 3], [0.4, 0.3, 0.2, 2.2, 0.5, 0.3]),
}
MOST_FEATURES = 120  # Optimal scoring is far past its best by then, and slow.


def msda(seed, model):
    population, training, validation, (X, y) = three_samples(model, seed)
    slopes, intercepts = population.bayes_rule()
    bayes = 100 * np.mean((X @ slopes.T + intercepts).argmax(axis=1) + 1 != y)
    return [{"method": "Bayes", "ties": "", "error": bayes, "converged": True}] + [
        {"method": "MSDA", "ties": ties}
        | describe(fit, X, y)
        | selections(population, fit.support_)
        for ties, fit in best_on_validation(training, validation).items()
    ]


def competitors(seed, model):
    population, training, validation, test = three_samples(model, seed)
    rows = []
    for name, method in COMPETITORS.items():
        fits = []
        for lam in competitor_lambdas(method, *training):
            fits.append(method(lam).fit(*training))
            if name == "Clemmensen" and len(fits[-1].support_) > MOST_FEATURES:
                break
        predictions = np.column_stack([fit.predict(validation[0]) for fit in fits])
        for ties, index in least_error(predictions, validation[1]).items():
            figures = describe(fits[index], *test) | selections(population, fits[index].support_)
            rows.append({"method": name, "ties": ties} | figures)
    return rows


def fisher_variants(seed, model):
    """Other ways to classify from the penalised Fisher directions, which the paper leaves open."""
    _, (X, y), validation, test = three_samples(model, seed)
    method = COMPETITORS["Witten"]
    directions = [method(lam).fit(X, y).directions_ for lam in competitor_lambdas(method, X, y)]
    directions = [eta[:, eta.any(axis=0)] for eta in directions if eta.any()]
    rows = []
    for name, rule, count in [
        ("LDA, first direction only", LinearDiscriminantAnalysis, 1),
        ("nearest centroid, all directions", NearestCentroid, None),
    ]:
        fits = [(rule().fit(X @ eta[:, :count], y), eta[:, :count]) for eta in directions]
        fit, eta = max(fits, key=lambda pair: pair[0].score(validation[0] @ pair[1], validation[1]))
        rows.append({"rule": name, "error": 100 * (1 - fit.score(test[0] @ eta, test[1]))})
    return rows


@command(replicates=500)
def main(study: Study):
    cases = [{"model": number} for number in range(1, 7)]
    results = pd.concat([study.run(msda, cases), study.run(competitors, cases)])
    for figure in ("error", "C", "IC"):
        rows = []
        for (method, ties), group in results.groupby(["method", "ties"], sort=False):
            if (figure, method) in PUBLISHED:
                cells = {
                    f"Model {model}": beside(
                        group[group["model"] == model][figure], theirs, int(figure == "error")
                    )
                    for model, theirs in enumerate(zip(*PUBLISHED[figure, method], strict=True), 1)
                }
                rows.append({"method": f"{method}, {ties} λ" if ties else method} | cells)
        study.show(rows, figure)
    study.show(results.groupby("method")["converged"].mean().reset_index())
    variants = study.run(fisher_variants, cases, at_most=30)
    study.show(with_errors(variants, "rule", "model", "error", ".1f"), "Witten, mean error")


if __name__ == "__main__":
    main()
