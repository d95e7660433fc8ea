"""The protocol of the paper's simulations."""

import numpy as np

import msdacvx as mx


def three_samples(number, seed):
    """A model, with training and validation sets of 75 a class, and 1,000 test points."""
    generator = np.random.default_rng(seed)
    population = mx.theory.paper_model(number, seed=generator)
    sizes = 75, 75, generator.multinomial(1000, population.priors)
    return population, *(population.sample(size, generator) for size in sizes)


def least_error(predictions, y):
    """Of the columns with the fewest errors, that of the largest λ and that of the smallest."""
    errors = (predictions != y[:, None]).sum(axis=0)
    best = np.flatnonzero(errors == errors.min())
    return {"largest": best[0], "smallest": best[-1]}


def best_on_validation(training, validation, *, penalty=None, contrast="reference", min_ratio=None):
    """MSDA fitted to the training set alone, under each tie-break."""
    problem = mx.Problem.from_data(*training, contrast=contrast)
    path = mx.solve_path(problem, min_ratio=min_ratio, penalty=penalty)
    return {
        tie_break: mx.MSDA(path.lambdas[index], penalty, contrast=contrast).fit(*training)
        for tie_break, index in least_error(path.predict(validation[0]), validation[1]).items()
    }


def selections(population, support):
    correct = int(np.isin(support, population.support).sum())
    return {"C": correct, "IC": len(support) - correct}
