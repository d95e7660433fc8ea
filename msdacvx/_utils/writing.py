"""Writing files whole or not at all, and CSV that a spreadsheet will not run."""

import csv
import io
import os
import shutil
import signal
import stat
import threading
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

RESULT_FILES = ("model.json", "selected_features.csv", "held_out_predictions.csv", "report.html")
_STOPPING_SIGNALS = [s for s in signal.Signals if s.name in ("SIGINT", "SIGTERM", "SIGHUP")]


def refuse_overwrite(folder: Path, names: Iterable[str]) -> None:
    for name in names:
        if os.path.lexists(folder / name):
            raise FileExistsError(
                f"{folder / name} exists. Pass --force (overwrite=True in Python) to replace it."
            )


def require_writable(folder: Path, names: Iterable[str], *, overwrite: bool) -> None:
    """Raise now what `write_files` would raise after a long fit. Nothing is left behind."""
    with _signals_deferred(), _drafts(folder, dict.fromkeys(names, ""), overwrite):
        pass


def write_files(folder: Path, texts: Mapping[str, str], *, overwrite: bool) -> None:
    """Write all of the files, or none. A file that is replaced keeps its permissions."""
    with _signals_deferred() as signals, _drafts(folder, texts, overwrite) as drafts:
        if signals:
            raise InterruptedError(f"Stopped by a signal. Nothing was written to {folder}.")
        *others, last = drafts
        backups = {target: target.with_name(f"{target.name}.{_unique()}") for target in others}
        try:
            for target, draft in drafts.items():
                with _writing_to(target):
                    # Nothing can fail after the last file, so that one is replaced in one step.
                    if target != last and os.path.lexists(target):
                        target.replace(backups[target])
                    draft.replace(target)
        except BaseException:
            for target, backup in backups.items():
                if os.path.lexists(backup):
                    backup.replace(target)
                elif not drafts[target].exists():
                    target.replace(drafts[target])
            raise
        for backup in backups.values():
            backup.unlink(missing_ok=True)


@contextmanager
def _drafts(folder: Path, texts: Mapping[str, str], overwrite: bool) -> Iterator[dict[Path, Path]]:
    """Write the texts in a temporary folder, and yield the draft that is to go to each place.

    A folder that does not exist yet is one draft, so that it appears whole.
    """
    if not overwrite:
        refuse_overwrite(folder, texts)
    with _writing_to(folder):
        folder = folder.resolve() if ".." in folder.parts and not folder.exists() else folder
        base = next(each for each in (folder, *folder.parents) if os.path.lexists(each))
    staging, drafts = base / f".{_unique()}", {}
    try:
        with _writing_to(folder):
            staging.mkdir()
        for name, text in texts.items():
            path = folder / name
            draft = staging / path.relative_to(base)
            with _writing_to(path):
                _write_draft(draft, text, path)
            while not os.path.lexists(path.parent):
                path, draft = path.parent, draft.parent
            drafts[path] = draft
        yield drafts
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _write_draft(draft: Path, text: str, target: Path) -> None:
    if target.is_dir():
        raise IsADirectoryError("It is a folder")
    draft.parent.mkdir(parents=True, exist_ok=True)
    with draft.open("w", encoding="utf-8", newline="") as file:
        if target.exists():  # Before the text goes in, so that nobody new can read it.
            earlier = target.stat()
            mode = stat.S_IMODE(earlier.st_mode)
            if draft.stat().st_gid != earlier.st_gid:
                with suppress(PermissionError):
                    os.chown(draft, -1, earlier.st_gid)
            draft.chmod(mode if draft.stat().st_gid == earlier.st_gid else mode & ~stat.S_IRWXG)
        file.write(text)
        file.flush()
        os.fsync(file.fileno())


def _unique() -> str:
    return f"msdacvx-{uuid.uuid4().hex[:12]}"


@contextmanager
def _writing_to(path: Path) -> Iterator[None]:
    """Make an error name the user's path, and not a temporary one."""
    try:
        yield
    except OSError as error:
        named = type(error)(f"Cannot write {path}: {error.strerror or error}. Nothing was changed.")
        named.errno = error.errno
        raise named from None


@contextmanager
def _signals_deferred() -> Iterator[list[int]]:
    """Hold back the signals that would end the program, and yield the list of those that came.

    A program's own handlers are left alone. Only the main thread can handle a signal.
    """
    received: list[int] = []
    is_main = threading.current_thread() is threading.main_thread()
    usual = {
        number: signal.signal(number, lambda number, frame: received.append(number))
        for number in _STOPPING_SIGNALS
        if is_main and signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler)
    }
    try:
        yield received
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(map(_as_text, row) for row in rows)
    return stream.getvalue()


def _as_text(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    cell = cell.replace("\r", "\n")  # The writer quotes only its own line ending.
    is_formula = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith("\t")
    return f"'{cell}" if is_formula else cell
