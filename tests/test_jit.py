"""Kernels must compute what Python does, though their compiler takes short cuts."""

import gc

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
