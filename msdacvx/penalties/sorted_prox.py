"""Group SLOPE's prox, compiled: pool adjacent violators among the rows' sorted lengths."""

import numpy as np

from msdacvx._utils.jit import jitable, kernel
from msdacvx._utils.types import Floats, Indices


@jitable
def sorted_prox(theta: Floats, thresholds: Floats, order: Indices) -> Floats:
    """``order`` lists the rows that may be non-zero. It is sorted in place, the longest first.

    An iteration's last order is nearly right, so sorting by insertion takes about one pass.
    """
    norms, result = np.sqrt((theta**2).sum(axis=1)), np.zeros(theta.shape)
    for i in range(len(order)):
        while i and norms[order[i - 1]] < norms[order[i]]:
            order[i - 1], order[i], i = order[i], order[i - 1], i - 1
    # Pool k holds the places from starts[k] up to starts[k + 1], which share the length means[k].
    starts, means, count = np.zeros(len(order) + 1, np.intp), np.empty(len(order)), 0
    for i, j in enumerate(order):
        total = norms[j] - thresholds[i]
        while count and means[count - 1] * (i + 1 - starts[count]) <= total:
            count -= 1
            total += means[count] * (starts[count + 1] - starts[count])
        means[count], starts[count + 1] = total / (i + 1 - starts[count]), i + 1
        count += 1
    for pool in range(count):
        for j in order[starts[pool] : starts[pool + 1]]:
            if means[pool] > 0:
                for k in range(theta.shape[1]):
                    result[j, k] = theta[j, k] * (means[pool] / norms[j])
    return result


sorted_prox_from_python = kernel(sorted_prox)
