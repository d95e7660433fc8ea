"""``msdacvx fit``"""

import json
import textwrap

import click

import msdacvx as mx


@click.command()
@click.argument("data", type=click.Path(exists=True, dir_okay=False))
@click.option("--label", required=True, metavar="COLUMN", help="The column of class labels.")
@click.option("--lam", type=float, help="Fit at this λ instead of cross-validating.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def fit(data: str, label: str, lam: float | None, as_json: bool) -> None:
    """Fit a certified classifier to a CSV file with one row per sample."""
    import pandas as pd

    table = pd.read_csv(data, dtype={label: str})
    if label not in table:
        raise ValueError(f"{data} has no column {label!r}.")
    model = mx.MSDACV() if lam is None else mx.MSDA(lam)
    model.fit(table.drop(columns=label), table[label])
    solution, selected = model.solution_, list(model.selected_features_)
    if as_json:
        summary = {"lam": solution.lam, "selected": selected, "objective": solution.objective}
        click.echo(json.dumps(summary | {"certified": solution.certificate.ok}))
        return
    click.echo(f"λ: {solution.lam:.6g}")
    if lam is None:
        click.echo(f"CV error: {model.cv_error_:.1%}")
    click.echo(textwrap.fill(f"{len(selected)} features: {', '.join(selected)}"))
    click.echo(textwrap.fill(solution.certificate.statement))
