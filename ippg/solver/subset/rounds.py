"""The main loop: reach a feasible support, improve it, and finish on the best."""

from __future__ import annotations

from collections.abc import Generator
from contextlib import closing
from dataclasses import replace

import numpy as np

from ippg.arrays import Array
from ippg.problem.problem import Problem
from ippg.solver import endings
from ippg.solver.methods import sqp
from ippg.solver.monitor import Monitor
from ippg.solver.path import Candidate, Path, PathRun, Start, Stop
from ippg.solver.settings import Settings
from ippg.solver.state import Ending, Multipliers, State
from ippg.solver.subset import proposal, splicing
from ippg.solver.subset.exchanges import LEAST_SHARE
from ippg.solver.subset.supports import Fit, Supports

#: The prox has picked its support once that has lasted this many steps of SQP.
_SETTLED = 10
#: A new support must gain this many times the noise of `fun`.
_NOISE = 100.0
#: No other support would change these.
_FINAL = (Stop.NOT_FINITE, Stop.UNBOUNDED)
_NO_SUPPORT = (
    "no point was found that meets the constraints and all the nonconvex terms of `prox` at once, "
    "though there may be one. Start from such a point, or keep only one count."
)


def run(problem: Problem, settings: Settings, start: Start, monitor: Monitor) -> PathRun:
    counting = None if problem.term is None else problem.term.counting(problem.n)
    if counting is None:
        return (yield from sqp.run(problem, settings, start, monitor))
    supports = Supports(counting, settings, start, monitor, _method_for)
    first = _first_state(problem, start)
    yield first
    here = supports.fit(first, start.strict)
    is_resumed = start.hessian is not None or _was_searched(supports, start)
    if here is not None and is_resumed and _is_held(supports, here.x):
        return _marked(supports, (yield from supports.finished(here)))

    searches = not (is_resumed or (here is not None and proposal.looks_separable(supports, here)))
    best = None
    if searches and here is not None and not problem.m and proposal.has_model(supports, here.x):
        # Without constraints, a model picks the first support better than the prox does.
        best = yield from _searched(supports, here)
        searches = not _is_held(supports, here.x)
    if best is None:
        found = yield from _entered(supports, start, first)
        if isinstance(found, Ending) or (entered := _fit_of(supports, found)) is None:
            return found
        best = (yield from _searched(supports, entered)) if searches else None
        if best is None and found.reason is not Stop.SLOW:
            return _marked(supports, found)
        best = best or entered
    return _marked(supports, (yield from supports.finished(best)))


def _method_for(problem: Problem, settings: Settings, start: Start) -> Path:
    # The chooser lists this driver, so it cannot be imported at the top.
    from ippg.solver.driver.choose import choose_path

    return choose_path(problem, settings, start).run


def _entered(
    supports: Supports, start: Start, first: State
) -> Generator[State, None, Candidate | Ending]:
    """A first support: from the prox, or else by rounding a solve that ignores the count.

    `Stop.SLOW` says that the solve on it has yet to be finished.
    """
    found: Candidate | Ending = Candidate(first, Stop.INFEASIBLE, start.strict)
    if not supports.problem.n_auxiliary:
        found = yield from _by_prox(supports, start)
        if isinstance(found, Ending) or found.reason in _FINAL or _fit_of(supports, found):
            return found
    here = Fit(first, np.inf, start.strict)
    relaxed = supports.tried(supports.switched, here.x, here, supports.may_vanish)
    fit = splicing.rounded(supports, relaxed, may_relax=True)
    own = supports.fit(first, start.strict) and supports.tried(supports.of(here.x), here.x, here)
    if not (fits := [one for one in (fit, own) if one is not None]):
        is_convex = supports.rest is None or supports.rest.convex
        return found if is_convex else endings.stalled(found.state, _NO_SUPPORT)
    fit = min(fits, key=lambda one: one.value)
    state = supports.accepted(fit).state
    yield state
    return Candidate(state, Stop.SLOW, fit.strict)


def _fit_of(supports: Supports, found: Candidate) -> Fit | None:
    return None if found.reason in _FINAL else supports.fit(found.state, found.strict)


def _by_prox(supports: Supports, start: Start) -> PathRun:
    """SQP with the count in its prox. That keeps its steps short, so it is not left to finish."""
    support, lasted = supports.of(start.point.x), 0
    with closing(sqp.run(supports.problem, supports.settings, start, supports.monitor)) as steps:
        next(steps)
        while True:
            try:
                state = next(steps)
            except StopIteration as stop:
                found: Candidate | Ending = stop.value
                return found
            yield state
            before, support = support, supports.of(state.point.x)
            lasted = lasted + 1 if np.array_equal(before, support) else 0
            if lasted >= _SETTLED and not state.may_be_final and supports.fit(state, start.strict):
                return Candidate(state, Stop.SLOW, start.strict)


def _searched(supports: Supports, first: Fit) -> Generator[State, None, Fit | None]:
    """By the model, and by solves alone unless that tells all. None if nothing pays."""
    best, point = first, first.state.point
    size = np.abs(point.gradient).dot(np.abs(point.x)) + abs(first.state.g or 0.0)
    least_gain = max(_NOISE * supports.monitor.noise(point.f), LEAST_SHARE * size)
    if proposal.has_model(supports, best.x):
        for best in proposal.improvements(supports, first, least_gain):
            yield best.state
    if supports.rest is not None or not proposal.has_model(supports, best.x):
        modelled = best
        for best in splicing.improvements(supports, modelled, least_gain):
            yield best.state
    return None if best is first else best


def _first_state(problem: Problem, start: Start) -> State:
    assert problem.term is not None
    zeros = np.zeros(problem.n)
    multipliers = start.multipliers or Multipliers(np.zeros(problem.m), zeros, zeros)
    g = problem.term.value(start.point.x)
    return State(start.point, g, lambda: multipliers, 0.0, lambda: dict(start.memory))


def _is_held(supports: Supports, x: Array) -> bool:
    """Whether no small move could change the support."""
    return bool((supports.held_zeros(x) == (supports.switched & ~supports.of(x))).all())


def _signature(supports: Supports, f: float) -> Array:
    return np.array([f, supports.count.most, supports.count.prices.sum()])


def _was_searched(supports: Supports, start: Start) -> bool:
    """Whether an earlier run on the same problem ended at this point."""
    return np.array_equal(start.memory.get("searched", ()), _signature(supports, start.point.f))


def _marked(supports: Supports, found: Candidate | Ending) -> Candidate | Ending:
    state = found.state

    def memory() -> dict[str, Array]:
        return {**state.memory(), "searched": _signature(supports, state.point.f)}

    return replace(found, state=state._replace(memory=memory))
