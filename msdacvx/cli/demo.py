"""``msdacvx demo``: a fit to simulated data, with checks of the solver and the theory."""

from collections.abc import Iterator
from typing import Any

import click

import msdacvx as mx


@click.command()
@click.option(
    "--seed", type=click.IntRange(0), default=0, show_default=True, help="For the sample."
)
def demo(seed: int) -> None:
    """Fit the paper's Model 1, cross-check the fit, and test the theory."""
    population = mx.theory.paper_model(1)
    X, y = population.sample(75, seed)
    click.echo(f"Model 1 of Mai, Yang and Zou: {len(X)} samples, {X.shape[1]} features, 4 classes")
    click.echo("Fitting. The first run also compiles the solver.\n")
    model = mx.MSDACV(random_state=seed).fit(X, y)
    found = len(set(model.support_) & set(population.support))
    error = population.error(model.coef_, model.intercept_)
    click.echo(
        f"  λ by 5-fold CV   {model.lam_:.4f}, with a CV error of {model.cv_error_:.1%}\n"
        f"  selected         {found} of the {len(population.support)} true features, "
        f"and {len(model.support_) - found} others\n"
        f"  true error       {error:.1%}, against the Bayes rule's {population.bayes_error():.1%}\n"
    )
    failures = 0
    for name, passed, detail in _checks(population, X, y, model):
        mark = click.style("pass", fg="green") if passed else click.style("FAIL", fg="red")
        click.echo(f"  {mark}  {name:<15}{detail}")
        failures += not passed
    if failures:
        raise click.ClickException(f"{failures} of the checks failed.")
    click.echo("\nAll checks passed.")


def _checks(
    population: "mx.theory.Population", X: Any, y: Any, model: "mx.MSDACV"
) -> Iterator[tuple[str, bool, str]]:
    certificates = [solution.certificate for solution in model.path_]
    yield (
        "certificates",
        all(certificate.ok for certificate in certificates),
        f"{len(certificates)} λs; KKT residual ≤ {max(c.kkt_residual for c in certificates):.1e}, "
        f"relative gap ≤ {max(c.relative_gap for c in certificates):.1e}",
    )

    problem, ours = mx.Problem.from_data(X, y), model.solution_
    reference = mx.solve(problem, ours.lam, solver="cvxpy")
    difference = abs(ours.objective - reference.objective)
    same = ours.support.tolist() == reference.support.tolist()
    allowed = ours.certificate.gap + reference.certificate.gap
    yield (
        "against cvxpy",
        reference.certificate.ok and same and difference <= allowed,
        f"objectives differ by {difference:.1e}; {'same' if same else 'different'} support",
    )

    proof = mx.prove(X, y, ours)
    yield (
        "proof",
        proof.ok,
        f"unique minimiser, exact support, within {proof.radius:.1e} of θ"
        if proof.ok
        else proof.statement,
    )

    pair = X[y <= 2], y[y <= 2]
    equivalence = mx.theory.check_equivalence(*pair, mx.lambda_max(mx.Problem.from_data(*pair)) / 2)
    discrepancy = max(equivalence.road_discrepancy, equivalence.dsda_discrepancy)
    yield (
        "Proposition 1",
        equivalence.holds,
        f"classes 1 and 2: MSDA, ROAD and DSDA agree to {discrepancy:.1e}",
    )

    # Lemma 3 is an implication: where its condition holds, the oracle is the whole solution.
    oracles = [mx.theory.check_oracle(problem, population.support, s.lam) for s in model.path_]
    pairs = zip(oracles, model.path_, strict=True)
    distances = [abs(oracle.theta - full.theta).max() for oracle, full in pairs if oracle.holds]
    yield (
        "oracle",
        bool(distances) and max(distances) < 1e-4,
        f"Lemma 3 holds at {len(distances)} λs; there the two agree to "
        f"{max(distances, default=0):.0e}",
    )

    c0 = mx.theory.prove_c0(population)
    yield "(C0)", c0.holds, f"κ = {c0.kappa[1]:.3f}, {'proved' if c0.holds else 'not'} below 1"
