import numpy as np
import pytest

from msdacvx._utils.jit import kernel, times_from_python, times_transpose


@pytest.mark.parametrize("kind", ["f4", "f8"])
def test_products_of_whole_numbers_are_exact(kind):
    generator, transposed = np.random.default_rng(0), kernel(times_transpose)
    for height, width in [(0, 3), (1, 1), (3, 0), (4, 9), (22, 70)]:
        matrix = generator.integers(-9, 9, (height, width)).astype(kind)
        left, right = (generator.integers(-9, 9, (3, size)).astype(kind) for size in matrix.shape)
        assert np.array_equal(times_from_python(left, matrix), left @ matrix)
        assert np.array_equal(transposed(right, matrix), right @ matrix.T)
