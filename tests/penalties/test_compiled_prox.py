"""A prox sees today's value of whatever it reads."""

import os
import subprocess
import sys
from types import ModuleType

import numba
import numpy as np
import pytest

import msdacvx as mx
from msdacvx.penalties.compiled_prox import CompiledProx
from tests.helpers import ROOT
from verification.literature import PerClassL1

settings = ModuleType("settings")
settings.inner, settings.ARRAY = ModuleType("inner"), np.ones(1)
exec("def level():\n    return LEVEL", vars(settings))
settings.compiled = compiled = numba.njit(settings.level)
level = settings.level
scaled = numba.vectorize(lambda x: x * settings.LEVEL)


def enclosing(module):
    return lambda self, row, step: row * module.LEVEL


def inner_level(module):
    return module.inner.LEVEL


PROXES = {
    "constant": lambda self, row, step: row * settings.LEVEL,
    "nested": lambda self, row, step: row * settings.inner.LEVEL,
    "array": lambda self, row, step: row * settings.ARRAY[0],
    "helper": lambda self, row, step: row * settings.level(),
    "imported helper": lambda self, row, step: row * level(),
    "compiled helper": lambda self, row, step: row * (settings.compiled() + compiled()) / 2,
    "vectorized helper": lambda self, row, step: scaled(row),
    "default": lambda self, row, step, array=settings.ARRAY: row * array[0],
    "index and default": lambda self, row, step, j, array=settings.ARRAY: row * array[j - 7],
    "module as an argument": lambda self, row, step: row * inner_level(settings),
    "closure": enclosing(settings),
}


@pytest.mark.parametrize("name", PROXES)
def test_a_changed_value_is_used(name):
    penalty = type("Mine", (), {"prox": PROXES[name]})()
    for value in (2.0, 3.0):
        settings.LEVEL = settings.inner.LEVEL = settings.ARRAY[0] = value
        assert CompiledProx(penalty)(np.ones((1, 1)), np.ones(1), np.array([7])) == value


@pytest.mark.parametrize("name", PROXES)
def test_an_unchanged_prox_is_compiled_once(name):
    kind = type("Mine", (), {"prox": PROXES[name]})
    settings.LEVEL = settings.inner.LEVEL = settings.ARRAY[0] = 3.0
    CompiledProx(kind())
    with numba.core.event.install_recorder("numba:compile") as events:
        CompiledProx(kind())
    assert not events.buffer


def test_an_edited_helper_is_used():
    helpers = ModuleType("helpers")
    penalty = type("Mine", (), {"prox": lambda self, row, step: row * helpers.level()})()
    for value in (2.0, 3.0):
        exec(f"def level():\n    return {value}", vars(helpers))
        assert CompiledProx(penalty)(np.ones((1, 1)), np.ones(1), np.array([0])) == value
    helpers.level.__code__ = (lambda: 4.0).__code__  # As a notebook's autoreload does.
    assert CompiledProx(penalty)(np.ones((1, 1)), np.ones(1), np.array([0])) == 4.0


def test_a_new_process_does_not_keep_another_modules_constant(tmp_path):
    (tmp_path / "config.py").write_text("import os\nLEVEL = float(os.environ['LEVEL'])\n")
    (tmp_path / "mine.py").write_text(
        "import config, numpy as np\n"
        "from msdacvx.penalties.compiled_prox import CompiledProx\n"
        "class Mine:\n"
        "    def prox(self, row, step):\n"
        "        row[0] = config.LEVEL\n"
        "        return row\n"
        "print(CompiledProx(Mine())(np.ones((1, 1)), np.ones(1), np.array([0])).item())\n"
    )
    for value in (2.0, 3.0):
        environment = os.environ | {"LEVEL": str(value), "PYTHONPATH": str(ROOT)}
        command = [sys.executable, "-c", "import mine"]
        assert float(subprocess.check_output(command, cwd=tmp_path, env=environment)) == value


def test_a_prox_may_make_an_array_of_a_tuple_attribute():
    problem = mx.Problem.from_moments(np.eye(2), [[4.0, 4.0, 4.0], [0.5, 0.0, 0.0]])
    solution = mx.solve(problem, 1.0, PerClassL1(), solver="cd")
    np.testing.assert_allclose(solution.theta, [[3, 2.75, 2.5], [0, 0, 0]], atol=1e-6)
