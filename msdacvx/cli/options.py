"""Options that several commands share."""

import inspect
import re
import shlex
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import click
import numpy as np

from msdacvx.model.columns import Columns
from msdacvx.model.covariates import Covariate
from msdacvx.penalties import BUILT_IN, Penalty
from msdacvx.penalties.base import add_ridge, split_ridge

FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)
MODEL = click.Path(exists=True, path_type=Path)
# For each flag: the penalty's parameter that it sets, and the only penalty that accepts the flag.
# None stands for every penalty that has such a parameter.
_PENALTY_FLAGS = {
    "ridge": ("ridge", None),
    "l1_ratio": ("l1_ratio", None),
    "gene_sets": ("sets", "gene-sets"),
    "set_weights": ("weights", "gene-sets"),
    "slope_weights": ("weights", "slope"),
}
PROBLEM = ("penalty", *_PENALTY_FLAGS, "contrast", "reference", "screen")


def together(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _choice(flag: str, choices: str, text: str, **settings: Any) -> Callable[[Any], Any]:
    return click.option(flag, type=click.Choice(choices.split()), help=text, **settings)


table_options = together(
    _choice("--genes-in", "rows columns", "The table's orientation."),
    click.option("--id-column", metavar="COLUMN", help="The column that names the rows."),
    click.option(
        "--ignore", metavar="COLUMN", multiple=True, help="Set a column or a row aside; repeatable."
    ),
    _choice(
        "--missing",
        "refuse impute low drop-features drop-samples",
        "For cells that are not numbers. low is for values below the detection limit.",
    ),
    _choice("--repeats", "refuse first mean", "For repeated feature names."),
    click.option(
        "--sample-pattern",
        metavar="REGEX",
        help="Matches the samples' headings; its group gives each one's name.",
    ),
    click.option("--delimiter", metavar="CHAR", help="What separates the cells, such as ; or tab."),
    _choice("--decimal", ". ,", "The decimal mark."),
    click.option("--encoding", metavar="NAME", help="The text encoding."),
    click.option("--sheet", metavar="NAME", help="The worksheet of a workbook."),
    click.option("--layer", metavar="NAME", help="For h5ad: X, raw or a layer."),
    _choice("--unnamed", "refuse drop", "For features with no name."),
)
sheet_options = together(
    click.option("--samples", type=FILE, help="A sample sheet, series matrix or CLS file."),
    click.option("--samples-sheet", metavar="NAME", help="Its worksheet."),
    click.option("--join-on", metavar="COLUMN", help="Its column of sample names; 1 is the first."),
)
label_options = together(
    click.option(
        "--label",
        metavar="COLUMN",
        help="The class labels; for GEO, a characteristic or subset type.",
    ),
    sheet_options,
    _choice("--unlabelled", "refuse drop keep", "keep takes a word such as None for a class."),
    _choice("--similar-labels", "refuse merge keep", "For labels such as 01 and 1, or A and a."),
)
problem_options = together(
    click.option("--lam", type=float, help="λ. Without it, fit cross-validates."),
    _choice("--penalty", " ".join(BUILT_IN), "By default the group lasso."),
    click.option("--ridge", type=float, help="Add a ridge to the penalty. elastic-net needs one."),
    click.option("--l1-ratio", type=float, help="For sparse-group."),
    click.option("--gene-sets", type=FILE, help="For gene-sets: a GMT file."),
    _choice("--set-weights", "sqrt_size", "For gene-sets. By default each set weighs 1."),
    click.option(
        "--slope-weights", metavar="W1,W2,...", help="For slope. The last one is repeated."
    ),
    _choice(
        "--contrast",
        "reference symmetric",
        "How classes are compared; by default with a reference.",
    ),
    click.option("--reference", metavar="CLASS", help="By default the first sorted label."),
    _choice(
        "--transform",
        "log2 log-cpm none",
        "log2(1 + x), of counts per million for log-cpm. Raw counts need one of these.",
        callback=lambda _context, _option, value: None if value == "none" else value,
    ),
    click.option("--standardize", is_flag=True, help="Scale features to unit variance."),
    click.option("--screen", type=click.IntRange(1), help="Keep this many features, by F-test."),
    click.option(
        "--tol", type=float, default=1e-6, show_default=True, help="The certificate's tolerance."
    ),
)


def given(options: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    return {name: options[name] for name in names if options.get(name) not in (None, ())}


def command_line() -> str:
    """The running command, quoted for a shell. Folders are left out, since reports are shared."""
    context = click.get_current_context()
    words = ["msdacvx", str(context.command.name)]
    for parameter in context.command.params:
        name = str(parameter.name)
        if context.get_parameter_source(name) is click.core.ParameterSource.DEFAULT:
            continue
        value, flag = context.params[name], parameter.opts[:1]
        if isinstance(value, bool):
            words += flag if value else parameter.secondary_opts
            continue
        for each in value if isinstance(value, tuple) else [value]:
            words += flag if isinstance(parameter, click.Option) else []
            text = (each.name or ".") if isinstance(each, Path) else str(each)
            words.append("none" if each is None else text)  # As --transform none is held.
    return shlex.join(words)


def reading_options(options: dict[str, Any]) -> dict[str, Any]:
    """The flags given on how to read a table. A saved model remembers them."""
    from msdacvx.readers.options import Options

    return given(options, [field.name for field in fields(Options)])


def covariates_by_name(columns: Columns) -> dict[str, Covariate]:
    if columns.covariates and columns.names is None:
        raise ValueError("This model was saved without column names. Fit it to a DataFrame.")
    return {columns.names[each.position]: each for each in columns.covariates if columns.names}


def read(
    data: Path, options: dict[str, Any], saved: Any = None, *, fills_gaps: bool = False, **more: Any
) -> Any:
    """Read DATA. A saved model supplies its features, classes and reading options as hints.

    Its covariates are read too, each as the kind that it was in training.
    """
    from msdacvx.readers.options import Known, Log, Options
    from msdacvx.readers.reading import read_dataset

    settings = reading_options(options) | more
    log = Log()
    if options.get("gene_sets") is not None:  # --encoding then has a use even if DATA is binary.
        log.used.add("encoding")
    if saved is not None:
        covariates = covariates_by_name(saved.model.columns)
        settings["covariates"] = [name for name, each in covariates.items() if each.predicts]
        settings["adjust_for"] = [name for name, each in covariates.items() if not each.predicts]
        known = Known(
            features=frozenset(saved.model.columns.feature_names or ()),
            classes=frozenset(map(str, saved.model.classes.tolist())),
            levels={name: each.levels for name, each in covariates.items()},
            flags=saved.file.reading,
            fills_gaps=fills_gaps,
        )
        settings = known.policies | settings | {"known": known}
    return read_dataset(data, Options(**settings), log)


def read_labelled(data: Path, options: dict[str, Any], saved: Any = None) -> Any:
    label = options["label"] or (saved and saved.file.reading.get("label"))
    label, request = label if isinstance(label, str) else None, "Say which column holds the classes"
    if label is None and options["samples"] is None:
        raise click.UsageError(f"{request}, with --label.")
    dataset = read(data, options, saved, label=label)
    if dataset.y is None:
        raise click.UsageError(f"{request} in the sample sheet, with --label.")
    return dataset


def keep_classes(dataset: Any, wanted: Iterable[str]) -> Any:
    """Keep the samples of the classes named. An entry may hold several, with commas between."""
    labels, kept = np.array([str(label) for label in dataset.y.tolist()]), set()
    present = set(labels.tolist())
    for entry in wanted:
        kept |= {entry} if entry in present else {name.strip() for name in entry.split(",")}
    if absent := sorted(kept - present):
        known = ", ".join(map(repr, sorted(present)[:30]))
        raise ValueError(f"No sample is of the class {absent[0]!r}. The classes are {known}.")
    if len(kept) < 2:
        raise ValueError("--classes needs at least two classes, with commas between them.")
    rows = np.flatnonzero(np.isin(labels, list(kept)))
    if len(rows) == len(labels):
        return dataset
    others = ", ".join(map(repr, sorted(present - kept)[:30]))
    note = f"--classes left out {len(labels) - len(rows)} of {len(labels)} samples: {others}."
    return replace(
        dataset,
        X=dataset.X.iloc[rows] if hasattr(dataset.X, "iloc") else dataset.X[rows],
        y=dataset.y[rows],
        sample_ids=tuple(dataset.sample_ids[i] for i in rows),
        groups=None if dataset.groups is None else dataset.groups[rows],
        annotations=dataset.annotations.iloc[rows],
        notes=(*dataset.notes, note),
    )


def penalty_from_flags(flags: dict[str, Any]) -> Penalty:
    """The built-in penalty that some flags describe. Sets and weights must have been read."""
    name, parameters, added = flags.get("penalty") or "group-lasso", {}, 0.0
    for flag, (parameter, only) in _PENALTY_FLAGS.items():
        is_given = flags.get(flag) is not None
        has_parameter = parameter in inspect.signature(BUILT_IN[name]).parameters
        accepted = has_parameter and only in (None, name)
        if is_given and accepted:
            parameters[parameter] = flags[flag]
        elif is_given and flag == "ridge":
            added = flags[flag]
        elif is_given or (accepted and _requires(name, parameter)):
            owners = only or " or ".join(key for key in BUILT_IN if _requires(key, parameter))
            raise click.UsageError(
                f"--penalty {owners} and --{flag.replace('_', '-')} go together."
            )
    return add_ridge(BUILT_IN[name](**parameters), added)


def _penalty(options: dict[str, Any], feature_names: Any) -> Penalty:
    if (text := options["slope_weights"]) is not None:
        try:
            options = options | {"slope_weights": [float(part) for part in text.split(",")]}
        except ValueError:
            raise click.UsageError(
                "--slope-weights takes numbers with commas between them, such as 2,1.5,1."
            ) from None
    if options["gene_sets"] is None:
        return penalty_from_flags(options)
    from msdacvx.readers.gmt import read_gmt

    members = read_gmt(options["gene_sets"], options["encoding"])
    sets, added = split_ridge(penalty_from_flags(options | {"gene_sets": members}))
    # A sparse X has no names of its own.
    return add_ridge(sets.by_position(list(feature_names)), added)


def model_settings(options: dict[str, Any], y: Any, feature_names: Any) -> dict[str, Any]:
    """Arguments for `MSDA` or `MSDACV`."""
    settings = given(options, ("contrast", "standardize", "screen", "tol"))
    if (reference := options["reference"]) is not None:
        labels = {str(label): label for label in y.tolist()}  # The classes may be numbers.
        settings["reference"] = labels.get(reference, reference)
    penalty = _penalty(options, feature_names)
    return settings | {"penalty": penalty, "log_transform": options["transform"]}


def _requires(penalty: str, name: str) -> bool:
    parameter = inspect.signature(BUILT_IN[penalty]).parameters.get(name)
    return parameter is not None and parameter.default is parameter.empty


def say(text: str, *, err: bool = False) -> None:
    """Print wrapped lines. Control characters in users' names must not reach the terminal."""
    for line in re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text).split("\n"):
        wrapped = textwrap.fill(
            line, 80, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
        )
        click.echo(wrapped, err=err)


def residuals_text(certificate: Any) -> str:
    if not certificate.ok:
        return certificate.statement
    text = f"Certified: KKT residual {certificate.kkt_residual:.1e}"
    if certificate.claim == "optimal":
        text += f", relative duality gap {certificate.relative_gap:.1e}"
    return f"{text}.\n{certificate.statement}"
