"""Many power cones make Clarabel's first steps short, which must not end the solve."""

import cvxpy as cp
import numpy as np
import pytest

import msdacvx as mx


class FourNorms(mx.Penalty):
    def expression(self, theta):
        norms, shares = cp.Variable(theta.shape[0]), cp.Variable(theta.shape)
        cones = [
            cp.PowCone3D(shares[:, k], norms, theta[:, k], 0.25) for k in range(theta.shape[1])
        ]
        return cp.sum(norms), [*cones, cp.sum(shares, axis=1) == norms]


@pytest.fixture(scope="module")
def problem():
    return mx.Problem.from_data(*mx.theory.paper_model(6, p=64).sample(8, seed=1))


def gain_per_cost(problem, ray):
    return np.vdot(problem.delta, ray) / np.linalg.norm(ray, 4, axis=1).sum()


def test_the_floor_is_bracketed(problem):
    floor = mx.lambda_floor(problem, FourNorms())
    assert 1.3637 <= floor.lower <= floor.upper <= floor.lower * 1.001
    assert gain_per_cost(problem, floor.ray) == pytest.approx(floor.lower)


def test_below_the_floor_there_is_a_ray(problem):
    with pytest.raises(mx.UnboundedError) as caught:
        mx.solve(problem, 1.0, FourNorms())
    assert gain_per_cost(problem, caught.value.ray) > 1
