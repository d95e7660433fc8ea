"""The compile cache never runs stale code, and kernels run without it or without numba."""

import io
import os
import subprocess
import sys
from importlib import import_module, invalidate_caches

import numba
import pytest

from msdacvx._utils import jit as _jit

KERNEL = """
from msdacvx._utils.jit import kernel
from msdacvx.example_helper import FACTOR
from msdacvx.example_helper import shift

@kernel
def example(x):
    return FACTOR * shift(x)
"""
HELPER = """
from msdacvx._utils.jit import jitable

FACTOR = {factor}

@jitable
def shift(x):
    return x + {shift}
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """A function that imports a kernel afresh, as a new process would after an upgrade."""
    monkeypatch.setattr("msdacvx.__path__", [str(tmp_path), *sys.modules["msdacvx"].__path__])
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "example_kernel.py").write_text(KERNEL)

    def load(factor=2, shift=1):
        (tmp_path / "example_helper.py").write_text(HELPER.format(factor=factor, shift=shift))
        invalidate_caches()
        forget()
        return import_module("msdacvx.example_kernel").example

    def forget():
        _jit._code_version.cache_clear()
        for name in ("msdacvx.example_kernel", "msdacvx.example_helper"):
            sys.modules.pop(name, None)

    yield load
    forget()


def compilations(example):
    with numba.core.event.install_recorder("numba:compile") as events:
        assert example(3) == 8
    return len(events.buffer)


def test_an_intact_cache_is_used(load):
    assert compilations(load()) > 0 and compilations(load()) == 0


def test_a_change_in_another_file_is_noticed(load):
    assert [load()(3), load(shift=2)(3), load(factor=5, shift=2)(3)] == [8, 10, 25]


def test_a_new_release_is_compiled_again(load, monkeypatch):
    load()(3)
    monkeypatch.setattr("msdacvx.__version__", "99")
    assert compilations(load()) > 0


def test_a_full_disk_does_no_harm(load, monkeypatch):
    def no_room(*paths):
        raise OSError(28, "No space left on device")

    example = load()
    monkeypatch.setattr(os, "replace", no_room)
    assert example(3) == 8


@pytest.mark.parametrize("is_terminal", [True, False])
def test_compiling_is_announced_once_and_only_on_a_terminal(load, monkeypatch, is_terminal):
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    monkeypatch.setattr(stream, "isatty", lambda: is_terminal, raising=False)
    for _ in range(2):  # The second process finds the cache.
        _jit._announce_compilation.cache_clear()
        load()(3)
    assert stream.getvalue().count("Compiling") == is_terminal


def test_kernels_run_in_python_when_the_compiler_is_off():
    code = """
import msdacvx as mx
from msdacvx.solvers.settings import settings
from tests.user_penalties import WeightedLasso, WithProx
settings.dual_newton_support = 5
problem = mx.Problem.from_data(*mx.theory.paper_model(1, p=40).sample(3, 0))
own = WithProx(), WeightedLasso([1.0] * 40)
for penalty in mx.GroupElasticNet(1), mx.SparseGroupLasso(0.5), mx.GroupLinf(), *own:
    path = mx.solve_path(problem, n_lambdas=4, min_ratio=0.1, penalty=penalty)
    assert len(path[-1].support) > 5 and all(solution.certificate.ok for solution in path)
"""
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-c", code], env=environment, check=True
    )
