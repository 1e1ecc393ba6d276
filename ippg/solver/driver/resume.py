"""A warm start of a lifted problem that may be a solution as it stands.

Where terms overlap, a barrier method cannot tell from x which of them holds an entry, and would
start afresh. The multipliers of the links do tell, and one prox shows whether they still fit.
"""

from __future__ import annotations

import numpy as np

from ippg.arrays import largest
from ippg.problem.lifted import LiftedProblem
from ippg.solver.monitor import Monitor
from ippg.solver.path import Candidate, PathRun, Start, Stop
from ippg.solver.state import Multipliers, State

#: The test step along the subgradient is this share of the point's size.
_REACH = 1e-2
#: g counts as the earlier one if its value has changed by less than this share.
_SAME = 1e-12


def resumed(start: Start, monitor: Monitor) -> PathRun | None:
    """A run that hands the start straight to the verdict, or None if it is clearly no solution."""
    problem, point = monitor.problem, start.point
    if start.multipliers is None or type(problem) is not LiftedProblem:
        return None
    term, (y, _, y_bounds), n, m = problem.term, start.multipliers, problem.inner.n, problem.inner.m
    if term is None or not term.convex:
        return None
    own = problem.unlifted(point)
    pull = own.gradient + own.jacobian.T @ y[:m] + problem.pull_back(point, y[m:]) + y_bounds[:n]
    subgradient = np.concatenate([-pull, y[m:]])
    reach, slope = _REACH * largest(np.abs(point.x)), largest(np.abs(subgradient))
    if not (reach > 0 and slope > 0):
        return None
    back, landed = term.evaluate(point.x + reach / slope * subgradient, reach / slope)
    # At a degenerate cone, a multiplier has only half the digits. That is as good as it was when
    # the earlier solve ended, but it could hide a small change of a weight.
    earlier, g = float(start.memory.get("g", np.nan)), term.value(point.x)
    g = landed if g is None or g == np.inf else g
    is_same = g is not None and abs(g - earlier) <= _SAME * abs(g)
    on_bound = np.where(y_bounds > 0, point.x == problem.ub, point.x == problem.lb)
    moves = np.abs(back - point.x) / reach
    if not (
        largest(moves[:n]) <= monitor.dual_tol
        and largest(moves[n:]) <= (monitor.dual_tol**0.5 if is_same else monitor.dual_tol)
        and np.all(on_bound | (y_bounds == 0))
        and monitor.constraint_error(point, y, start.scales) <= monitor.primal_tol
    ):
        return None
    if problem.direct is None:
        subgradient[:n] = 0.0
    multipliers, memory = Multipliers(y, subgradient, y_bounds), dict(start.memory)
    point = point if is_same else problem.lifted(own, back[n:])
    state = State(point, g, lambda: multipliers, 0.0, lambda: memory, True)
    return _stop_at(state, start)


def _stop_at(state: State, start: Start) -> PathRun:
    yield state
    return Candidate(state, Stop.CONVERGED, start.strict)
