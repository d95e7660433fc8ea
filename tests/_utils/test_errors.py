import pickle
import traceback

import pytest

import msdacvx as mx


@pytest.mark.parametrize(
    "name", ["UnboundedError", "InfeasibleError", "SolverError", "FloorWarning"]
)
def test_a_traceback_shows_the_public_name_even_after_pickling(name):
    error = pickle.loads(pickle.dumps(getattr(mx, name)("cause")))
    assert type(error) is getattr(mx, name)
    assert traceback.format_exception_only(error) == [f"msdacvx.{name}: cause\n"]


@pytest.mark.parametrize("kind", [mx.UnboundedError, mx.InfeasibleError])
def test_the_ray_survives_pickling(kind):
    assert pickle.loads(pickle.dumps(kind("cause", ray=[1.0, -1.0]))).ray == [1.0, -1.0]
