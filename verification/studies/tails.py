"""Proposition 2: how often an entry of δ or Σ errs by ε. A replicate is 2,000 samples."""

import numpy as np

from verification.studies.runner import Study, command
from verification.studies.summary import panels, plot_means, with_errors
from verification.trials import moment_errors

EXPONENTS = (1, 2, 4, 8, 12, 16)
MOMENTS = ("δ", "Σ")


def replicate(seed, n):
    errors = moment_errors(n, 2000, seed)
    return [
        {"moment": name, "nε²/K": exponent, "tail": np.mean(n * error**2 / 3 >= exponent)}
        for name, error in zip(MOMENTS, errors, strict=True)
        for exponent in EXPONENTS
    ]


@command(replicates=100)
def main(study: Study):
    results = study.run(replicate, [{"n": n} for n in (30, 120, 480)])
    study.show(with_errors(results[results["nε²/K"] == 8], "moment", "n", "tail", ".5f"))
    # A tail seen fewer than ten times is too uncertain to draw on a log scale.
    results = results[
        2000 * results.groupby(["moment", "n", "nε²/K"])["tail"].transform("sum") >= 10
    ]
    figure, axes = panels(2)
    for ax, name in zip(axes, MOMENTS, strict=True):
        ax.plot(EXPONENTS, 2 * np.exp(-np.array(EXPONENTS) / 4), "k--", label="2·exp(−nε²/4K)")
        plot_means(ax, results[results["moment"] == name], "nε²/K", "tail", "n")
        ax.set(ylim=(1e-5, 2), ylabel=f"P(error in {name} ≥ ε)")
        ax.set_yscale("log")
    study.save(figure)


if __name__ == "__main__":
    main()
