"""Run the manual's examples, and redraw the pictures that they save."""

import io
import re
import shlex
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import chdir, redirect_stdout
from pathlib import Path

import click
from click.testing import CliRunner
from tqdm import tqdm

import msdacvx.cli
from verification.data import ROOT

BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def run_examples(page: Path, namespace: dict | None = None) -> Iterator[tuple[str, str]]:
    """Run a page's Python and its ``msdacvx`` commands in order, in the working folder.

    A text block that follows an example shows its output. Yield each such block, and the output.
    """
    namespace, output = {"__name__": "__main__"} if namespace is None else namespace, None
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        commands = code.replace("\\\n", "").splitlines()
        if language == "python":
            with redirect_stdout(io.StringIO()) as printed:
                exec(compile(code, page.name, "exec"), namespace)
            output = printed.getvalue()
        elif language == "sh" and all(line.startswith("msdacvx ") for line in commands):
            output = "".join(map(_run_command, commands))
        else:
            if language == "text" and output is not None:
                yield code, output
            output = None


def _run_command(line: str) -> str:
    arguments = shlex.split(line.partition(" > ")[0], comments=True)[1:]
    result = CliRunner().invoke(msdacvx.cli.main, arguments, catch_exceptions=False)
    if result.exit_code:
        raise RuntimeError(f"{line} failed:\n{result.output}")
    return result.stdout


@click.command()
@click.option(
    "--stem-cells",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="A folder with that tutorial's two files. Without it, that picture is left alone.",
)
def main(stem_cells: Path | None) -> None:
    """Redraw the pictures of the gallery and the tutorials."""
    pictures = {picture.name: picture for picture in ROOT.glob("docs/*/*.png")}
    pages = [page for page in ROOT.glob("docs/**/*.md") if "savefig" in page.read_text("utf-8")]
    for page in tqdm([p for p in pages if stem_cells or p.stem != "stem-cells"], disable=None):
        with tempfile.TemporaryDirectory() as folder:
            if page.stem == "stem-cells":
                for name in ("expression.csv", "samples.csv"):
                    shutil.copy(stem_cells / name, folder)
            with chdir(folder):
                list(run_examples(page))
            for picture in Path(folder).glob("*.png"):
                shutil.copy(picture, pictures[picture.name])


if __name__ == "__main__":
    main()
