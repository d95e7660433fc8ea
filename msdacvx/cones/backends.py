"""Calls of Clarabel and HiGHS that Ctrl-C can stop, through their callbacks."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from msdacvx._utils.types import Floats

# After one short step among power or exponential cones, Clarabel changes to a cautious scaling,
# in which it can stall far from the optimum. These settings let it go on with short steps.
SHORT_STEPS: dict[str, Any] = {
    "min_switch_step_length": 0.0,
    "min_terminate_step_length": 1e-10,
    "max_iter": 500,
}


def call_clarabel(data: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Clarabel's solution for ``data``, which is (P, q, A, b, cones)."""
    settings = clarabel.DefaultSettings()
    for name, value in ({"verbose": False} | options).items():
        setattr(settings, name, value)
    solver = clarabel.DefaultSolver(*data, settings)
    with _deferred_interrupts() as interrupts:
        solver.set_termination_callback(lambda _: bool(interrupts))
        return solver.solve()


def call_highs(
    costs: Floats, A: Any, b: Floats, bounds: Floats, options: dict[str, Any]
) -> tuple[Floats, Floats] | None:
    """Minimise costs'x subject to Ax = b and bounds[0] ≤ x ≤ bounds[1], by the simplex method.

    Returns x and the slope of the minimum in b, or None if HiGHS reaches no optimum.
    """
    import highspy

    A, program = sparse.csc_array(A), highspy.HighsLp()
    program.num_row_, program.num_col_ = A.shape
    program.col_cost_, program.row_lower_, program.row_upper_ = costs, b, b
    program.col_lower_, program.col_upper_ = bounds
    matrix = program.a_matrix_
    matrix.format_ = highspy.MatrixFormat.kColwise
    matrix.start_, matrix.index_, matrix.value_ = A.indptr, A.indices, A.data
    solver: Any = highspy.Highs()  # type: ignore[no-untyped-call]
    for name, value in ({"output_flag": False, "solver": "simplex"} | options).items():
        solver.setOptionValue(name, value)
    solver.passModel(program)
    with _deferred_interrupts() as interrupts:
        solver.cbSimplexInterrupt.subscribe(lambda event: event.interrupt(bool(interrupts)))
        solver.run()
    if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    solution = solver.getSolution()
    return np.array(solution.col_value), np.array(solution.row_dual)


@contextmanager
def _deferred_interrupts() -> Iterator[list[BaseException]]:
    """Collect what signal handlers raise, such as `KeyboardInterrupt`, and raise it at the end.

    While a solver runs, Python's handlers run only inside the solver's callback, and Clarabel
    discards whatever a callback raises.
    """
    interrupts: list[BaseException] = []
    # Only the main thread runs handlers, or may set them.
    is_main = threading.current_thread() is threading.main_thread()
    numbers = signal.valid_signals() if is_main else ()
    handlers: dict[int, Any] = {n: h for n in numbers if callable(h := signal.getsignal(n))}

    def deferring(number: int, frame: Any) -> None:
        try:
            handlers[number](number, frame)
        except BaseException as interrupt:
            interrupts.append(interrupt)

    try:
        for number in handlers:
            signal.signal(number, deferring)
        yield interrupts
    finally:
        for number, handler in handlers.items():
            if signal.getsignal(number) is deferring:  # A handler may have set its successor.
                signal.signal(number, handler)
    if interrupts:
        raise interrupts[0]
