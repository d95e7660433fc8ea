"""``python -m verification [CLAIM ...] [--json] [--mutate]``"""

import json
import os
import sys
from collections import Counter

import click
from tabulate import tabulate


@click.command()
@click.argument("names", metavar="[CLAIM]...", nargs=-1)
@click.option("--json", "as_json", is_flag=True, help="Print a list of objects.")
@click.option("--mutate", is_flag=True, help="Change each term of each bound, and see it fail.")
@click.option("--write-errata", is_flag=True, help="Rewrite docs/errata.md from the claims.")
def main(names: tuple[str, ...], as_json: bool, mutate: bool, write_errata: bool) -> None:
    """Check the paper's claims, all of them by default."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The matrices here are small.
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
        failures = sum(not result["refused"] for result in results)
    else:
        results = [ledger.run(name, claims[name]) for name in chosen]
        failures = sum(not result["passed"] for result in results)
    if as_json:
        click.echo(json.dumps(results, indent=2))
    else:
        click.echo(_mutants_report(results) if mutate else _claims_report(results))
    sys.exit(1 if failures else 0)


def _mutants_report(results: list[dict]) -> str:
    columns = ["claim", "term", "becomes"]
    rows = [["ok" if r["refused"] else "FAILED", *(r[c] for c in columns)] for r in results]
    refused = sum(result["refused"] for result in results)
    table = tabulate(rows, ["", *columns], disable_numparse=True)
    return f"{table}\n\n{refused} refused, {len(results) - refused} failed"


def _claims_report(results: list[dict]) -> str:
    """A claim whose check failed has no verdict, so it is shown and counted apart."""
    verdicts = [result["standing"] if result["passed"] else "CHECK FAILED" for result in results]
    rows = [
        [r["claim"], verdict, r["kind"], str(r["trials"] or ""), r["figure"] or ""]
        for r, verdict in zip(results, verdicts, strict=True)
    ]
    table = tabulate(
        rows,
        ["claim", "verdict", "evidence", "trials", "figure"],
        maxcolwidths=[None, 23, 16, None, 44],
        disable_numparse=True,
    )
    totals = tabulate(Counter(verdicts).most_common(), ["verdict", "claims"])
    return (
        f"{table}\n\n{totals}\n\n"
        "The verdicts concern the manuscript of 17 April 2015, not the published article.\n"
        "docs/errata.md gives each correction, with a counterexample to the printed form."
    )


if __name__ == "__main__":
    main()
