import pytest

import msdacvx as mx
from tests.helpers import make_data
from verification.literature import PENALTIES, a_working_lambda


@pytest.mark.parametrize("name", PENALTIES)
def test_each_penalty_is_solved_and_certified_on_wide_data(name):
    problem, penalty = mx.Problem.from_data(*make_data(28, 45, 4)), PENALTIES[name]
    lam = a_working_lambda(problem, penalty)
    solution = mx.solve(problem, lam, penalty)
    assert solution.certificate and len(solution.support)
    assert not mx.certify(problem, 1.05 * solution.theta, lam, penalty)
    if solution.certificate.claim == "optimal":
        plain = mx.formulations.msda(problem, lam, penalty=penalty)
        plain.solve()
        assert solution.objective == pytest.approx(plain.problem.value, rel=1e-5)
