"""The probability that some λ selects exactly the true features, as κ crosses 1."""

import msdacvx as mx
from verification.studies.runner import Study, command
from verification.studies.summary import panels, plot_means, with_errors
from verification.trials import confounded


def replicate(seed, κ, n):
    population = confounded(κ)
    problem = mx.Problem.from_data(*population.sample(n // 3, seed))
    found = mx.theory.oracle_range(problem, population.support, n_lambdas=100)
    return {"exact recovery": float(bool(found.exact_support))}


@command(replicates=200)
def main(study: Study):
    sizes = (30, 120, 480, 1920, 7680, 30720)
    results = study.run(replicate, [{"κ": κ, "n": n} for κ in (0.5, 0.9, 1.1, 1.3) for n in sizes])
    study.show(with_errors(results, "n", "κ", "exact recovery"))
    figure, ax = panels()
    plot_means(ax, results, "n", "exact recovery", "κ")
    ax.set(xscale="log", ylabel="probability of exact recovery")
    study.save(figure)


if __name__ == "__main__":
    main()
