"""What every study shares: its command line, seeded replicates, and resuming."""

import json
import sqlite3
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import pandas as pd
from joblib import parallel_config
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import msdacvx as mx
from verification.data import MissingData
from verification.output import markdown


@dataclass(frozen=True)
class Study:
    name: str
    replicates: int
    out: Path
    jobs: int = 1
    scheduler: str | None = None

    def run(
        self, replicate: Callable[..., Any], cases: Iterable[dict], *, at_most: int | None = None
    ) -> pd.DataFrame:
        """One row for each dict that ``replicate(seed, **case)`` returns, alone or in a list.

        A seed depends only on the case and the replicate's number, so results do not depend on
        who computes them or in what order. Each is saved as it arrives, and never computed twice.
        """
        count = min(self.replicates, at_most or self.replicates)
        cases = list(cases)
        tasks = {
            json.dumps([replicate.__name__, case, number]): (case, number)
            for number in range(count)
            for case in cases
        }
        self.out.mkdir(parents=True, exist_ok=True)
        saved = sqlite3.connect(self.out / f"{self.name}.sqlite", isolation_level=None)
        with closing(saved) as db, _backend(self.scheduler):
            db.execute("CREATE TABLE IF NOT EXISTS results (task TEXT PRIMARY KEY, rows TEXT)")
            done = dict(db.execute("SELECT * FROM results"))
            calls = [
                delayed(_call)(replicate, key, *tasks[key]) for key in tasks if key not in done
            ]
            arrivals = Parallel(self.jobs, return_as="generator_unordered")(calls)
            resumed = len(tasks) - len(calls)
            for key, rows in tqdm(arrivals, self.name, len(tasks), initial=resumed, disable=None):
                db.execute("INSERT OR REPLACE INTO results VALUES (?, ?)", (key, rows))
                done[key] = rows
        return pd.DataFrame(
            case | {"replicate": number} | row
            for key, (case, number) in tasks.items()
            for row in json.loads(done[key])
        )

    def compare(self, methods: dict, *data: Any, **options: Any) -> Any:
        """`mx.compare` on this study's processes or cluster. A failed fit stops the study."""
        with _backend(self.scheduler):
            result = mx.compare(methods, *data, n_jobs=self.jobs, **options)
        if result.table["failures"].any():
            raise RuntimeError(repr(result))
        return result

    def show(self, table: pd.DataFrame | list[dict], title: str = "") -> None:
        click.echo(f"{title}\n{markdown(table)}\n")

    def save(self, figure: Any) -> None:
        self.out.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.out / f"{self.name}.png", dpi=110)


@contextmanager
def _backend(scheduler: str | None) -> Iterator[None]:
    if scheduler is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise click.ClickException('--scheduler needs Dask: pip install ".[dask]".') from None
    with Client(scheduler) as client, parallel_config("dask", client=client):
        yield


def _call(replicate: Callable[..., Any], key: str, case: dict, number: int) -> tuple[str, str]:
    seed = zlib.crc32(json.dumps([case, number]).encode())
    with threadpool_limits(1):  # Rounding would otherwise depend on the number of jobs.
        rows = replicate(seed, **case)
    return key, json.dumps(rows if isinstance(rows, list) else [rows], default=lambda v: v.item())


def command(replicates: int) -> Callable[[Callable[[Study], None]], click.Command]:
    """Turn ``main(study)`` into a command, with this default number of replicates."""

    def decorate(main: Callable[[Study], None]) -> click.Command:
        name = Path(main.__code__.co_filename).stem

        @click.command(
            name, help=main.__globals__["__doc__"], context_settings={"show_default": True}
        )
        @click.option("--replicates", type=click.IntRange(2), default=replicates)
        @click.option("--out", type=click.Path(file_okay=False, path_type=Path), default="results")
        @click.option("--jobs", default=-1, help="Processes; -1 uses every core.")
        @click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
        @click.option("--fresh", is_flag=True, help="Discard saved replicates instead of resuming.")
        def run(fresh: bool, **options: Any) -> None:
            study = Study(name, **options)
            if fresh:
                (study.out / f"{name}.sqlite").unlink(missing_ok=True)
            try:
                main(study)
            except MissingData as missing:
                raise click.ClickException(str(missing)) from None

        return run

    return decorate
