"""``msdacvx suite``: export the test cases for solvers, and grade a solver's answers."""

from pathlib import Path
from typing import Any

import click

from msdacvx._utils import validation as validate
from msdacvx.cli.options import FOLDER, given, penalty_from_flags, together
from msdacvx.penalties import BUILT_IN, ConcavePenalty, GroupLasso

_CONVEX = [name for name, kind in BUILT_IN.items() if not issubclass(kind, ConcavePenalty)]
# The penalties' parameters in the suite, by their names in suite.json. format.md states them.
_PARAMETERS: dict[str, dict[str, Any]] = {
    "elastic-net": {"ridge": 0.5},
    "sparse-group": {"l1_ratio": 0.5},
    "slope": {"weights": [2, 1.5, 1.25, 1]},
    "gene-sets": {"sets": [[0, 1, 2], [2, 3, 4], [0, 4, 5]]},
}


def _described(flags: dict[str, Any]) -> dict[str, Any]:
    """Some flags with their defaults, as suite.json records them."""
    name = validate.one_of(flags.get("penalty", "group-lasso"), "penalty", _CONVEX)
    return {"method": "msda", "path": False} | _PARAMETERS.get(name, {}) | flags


def _cases(description: dict[str, Any], support: bool = False) -> list[Any]:
    from msdacvx.testing import cases

    read = {"slope_weights": description.get("weights"), "gene_sets": description.get("sets")}
    penalty = penalty_from_flags(description | read)
    return cases(
        penalty=None if type(penalty) is GroupLasso else penalty,  # None gives the exact cases.
        method=description["method"],
        path=description["path"],
        support=support,
    )


# The flags that choose a suite. An export records them, so `grade` seldom needs them.
_suite_options = together(
    click.option(
        "--method", type=click.Choice(["msda", "lpd", "road", "dsda"]), help="By default msda."
    ),
    click.option("--penalty", type=click.Choice(_CONVEX), help="By default the group lasso."),
    click.option("--ridge", type=float, help="For any penalty; elastic-net has 0.5 by default."),
    click.option("--l1-ratio", type=float, help="For sparse-group; 0.5 by default."),
    click.option("--path", is_flag=True, default=None, help="Whole paths, and not single λs."),
)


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

    description = _described(given(options, options))
    export_cases(folder, cases := _cases(description), description, overwrite=force)
    click.echo(f"Wrote {len(cases)} cases to {folder}. Start at {folder / 'README.md'}.")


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
    from msdacvx.testing.exchange import grade_answers, read_description

    flags, saved = given(options, options), given(read_description(folder), options)
    if differing := [name for name in flags if saved and saved.get(name) != flags[name]]:
        raise ValueError(
            f"This suite was exported with another {differing[0]}: see its suite.json."
        )
    tags = [tag.strip() for entry in skip for tag in entry.split(",")]
    report = grade_answers(folder, _cases(_described(saved or flags), support), accuracy, tags)
    click.echo(report)
    if not report:
        raise SystemExit(1)
