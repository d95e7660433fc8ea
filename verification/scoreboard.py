"""``python -m verification.scoreboard``: ours and other solvers through `mx.testing`."""

import subprocess
import tempfile
import warnings
from collections import Counter
from functools import partial
from importlib import import_module
from pathlib import Path

import click
import cvxpy as cp
import numpy as np
from tqdm import tqdm

import msdacvx as mx
from msdacvx.testing.exchange import export_cases, grade_answers
from verification.benchmarks.peers import adelie_python
from verification.output import markdown


def ours(solver, case, **options):
    try:
        return mx.solve(
            case.problem, case.lam, mx.GroupLasso(case.weights), solver, **options
        ).theta
    except mx.UnboundedError:
        return None


def through_cvxpy(solver, case, **options):
    """The plain model, with no scaling and no polish."""
    kept, theta = np.isfinite(case.weights), np.zeros(case.delta.shape)
    if not kept.any():
        return theta
    rows, Z = cp.Variable(theta[kept].shape), case.problem.factor.columns(np.flatnonzero(kept))
    loss = cp.sum_squares(Z @ rows) / 2 - cp.sum(cp.multiply(case.delta[kept], rows))
    model = cp.Problem(cp.Minimize(loss + case.lam * case.weights[kept] @ cp.norm(rows, 2, axis=1)))
    model.solve(solver, **options)
    if model.status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE):
        return None
    theta[kept] = rows.value
    return theta


def as_lasso(library, case, **options):
    """½‖Aθ − b‖² with A'A = Σ and A'b = δ, which needs Σ to be invertible."""
    kept, theta = np.isfinite(case.weights), np.zeros(len(case.delta))
    if kept.any():
        A = np.linalg.cholesky(case.sigma[np.ix_(kept, kept)]).T
        b = np.linalg.solve(A.T, case.delta[kept, 0])
        lasso = getattr(import_module(library), "Lasso" if library == "celer" else "WeightedLasso")
        model = lasso(case.lam / len(A), weights=case.weights[kept], fit_intercept=False, **options)
        theta[kept] = model.fit(A, b).coef_
    return theta


def in_python(solver, skip=(), **options):
    return lambda: mx.testing.check_solver(partial(solver, **options), skip=skip)


def adelie(*options):
    """It has an environment of its own, so it takes the suite as files."""
    with tempfile.TemporaryDirectory() as folder:
        export_cases(Path(folder), suite := mx.testing.cases(), {}, overwrite=False)
        runner = Path(__file__).with_name("scoreboard_adelie.py")
        subprocess.run([adelie_python(), "-I", runner, folder, *options], check=True)
        return grade_answers(Path(folder), suite, 1e-4, ["no_solution"])


def _settings(solver, skip=(), **tight):
    return in_python(solver, skip), in_python(solver, skip, **tight)


_LASSO_SCOPE = ["multiclass", "singular"]
SOLVERS = {
    "msdacvx, descent": _settings(partial(ours, "cd"), tol=1e-9),
    "msdacvx, reference": _settings(partial(ours, "cvxpy"), tol=1e-9),
    "Clarabel": _settings(
        partial(through_cvxpy, cp.CLARABEL), tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12
    ),
    "SCS": _settings(partial(through_cvxpy, cp.SCS), eps_abs=1e-10, eps_rel=1e-10),
    "adelie": (adelie, partial(adelie, "1e-16")),
    "celer": _settings(partial(as_lasso, "celer"), [*_LASSO_SCOPE, "zero_weights"], tol=1e-12),
    "skglm": _settings(partial(as_lasso, "skglm"), _LASSO_SCOPE, tol=1e-12),
}


def row(name: str) -> dict:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The judge decides what is accurate.
        default, tight = (run() for run in SOLVERS[name])
    kinds = Counter(failure.name.rpartition("_k")[0] for failure in tight.failures)
    return {
        "solver": name,
        "cases in scope": len(default.results),
        "fails at its defaults": len(default.failures),
        "fails when tight": len(tight.failures),
        "which, when tight": ", ".join(f"`{kind}`" for kind in kinds),
    }


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(SOLVERS)))
def main(names: tuple[str, ...]) -> None:
    """Print the scoreboard, by default of every solver."""
    click.echo(markdown([row(name) for name in tqdm(names or SOLVERS, disable=None, leave=False)]))


if __name__ == "__main__":
    main()
