"""The subset path: search the model for a better support, then let SQP finish on it, in turn."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from ippg.arrays import Array
from ippg.hessians.curvature import Curvature
from ippg.problem.budget import OutOfBudget
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.methods import sqp
from ippg.solver.methods.handover import continue_with_sqp
from ippg.solver.monitor import Monitor
from ippg.solver.path import Candidate, PathRun, Start, Stop
from ippg.solver.settings import Settings
from ippg.solver.state import Ending, Multipliers, State
from ippg.solver.subset.counting import Counting, counting_of
from ippg.solver.subset.model import Model
from ippg.solver.subset.proposal import (
    better_support,
    is_crowded,
    model_at,
    position_of,
    same_support,
)

#: Searches in one run. A quadratic f needs one; otherwise each measures the Hessian afresh.
_MOST_ROUNDS = 4


def run(problem: Problem, settings: Settings, start: Start, monitor: Monitor) -> PathRun:
    counting = counting_of(problem.term, problem.n)
    assert counting is not None
    x, searched = start.point.x, _was_searched(start, counting)
    if start.hessian is not None or (searched and (problem.m or problem.differenced)):
        return (yield from sqp.run(problem, settings, start, monitor))  # a run that goes on

    found: Candidate | Ending | None = None
    if problem.m or counting.value(x) == math.inf or is_crowded(counting, x):
        found = yield from sqp.run(problem, settings, start, monitor)
    else:  # the search can begin at once
        yield _state(problem, counting, start.point)
    for _ in range(_MOST_ROUNDS):
        if isinstance(found, Ending) or (found and found.reason is Stop.NOT_FINITE):
            return found
        here = start if found is None else _start_after(found, start, problem)
        try:
            model = model_at(problem, monitor, counting, here)
            proposal = None if searched else better_support(model, monitor, here)
        except OutOfBudget:
            if found is None:
                raise
            break
        if proposal is None:
            found = found or _stationary(model, monitor, here)
            found = found or (yield from continue_with_sqp(problem, settings, here, monitor))
            break
        found = yield from _solved_on(model, settings, monitor, here, proposal.point)
        if proposal.is_exact and same_support(found.state.point.x, proposal.point.x):
            break
    assert found is not None
    return _marked(found, counting)


def _solved_on(
    model: Model, settings: Settings, monitor: Monitor, here: Start, point: Point
) -> PathRun:
    """Accept a point, and run SQP from it unless it is stationary already."""
    problem, diagonal = model.problem, model.columns.guessed_diagonal()
    start = Start(point, here.scales, here.strict, hessian=diagonal if diagonal.min() > 0 else None)
    if found := _stationary(model, monitor, start):
        yield found.state
        return found
    yield _state(problem, model.counting, point)
    return (yield from continue_with_sqp(problem, settings, start, monitor))


def _stationary(model: Model, monitor: Monitor, here: Start) -> Candidate | None:
    """The point as a solution, if no limit is active and Newton's step is negligible."""
    counting, point = model.counting, here.point
    if model.problem.m or not counting.holds_zeros(point.x) or is_crowded(counting, point.x):
        return None
    face = model.face(position_of(point))
    support = np.count_nonzero((point.x != 0) | ~counting.counted)
    if face is None or not 0 < support == face.free.size:
        return None
    step, slope = np.zeros(point.x.size), point.gradient[face.free]
    step[face.free] = -face.inverse @ slope
    diagonal, gain = np.abs(model.columns.guessed_diagonal()), -point.gradient.dot(step) / 2
    if not monitor.should_stop(point, counting.value(point.x), step, abs(gain), lambda: diagonal):
        return None
    block = face.coupling[:, face.free]
    rows, columns = np.meshgrid(face.free, face.free)
    entries = (block + block.T).ravel() / 2, (rows.ravel(), columns.ravel())
    diagonal[face.free] = 0.0
    hessian = Curvature(diagonal, sparse.csr_array(entries, shape=(step.size, step.size)))
    state = _state(model.problem, counting, point)._replace(
        hessian=lambda: hessian, may_be_final=True
    )
    return Candidate(state, Stop.CONVERGED, here.strict)


def _start_after(found: Candidate, start: Start, problem: Problem) -> Start:
    point = found.state.point
    strict = found.strict & problem.strict_at(point.c)
    return Start(point, start.scales, strict, found.state.multipliers())


def _state(problem: Problem, counting: Counting, point: Point) -> State:
    def multipliers() -> Multipliers:
        subgradient = (
            -point.gradient * (counting.counted & (point.x == 0)) * counting.holds_zeros(point.x)
        )
        return Multipliers(np.zeros(problem.m), subgradient, np.zeros(problem.n))

    return State(point, counting.value(point.x), multipliers, 0.0)


def _signature(counting: Counting, point: Point) -> Array:
    return np.array([point.f, counting.most, counting.prices.sum()])


def _was_searched(start: Start, counting: Counting) -> bool:
    """Whether an earlier run on the same problem ended at this point."""
    return np.array_equal(start.memory.get("searched", ()), _signature(counting, start.point))


def _marked(found: Candidate | Ending, counting: Counting) -> Candidate | Ending:
    state = found.state

    def memory() -> dict[str, Array]:
        return {**state.memory(), "searched": _signature(counting, state.point)}

    return replace(found, state=state._replace(memory=memory))
