"""A failed or interrupted write loses nothing, and leaves nothing behind."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from msdacvx._utils.writing import require_writable, write_files

NEW = dict.fromkeys("abcd", "new")


def contents(folder):
    return {path.name: path.is_dir() or path.read_text() for path in folder.iterdir()}


@pytest.mark.parametrize("failing", range(6))
def test_all_are_replaced_or_none(tmp_path, monkeypatch, failing):
    write_files(tmp_path, dict.fromkeys("acd", "old"), overwrite=False)
    before, replace, calls = contents(tmp_path), Path.replace, iter(range(100))

    def unreliable(source, target):
        if next(calls) == failing:
            raise PermissionError(13, "Permission denied", str(source))
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", unreliable)
    with pytest.raises(PermissionError, match="Cannot write .*[abcd]: Permission") as caught:
        write_files(tmp_path, NEW, overwrite=True)
    assert contents(tmp_path) == before and "msdacvx-" not in str(caught.value)
    write_files(tmp_path, NEW, overwrite=True)
    assert contents(tmp_path) == NEW


def test_a_bad_place_is_found_beforehand_and_named(tmp_path):
    (tmp_path / "file").write_text("mine")
    (tmp_path / "d").mkdir()
    for folder in (tmp_path, tmp_path / "file" / "out", tmp_path / ("x" * 300)):
        for attempt in (require_writable, write_files):
            with pytest.raises(OSError, match="Cannot write") as caught:
                attempt(folder, NEW, overwrite=True)
            assert str(folder) in str(caught.value) and "msdacvx-" not in str(caught.value)
    with pytest.raises(FileExistsError, match="--force"):
        require_writable(tmp_path, ["file"], overwrite=False)
    require_writable(tmp_path / "new" / "deeper", NEW, overwrite=False)
    assert contents(tmp_path) == {"file": "mine", "d": True}


@pytest.mark.skipif(os.name != "posix", reason="Modes are POSIX's.")
def test_a_replaced_file_keeps_its_mode(tmp_path):
    write_files(tmp_path, NEW, overwrite=False)
    modes = dict(zip(NEW, (0o400, 0o600, 0o640, 0o666), strict=True))
    for name, mode in modes.items():
        (tmp_path / name).chmod(mode)
    write_files(tmp_path, NEW, overwrite=True)
    assert {name: (tmp_path / name).stat().st_mode & 0o777 for name in NEW} == modes


@pytest.mark.skipif(os.name != "posix", reason="Signals are POSIX's.")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT"])
@pytest.mark.parametrize(("step", "expected"), [("fsync", "old"), ("replace", "new")])
def test_a_signal_ends_the_program_with_the_files_whole(tmp_path, name, step, expected):
    write_files(tmp_path, dict.fromkeys(NEW, "old"), overwrite=False)
    program = f"""
import os, pathlib, signal, sys
from msdacvx._utils.writing import write_files
signal.signal(signal.SIGINT, signal.default_int_handler)
step = os.{step}
os.{step} = lambda *arguments: (signal.raise_signal(signal.{name}), step(*arguments))
write_files(pathlib.Path(sys.argv[1]), {NEW}, overwrite=True)
"""
    result = subprocess.run([sys.executable, "-c", program, tmp_path], capture_output=True)
    assert result.returncode == -getattr(signal, name)
    assert contents(tmp_path) == dict.fromkeys(NEW, expected)
