"""λ_floor against n and p on Model 1, and the n from which Theorem 1 allows a λ with a solution."""

import msdacvx as mx
from verification.studies.runner import Study, command
from verification.studies.summary import panels, plot_means, with_errors

SHARES = (0.1, 0.25, 0.5, 0.75, 0.9)


def floor(seed, p, n):
    problem = mx.Problem.from_data(*mx.theory.paper_model(1, p).sample(n // 4, seed))
    bracket = mx.lambda_floor(problem, rtol=0.01)
    return (bracket.lower + bracket.upper) / 2


def replicate(seed, p, share):
    return {"λ_floor": floor(seed, p, int(share * p))}


def crossing(seed, p):
    """Bisect on n, with a new sample at each step, for a floor below θmin/(8φ)."""
    ceiling = mx.theory.constants(mx.theory.paper_model(1, p)).ceiling
    low, high = p // 8, p // 4 + 2  # Samples in each class.
    while high - low > 1:
        middle = (low + high) // 2
        above = floor((seed, middle), p, 4 * middle) > ceiling
        low, high = (middle, high) if above else (low, middle)
    return {"n": 4 * high}


@command(replicates=20)
def main(study: Study):
    sizes = (80, 240, 800)
    results = study.run(replicate, [{"p": p, "share": share} for p in sizes for share in SHARES])
    results = results.rename(columns={"share": "n/p"})
    study.show(with_errors(results, "n/p", "p", "λ_floor", ".3f"))
    crossings = study.run(crossing, [{"p": p} for p in sizes], at_most=10)
    study.show(with_errors(crossings.assign(figure="least n"), "figure", "p", "n", ".0f"))
    figure, ax = panels()
    ceiling = mx.theory.constants(mx.theory.paper_model(1)).ceiling
    ax.axhline(ceiling, color="k", linestyle="--", label="Theorem 1's ceiling")
    plot_means(ax, results, "n/p", "λ_floor", "p")
    ax.set(yscale="log")
    study.save(figure)


if __name__ == "__main__":
    main()
