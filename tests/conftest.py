import os

# The tests run in parallel, so BLAS threads would only compete with each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest  # noqa: E402

from tests.helpers import make_data  # noqa: E402


@pytest.fixture
def tall():
    return make_data(n=90, p=12, classes=3)


@pytest.fixture
def wide():
    return make_data(n=30, p=80, classes=3)
