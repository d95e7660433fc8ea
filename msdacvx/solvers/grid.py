"""The default grid of λs, which stops short of the floor."""

import numpy as np

from msdacvx._types import Floats
from msdacvx.solvers.floor import Floor
from msdacvx.solvers.route import Route
from msdacvx.solvers.trace import Limits, Trace, trace_of

# A grid cut by the floor ends this far above a proved lower bound on it.
_CLEARANCE = 1.095
_ROUGH, _FINE = 0.05, 1e-3
# A ray needs more than n-K rows, so a support under this share of that is far from the floor. With
# p close to n-K the floor is lower, and the share is up to twice as large.
_CROWDED = 0.4


def trace_default_grid(
    route: Route, n_lambdas: int, min_ratio: float | None, limits: Limits
) -> Trace:
    top = route.lambda_max
    if top == 0:
        return route.trace(np.zeros(1), limits, limits.tol)
    if min_ratio is None:
        min_ratio = 0.2 if route.is_wide else 1e-3
    grid = np.geomspace(top, top * min_ratio, n_lambdas)
    trace, settled = _try_without_floor(route, grid, limits)
    if settled:
        return trace
    floor, limits = route.floor(_ROUGH, trace), limits._replace(likely=trace.features)
    if floor.lower <= grid[-1] <= floor.upper or floor.lower * _CLEARANCE**2 > top:
        floor = route.floor(_FINE, trace)
    if grid[-1] > min(floor.upper, _CLEARANCE * floor.lower):
        return route.trace(grid, limits, limits.tol)
    trace = route.trace(_grid_above(floor, top, n_lambdas), limits, limits.tol)
    return trace._replace(stop_reason="floor") if trace.stop_reason == "completed" else trace


def trace_clear_of_floor(route: Route, grid: Floats, limits: Limits) -> Trace:
    """Follow another problem's grid, but stop above the floor as this one's own grid would."""
    trace, settled = _try_without_floor(route, grid, limits)
    if settled:
        return trace
    clear = grid[grid > route.floor(_ROUGH, trace).lower * _CLEARANCE]
    if len(clear) == 0:
        return trace_of(clear, [], route.problem.delta.shape[1], "floor", None)
    return route.trace(clear, limits, limits.tol)


def _try_without_floor(route: Route, grid: Floats, limits: Limits) -> tuple[Trace, bool]:
    """Follow the grid for as long as the floor is far off. Says whether that was to the end."""
    freedom = route.problem.freedom
    crowd = int(freedom * _CROWDED * (1 + freedom / route.problem.n_features))
    if route.can_have_floor and crowd < limits.max_features:
        trace = route.trace(grid, limits._replace(max_features=crowd, scout=True), limits.tol)
        return trace, trace.stop_reason == "completed"
    trace = route.trace(grid, limits, limits.tol)
    return trace, trace.stop_reason != "floor"


def _grid_above(floor: Floor, top: float, n_lambdas: int) -> Floats:
    end = min(_CLEARANCE * floor.lower, np.sqrt(floor.upper) * np.sqrt(top))
    end = max(end, min(floor.upper * (1 + _FINE), _CLEARANCE * floor.lower))
    return np.geomspace(top, end, n_lambdas) if end < top else np.array([top])
