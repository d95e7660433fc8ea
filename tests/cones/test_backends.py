"""Ctrl-C stops Clarabel and HiGHS through their callbacks. Nothing here is timed."""

import _thread
import signal
from concurrent.futures import ThreadPoolExecutor

import clarabel
import cvxpy as cp
import highspy
import numpy as np
import pytest

import msdacvx as mx


class Lasso(mx.Penalty):
    def expression(self, theta):
        return cp.sum(cp.abs(theta))


@pytest.fixture
def problem():
    rng, y = np.random.default_rng(0), np.arange(20) % 2
    return mx.Problem.from_data(rng.standard_normal((20, 40)) + y[:, None], y)


@pytest.fixture
def on_ctrl_c():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda handler: signal.signal(signal.SIGINT, handler)
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def clarabel_runs(monkeypatch, on_ctrl_c):
    """Presses Ctrl-C in each run's second iteration, and lists the runs' solutions."""
    runs, real = [], clarabel.DefaultSolver

    class Interrupted:
        def __init__(self, *data):
            self.solver, self.callback = real(*data), lambda _: False

        def set_termination_callback(self, callback):
            self.callback = callback

        def press(self, info):
            if info.iterations == 2:
                _thread.interrupt_main()
            return self.callback(info)

        def solve(self):
            self.solver.set_termination_callback(self.press)
            runs.append(self.solver.solve())
            return runs[-1]

    monkeypatch.setattr(clarabel, "DefaultSolver", Interrupted)
    return runs


@pytest.mark.parametrize(
    "call",
    [
        lambda problem: mx.lambda_floor(problem, rtol=1e-7),
        lambda problem: mx.solve(problem, 1.0, solver="cvxpy"),
        lambda problem: mx.solve(problem, 1.0, Lasso()),
        lambda problem: mx.road(problem, 0.1),
        lambda problem: mx.formulations.msda(problem, 1.0).solve(),
    ],
    ids=["floor", "row norm", "expression", "road", "formulation"],
)
@pytest.mark.usefixtures("unreadable")
def test_ctrl_c_stops_clarabel(problem, clarabel_runs, call):
    with pytest.raises(KeyboardInterrupt):
        call(problem)
    assert [run.iterations for run in clarabel_runs] == [2]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_stops_highs(problem, monkeypatch, on_ctrl_c):
    statuses = []

    class Interrupted(highspy.Highs):
        def __init__(self):
            super().__init__()
            self.cbSimplexInterrupt.subscribe(lambda _: _thread.interrupt_main())

        def run(self):
            super().run()
            statuses.append(self.getModelStatus())

    monkeypatch.setattr(highspy, "Highs", Interrupted)
    with pytest.raises(KeyboardInterrupt):
        mx.lpd(problem, 1.4)
    assert statuses == [highspy.HighsModelStatus.kInterrupt]


def test_a_handler_that_raises_nothing_lets_the_solver_finish(problem, clarabel_runs, on_ctrl_c):
    presses = []
    on_ctrl_c(lambda number, _: presses.append(number))
    assert mx.road(problem, 0.1).certificate.ok
    assert len(presses) == len(clarabel_runs) > 0


def test_both_solvers_run_outside_the_main_thread(problem):
    with ThreadPoolExecutor(1) as pool:
        for method in mx.lpd, mx.road:
            assert pool.submit(method, problem, 1.4).result().certificate.ok
