"""The simulated probability of exact recovery at the n and λ that `sample_size` gives."""

import numpy as np

import msdacvx as mx
from verification.studies.runner import Study, command

TRIALS = 150  # In each replicate.


def sparse_population(rows, sigma, priors=None):
    """The first class has β = 0, and the others these coefficients on the leading features."""
    p = len(sigma) if isinstance(sigma, np.ndarray) else sigma.p
    beta = np.pad(np.array(rows, dtype=float), ((1, 0), (0, p - len(rows[0]))))
    return mx.theory.Population.from_coefficients(beta, sigma, priors=priors)


def populations():
    """By name, each with its contrast."""
    theory, generator = mx.theory, np.random.default_rng(0)
    chain, scales = theory.Autoregressive(200, 0.5), np.exp(generator.uniform(-0.7, 0.7, 200))
    # The correlation is weak, since otherwise a neighbour of larger scale enters at every λ.
    scaled = 0.2 ** abs(np.subtract.outer(range(200), range(200))) * np.outer(scales, scales)
    loadings = 0.5 * generator.standard_normal((100, 3))
    three = np.array([[1, 1, 0, 0], [0, 0, 1, -1]])
    turning = np.array([[1, -1 / 2, -1 / 2], [-1 / 2, 1, -1 / 3], [-1 / 2, -1 / 3, 1]])
    found = {f"Model {number}": theory.paper_model(number) for number in range(1, 7)} | {
        "K = 2": sparse_population([[1, -0.8, 0, 0, 0.6]], theory.Autoregressive(500, 0.3)),
        "K = 2, priors 0.85 and 0.15": sparse_population([[1, 1, 1]], chain, [0.85, 0.15]),
        "K = 3, priors 0.1, 0.3 and 0.6": sparse_population(three, chain, [0.1, 0.3, 0.6]),
        "K = 3, unequal scales": sparse_population(three / scales[:4], scaled),
        "K = 3, three factors": sparse_population(three, loadings @ loadings.T + np.eye(100)),
        "K = 3, three weak factors": sparse_population(
            three, loadings @ loadings.T / 4 + np.eye(100)
        ),
        "K = 3, κ = 1.18": sparse_population([[1, 0], [0, 1]], turning),
        "K = 5, equal correlations": sparse_population(
            1.5 * np.eye(4), theory.CompoundSymmetric(300, 0.6)
        ),
        "K = 2, strong signal": sparse_population([[2, 2]], theory.Autoregressive(50, 0)),
    }
    symmetric = {"Model 1, symmetric contrast": (found["Model 1"], "symmetric")}
    return {name: (population, "reference") for name, population in found.items()} | symmetric


def replicate(seed, name, n, lam):
    population, contrast = populations()[name]
    found = mx.theory.recovery_probability(
        population, n, lam, seed, n_trials=TRIALS, contrast=contrast
    )
    return {"simulated": found.estimate}


@command(replicates=2)
def main(study: Study):
    cases = []
    for name, (population, contrast) in populations().items():
        try:
            found = mx.theory.sample_size(population, 0.9, contrast=contrast)
        except ValueError as refusal:
            print(f"{name}: {refusal}\n")
            continue
        cases.append({"name": name, "n": found.n, "lam": float(f"{found.lam:.4g}")})
    results = study.run(replicate, cases).drop(columns="replicate")
    means = results.groupby(["name", "n", "lam"], sort=False).mean().round(3).reset_index()
    study.show(means.rename(columns={"name": "population", "lam": "λ"}))


if __name__ == "__main__":
    main()
