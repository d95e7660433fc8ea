"""``msdacvx suite``: export the test cases for solvers, and grade a solver's answers."""

from pathlib import Path

import click

from msdacvx.cli.options import FOLDER


@click.group()
def suite() -> None:
    """Test a solver that is written in any language."""


@suite.command()
@click.argument("folder", metavar="DIR", type=FOLDER)
@click.option("--force", is_flag=True, help="Replace an earlier export. Answers are kept.")
def export(folder: Path, force: bool) -> None:
    """Write the cases to DIR as plain files, with a description of the format."""
    from msdacvx.testing.exchange import export_cases

    count = export_cases(folder, overwrite=force)
    click.echo(f"Wrote {count} cases to {folder}. Start at {folder / 'README.md'}.")


@suite.command()
@click.argument(
    "folder", metavar="DIR", type=click.Path(exists=True, file_okay=False, path_type=Path)
)
@click.option("--accuracy", default=1e-4, show_default=True, help="The relative error allowed.")
@click.option(
    "--skip", metavar="TAG", multiple=True, help="A tag that is not supported; repeatable."
)
def grade(folder: Path, accuracy: float, skip: tuple[str, ...]) -> None:
    """Judge the answers in DIR/answers, or in DIR itself."""
    from msdacvx.testing.exchange import grade_answers

    tags = [tag.strip() for given in skip for tag in given.split(",")]
    report = grade_answers(folder, accuracy, tags)
    click.echo(report)
    if not report:
        raise SystemExit(1)
