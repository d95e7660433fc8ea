"""Reported and true errors with adjust_for, when most of each class lies in its own batch."""

import warnings

import numpy as np
from sklearn.base import clone

import msdacvx as mx
from verification.studies.runner import Study, command

P, CLASS_SIZE = 1000, 40
CLASSIFIERS = {
    "AutoMSDA": mx.AutoMSDA(adjust_for=[P]),
    "normal scores": mx.AutoMSDA(adjust_for=[P], normal_scores=True),
    "MSDACV": mx.MSDACV(adjust_for=[P]),
}
# The number of classes, the shift in each of a class's ten features, and the class's share of its
# own batch.
DESIGNS = {
    "noise": (2, 0.0, 0.85),
    "moderate": (2, 0.7, 0.85),
    "strong": (2, 1.2, 0.85),
    "moderate, even batches": (2, 0.7, 0.5),
    "noise, three classes": (3, 0.0, 0.85),
    "moderate, three classes": (3, 0.9, 0.85),
}


def replicate(seed: int, design: str) -> list[dict]:
    generator, (size, signal, share) = np.random.default_rng(seed), DESIGNS[design]
    means = signal * (np.arange(P) // 10 == np.arange(size)[:, None])
    shifts = generator.standard_normal((size, P))

    def draw(class_size: int, share: float) -> tuple[np.ndarray, np.ndarray]:
        rank, y = np.divmod(np.arange(size * class_size), size)
        batch = np.where(rank < share * class_size, y, (y + 1 + rank % (size - 1)) % size)
        X = generator.standard_normal((len(y), P)) + means[y] + shifts[batch]
        return np.column_stack([X, batch]), y

    training, balanced = draw(CLASS_SIZE, share), draw(600, 1 / size)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        models = {name: clone(model).fit(*training) for name, model in CLASSIFIERS.items()}
    return [
        {"classifier": name, "reported": model.cv_error_, "true": 1 - model.score(*balanced)}
        for name, model in models.items()
    ]


@command(replicates=40)
def main(study: Study) -> None:
    fits = study.run(replicate, [{"design": design} for design in DESIGNS])
    errors = fits.groupby(["design", "classifier"], sort=False)[["reported", "true"]]
    means = 100 * errors.mean()
    table = means.apply(lambda row: f"{row['reported']:.1f}, {row['true']:.1f}", axis=1).unstack()
    study.show(table.reset_index(), "cv_error_, and the error on a balanced cohort, %")
    print(f"The largest standard error is {100 * errors.sem().max().max():.1f} points.")


if __name__ == "__main__":
    main()
