"""Kernels must compute what Python does, though their compiler takes short cuts."""

import gc
import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from msdacvx._garbage import without_collection
from msdacvx._jit import helper, kernel


@helper
def _weighted(start, stop, step):
    total = 0
    for i in range(start, stop, step):
        total = 3 * total + i
    return total


@kernel
def _ranges(start, stop, step):
    count = 0
    for i in range(stop):
        for _ in range(start, i):
            count += 1
    return count, _weighted(start, stop, step)


@kernel
def _transpose(source, order, out, positive):
    for i in range(len(source)):
        for j in range(source.shape[1]):
            for k in range(source.shape[2]):
                out[k, order[j], i] = source[i, j, k]
                positive[j] |= source[i][j][k] > 2


@pytest.mark.parametrize("bounds", [(0, 0, 1), (5, 2, 1), (-4, 7, 3), (2, 9, 7), (-3, -1, 5)])
def test_ranges(bounds):
    start, stop, _ = bounds
    total = 0
    for i in range(*bounds):
        total = 3 * total + i
    assert _ranges(*bounds) == (sum(len(range(start, i)) for i in range(stop)), total)


@pytest.mark.parametrize("layout", ["C", "F"])
def test_indexing_and_conversion(layout):
    source = np.array(np.random.default_rng(0).standard_normal((3, 5, 7)), order=layout)
    order, out = np.array([4, 0, 3, 1, 2], np.int32), np.zeros((7, 5, 3), np.float32)
    _transpose(source, order, out, positive := np.zeros(5, bool))
    np.testing.assert_array_equal(out[:, order], source.T.astype(np.float32))
    np.testing.assert_array_equal(positive, (source > 2).any(axis=(0, 2)))


def test_other_numba_code_keeps_negative_indices_and_steps():
    _ranges(0, 1, 1)

    @numba.njit
    def last_two(values):
        return [values[i] for i in range(-1, -3, -1)]

    assert last_two(np.arange(5.0)) == [4, 3]


def test_collection_is_left_as_it_was_found():
    with pytest.raises(KeyError), without_collection():
        with without_collection():
            pass
        assert not gc.isenabled()
        raise KeyError
    assert gc.isenabled()


def test_kernels_run_in_python_when_the_compiler_is_off():
    code = """
import msdacvx as mx
from msdacvx.solvers.settings import settings
settings.dual_newton_support = 5
problem = mx.Problem.from_data(*mx.theory.paper_model(1, p=40).sample(3, 0))
path = mx.solve_path(problem, n_lambdas=6, min_ratio=0.1, penalty=mx.GroupElasticNet(1))
assert len(path[-1].support) > 12 and all(solution.certificate.ok for solution in path)
"""
    subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, check=True
    )
