"""``python -m verification.benchmarks [SECTION ...]``"""

import os
from importlib import import_module

import click

SECTIONS = (
    "peers",
    "conditioning",
    "scale",
    "arrays",
    "glmnet",
    "overheads",
    "penalties",
    "tuned",
    "own_penalties",
    "proofs",
    "start_up",
    "reading",
)


@click.command()
@click.argument("sections", nargs=-1, type=click.Choice(SECTIONS))
def main(sections: tuple[str, ...]) -> None:
    """Run the benchmarks, all of them by default."""
    # Set before numpy loads, and inherited by every child process.
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
    from verification.output import markdown

    for name in sections or SECTIONS:
        section = import_module(f"verification.benchmarks.{name}")
        click.echo(f"\n{name}: {section.__doc__.splitlines()[0]}\n")
        tables = section.run()
        click.echo("\n\n".join(map(markdown, tables if isinstance(tables, tuple) else [tables])))


if __name__ == "__main__":
    main()
