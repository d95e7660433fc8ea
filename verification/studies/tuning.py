"""The protocol of the paper's simulations."""

import numpy as np

import msdacvx as mx


def sampling_plan(number, seed):
    """A model, its three sample sizes, and the generator whose next draw is the training set."""
    generator = np.random.default_rng(seed)
    population = mx.theory.paper_model(number, seed=generator)
    return population, (75, 75, generator.multinomial(1000, population.priors)), generator


def three_samples(number, seed):
    """A model, with training and validation sets of 75 a class, and 1,000 test points."""
    population, sizes, generator = sampling_plan(number, seed)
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


COMPETITORS = {"Witten": mx.PenalizedFisher, "Clemmensen": mx.SparseOptimalScoring}
# Each competitor's λs, as shares of its lam_max_.
SHARES = np.geomspace(0.9, 0.01, 25)


def competitor_lambdas(method, X, y):
    return method().fit(X, y).lam_max_ * SHARES


def describe(model, X, y):
    """The test error in per cent, and whether the fit is certified or stationary."""
    sound = model.converged_ if hasattr(model, "converged_") else model.solution_.certificate.ok
    return {"error": 100 * (1 - model.score(X, y)), "converged": sound}


def split_two_to_one(y, seed):
    """A third of each class, rounded down, is held out."""
    generator = np.random.default_rng(seed)
    members = [np.flatnonzero(y == label) for label in np.unique(y)]
    test = np.concatenate(
        [generator.choice(part, len(part) // 3, replace=False) for part in members]
    )
    return np.delete(np.arange(len(y)), test), test
