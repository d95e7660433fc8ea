"""The chance of exact recovery against n on Models 1-6, beside the n that Theorem 1 asks for."""

import numpy as np

import msdacvx as mx
from verification.sample_size import theorem_1_sample_size
from verification.studies.runner import Study, command
from verification.studies.summary import panels, with_errors

SIZES = (30, 100, 300, 1000, 3000, 10_000, 100_000, 1_000_000)


def replicate(seed, model, n):
    found = mx.theory.recovery_probability(mx.theory.paper_model(model), n, seed=seed, n_trials=20)
    return {"exact recovery": found.estimate}


@command(replicates=10)
def main(study: Study):
    results = study.run(replicate, [{"model": m, "n": n} for m in range(1, 7) for n in SIZES])
    study.show(with_errors(results, "n", "model", "exact recovery"))
    figure, ax = panels()
    figure.set_figwidth(8)
    for model, group in results.groupby("model"):
        cells = group.groupby("n")["exact recovery"].agg(["mean", "sem"])
        bars = ax.errorbar(
            cells.index, cells["mean"], cells["sem"], marker=".", label=f"Model {model}"
        )
        needed = theorem_1_sample_size(mx.theory.paper_model(model))
        ax.plot(needed, 0.9, "D", color=bars[0].get_color())
    ax.plot(np.nan, np.nan, "kD", label="where Theorem 1 guarantees 0.9")
    ax.set(xscale="log", xlabel="samples, n", ylabel="probability that some λ recovers the support")
    ax.legend(fontsize="small", loc="lower right")
    study.save(figure)


if __name__ == "__main__":
    main()
