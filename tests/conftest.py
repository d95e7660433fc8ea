import os

# The tests run in parallel, so BLAS threads would only compete with each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

from tests.helpers import make_data  # noqa: E402

# `pytest --hypothesis-profile long` draws many more cases, and new ones each time.
_patient = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=25, derandomize=True, **_patient)
settings.register_profile("long", max_examples=1000, derandomize=False, **_patient)
settings.load_profile("quick")


@pytest.fixture
def tall():
    return make_data(n=90, p=12, classes=3)


@pytest.fixture
def wide():
    return make_data(n=30, p=80, classes=3)


@pytest.fixture
def unreadable(monkeypatch):
    """No expression can be read as a sum of atoms, so each goes to Clarabel or to its own prox."""
    monkeypatch.setattr("msdacvx.atoms.reading.read", lambda *_: None)


@pytest.fixture(params=["atoms", "cones"])
def route(request):
    """Runs a test twice: as it stands, and with every expression `unreadable`."""
    if request.param == "cones":
        request.getfixturevalue("unreadable")
    return request.param
