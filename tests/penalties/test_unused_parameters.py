import cvxpy as cp
import numpy as np
import pytest

import msdacvx as mx

PROBLEM = mx.Problem.from_moments(np.eye(2), [3.0, 2.0])


class Forgetful(mx.Penalty):
    def __init__(self, ridge=0.5):
        self.ridge = ridge

    def expression(self, theta):
        return cp.sum(cp.abs(theta))


class ClassAttribute(mx.GroupLasso):
    ridge = 1.0


class Derived(mx.Penalty):
    def __init__(self, ridge=2.0):
        self.ridge, self.half = ridge, ridge / 2

    def expression(self, theta):
        return self.half * cp.sum(cp.abs(theta))


def ridge_term(penalty, theta):
    return penalty.ridge * cp.sum_squares(theta)


class ReadElsewhere(Forgetful):
    def expression(self, theta):
        return super().expression(theta) + ridge_term(self, theta)


class DistantBound(mx.Penalty):
    def __init__(self, bound=100.0):
        self.bound = bound

    def expression(self, theta):
        return cp.sum(cp.abs(theta)), [theta <= self.bound]


@pytest.mark.parametrize("penalty", [Forgetful(), ClassAttribute()], ids=repr)
def test_a_ridge_with_no_effect_is_pointed_out(penalty):
    check = mx.check_penalty(penalty, problem=PROBLEM)
    assert not check and check.findings[-1].detail.startswith("ridge has no effect")


@pytest.mark.parametrize(
    "penalty", [Derived(), ReadElsewhere(), DistantBound(), mx.GroupElasticNet(0.5)], ids=repr
)
def test_a_parameter_that_is_used_passes(penalty):
    assert mx.check_penalty(penalty, problem=PROBLEM)
