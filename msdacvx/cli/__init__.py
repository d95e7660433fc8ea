"""The command line. Commands import what they need when they run, so that --help is quick."""

import atexit
import gc
import io
import sys
import warnings
from typing import Any

import click

from msdacvx import __version__
from msdacvx._utils.errors import SolverError
from msdacvx.cli.check import check
from msdacvx.cli.demo import demo
from msdacvx.cli.fit import fit
from msdacvx.cli.predict import predict
from msdacvx.cli.suite import suite


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        """Show a refusal or a warning as one message, with no traceback."""
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: click.echo(f"Warning: {message}", err=True)
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except MemoryError:
                raise click.ClickException(
                    "Out of memory. --screen or --max-features may help."
                ) from None
            except (ValueError, OSError, SolverError) as error:
                raise click.ClickException(str(error)) from None

    def main(self, *args: Any, **options: Any) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # Not every console has a λ.
        # Collecting the imported libraries' objects at exit would add a third to `predict`'s time.
        atexit.register(gc.freeze)
        return super().main(*args, **options)


@click.group(cls=_Commands, commands=[demo, fit, predict, check, suite])
@click.version_option(__version__)
def main() -> None:
    """Multiclass sparse discriminant analysis with certified solutions."""
