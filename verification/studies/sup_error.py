"""The largest error in θ against Theorem 1's bound 4φλ, on Model 1 with p = 50."""

import numpy as np

import msdacvx as mx
from verification.studies.runner import Study, command
from verification.studies.summary import panels, plot_means, with_errors


def replicate(seed, n):
    population = mx.theory.paper_model(1, p=50)
    problem = mx.Problem.from_data(*population.sample(n // 4, seed))
    return [
        {"λ": solution.lam, "sup error": np.abs(solution.theta - population.theta).max()}
        for solution in mx.solve_path(problem, [1, 0.3, 0.1, 0.03, 0.01])
    ]


@command(replicates=200)
def main(study: Study):
    results = study.run(replicate, [{"n": n} for n in (300, 3000, 30000)])
    phi = mx.theory.constants(mx.theory.paper_model(1, p=50)).phi
    results["over bound"] = results["sup error"] / (4 * phi * results["λ"])
    study.show(with_errors(results, "λ", "n", "over bound", ".3f"))
    figure, ax = panels()
    ax.plot([0.01, 1], [0.04 * phi, 4 * phi], "k--", label="4φλ")
    plot_means(ax, results, "λ", "sup error", "n")
    ax.set(xscale="log", yscale="log")
    study.save(figure)


if __name__ == "__main__":
    main()
