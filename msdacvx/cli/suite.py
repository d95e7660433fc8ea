"""``msdacvx suite``: export the test cases for solvers, and grade a solver's answers."""

from pathlib import Path
from typing import Any

import click

from msdacvx.cli.options import FOLDER, given
from msdacvx.penalties import BUILT_IN, ConcavePenalty

_CONVEX = [name for name, kind in BUILT_IN.items() if not issubclass(kind, ConcavePenalty)]


def _suite_options(command: Any) -> Any:
    """The flags that choose a suite. An export records them, so `grade` seldom needs them."""
    for option in (
        click.option("--path", is_flag=True, default=None, help="Whole paths, and not single λs."),
        click.option("--l1-ratio", type=float, help="For sparse-group; 0.5 by default."),
        click.option(
            "--ridge", type=float, help="For any penalty; elastic-net has 0.5 by default."
        ),
        click.option("--penalty", type=click.Choice(_CONVEX), help="By default the group lasso."),
        click.option(
            "--method", type=click.Choice(["msda", "lpd", "road", "dsda"]), help="By default msda."
        ),
    ):
        command = option(command)
    return command


@click.group()
def suite() -> None:
    """Test a solver that is written in any language."""


@suite.command()
@click.argument("folder", metavar="DIR", type=FOLDER)
@click.option("--force", is_flag=True, help="Replace an earlier export. Answers are kept.")
@_suite_options
def export(folder: Path, force: bool, **options: Any) -> None:
    """Write the cases to DIR as plain files, with a description of the format."""
    from msdacvx.testing.exchange import export_cases

    count = export_cases(folder, overwrite=force, **given(options, options))
    click.echo(f"Wrote {count} cases to {folder}. Start at {folder / 'README.md'}.")


@suite.command()
@click.argument(
    "folder", metavar="DIR", type=click.Path(exists=True, file_okay=False, path_type=Path)
)
@click.option("--accuracy", default=1e-4, show_default=True, help="The relative error allowed.")
@click.option(
    "--skip", metavar="TAG", multiple=True, help="A tag that is not supported; repeatable."
)
@click.option("--support", is_flag=True, help="Also require the exact zeros.")
@_suite_options
def grade(
    folder: Path, accuracy: float, skip: tuple[str, ...], support: bool, **options: Any
) -> None:
    """Judge the answers in DIR/answers, or in DIR itself."""
    from msdacvx.testing.exchange import grade_answers

    tags = [tag.strip() for given in skip for tag in given.split(",")]
    report = grade_answers(folder, accuracy, tags, support=support, **given(options, options))
    click.echo(report)
    if not report:
        raise SystemExit(1)
