"""``python -m verification [CLAIM ...] [--json] [--mutate]``"""

import json
import os
import sys

import click


@click.command()
@click.argument("names", metavar="[CLAIM]...", nargs=-1)
@click.option("--json", "as_json", is_flag=True, help="Print a list of objects.")
@click.option("--mutate", is_flag=True, help="Change each term of each bound, and see it fail.")
@click.option("--write-errata", is_flag=True, help="Rewrite docs/errata.md from the claims.")
def main(names: tuple[str, ...], as_json: bool, mutate: bool, write_errata: bool) -> None:
    """Check the paper's claims, all of them by default."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The matrices here are small.
    from tabulate import tabulate
    from tqdm import tqdm

    from verification import errata, ledger

    claims = ledger.discover()
    if write_errata:
        errata.PAGE.write_text(errata.render(claims), "utf-8")
        return
    if unknown := [name for name in names if name not in claims]:
        raise click.UsageError(f"No claim {unknown[0]!r}. Choose from: {', '.join(claims)}.")
    chosen = tqdm(names or claims, disable=None, leave=False)
    if mutate:
        results = [row for name in chosen for row in ledger.mutate(name, claims[name])]
        verdict, columns, widths = "refused", ["claim", "term", "becomes"], None
    else:
        results = [ledger.run(name, claims[name]) for name in chosen]
        verdict, columns = "passed", ["claim", "verdict", "kind", "trials", "figure"]
        widths = [None, None, 18, 16, None, 44]
    failures = sum(not result[verdict] for result in results)
    if as_json:
        click.echo(json.dumps(results, indent=2))
    else:
        rows = [
            ["ok" if r[verdict] else "FAILED", *(str(r[c] or "") for c in columns)] for r in results
        ]
        click.echo(tabulate(rows, ["", *columns], maxcolwidths=widths, disable_numparse=True))
        click.echo(f"\n{len(results) - failures} {verdict}, {failures} failed")
    sys.exit(1 if failures else 0)


if __name__ == "__main__":
    main()
