"""Proximal gradient with L-BFGS directions, for as long as no constraint or bound is in the way.

As in PANOC, a quasi-Newton step on the fixed-point equation is tried first, and shortened towards
the plain step. But the unknown is the prox's argument z, and the equation is the normal map
gradient(x) + (z - x) / step = 0 with x = prox(z). So `fun` is called only at outputs of the prox.
"""

from __future__ import annotations

from dataclasses import replace
from math import inf

import numpy as np

from ippg.arrays import Array, any_of, largest
from ippg.hessians.curvature import Curvature
from ippg.problem.normals import split_normal
from ippg.solver.methods.splitting.accuracy import blamed_prox
from ippg.solver.methods.splitting.costs import Costs
from ippg.solver.methods.splitting.form import Form
from ippg.solver.methods.splitting.progress import Handover, Phase
from ippg.solver.methods.splitting.residuals import LEAST_MOVE, dual_target, relative_dual
from ippg.solver.methods.splitting.search import Failure, Output, Search
from ippg.solver.monitor import Monitor
from ippg.solver.path import Candidate, Start, Stop
from ippg.solver.settings import Settings
from ippg.solver.stall import Stall
from ippg.solver.state import Multipliers, State

#: Steps in a row that may show no progress, or a third of all steps if that is more.
_PATIENCE = 30
#: Steps between tests of a user's prox, which cost a call each.
_PROX_TEST = 10
#: The model has a say in the stop, so the residual may be this many times its usual target.
_LOOSER = 10.0


def is_unobstructed(form: Form, start: Start) -> bool:
    """Whether nothing is known to hold x back but g."""
    known, point = start.multipliers, start.point
    is_pressed = known is not None and (any_of(known.y) or any_of(known.y_bounds[form.bounded]))
    return not (form.images or is_pressed) and bool(form.problem.holds_strictly(point.c).all())


def run(form: Form, settings: Settings, start: Start, monitor: Monitor) -> Phase:
    problem, search = form.problem, Search(form, settings, start, monitor)
    first = Output(start.point, form.term.value(start.point.x), np.zeros(problem.n))
    yield _state(form, first, search)
    # The start need not be an output of the prox, so nothing can be judged there.
    current = search.plain_step(first._replace(subgradient=np.full(problem.n, np.nan)))
    if isinstance(current, Failure):
        return Handover(start, to_sqp=False)

    costs, stall, has_fallen, iteration = Costs(problem, False), Stall(_PATIENCE), True, 0
    # Without a Hessian, SQP would need about as many gradients as these steps do.
    affordable = costs.of_sqp(0, 0) if problem.exact_objective else inf
    while True:
        iteration += 1
        point, state = current.point, _state(form, current, search)
        residual = point.gradient + current.subgradient
        direction = -search.model.solve(residual)
        stall.patience = max(_PATIENCE, iteration / 3)
        stop = Stop.NO_PROGRESS if stall.after(largest(np.abs(residual)), has_fallen) else None
        if _has_converged(current, direction, search, start, monitor):
            stop = Stop.CONVERGED
        ending = None
        if form.term.foreign and (stop or not iteration % _PROX_TEST):
            move = 0.0 if stop else largest(np.abs(search.step * residual))
            output = point.x, current.subgradient, search.step
            ending = blamed_prox(monitor, form.term, state, output, move)
        yield state._replace(may_be_final=stop is Stop.CONVERGED and ending is None)
        if ending:
            return ending
        if stop:
            return Candidate(state, stop, start.strict)

        is_late = costs.spent(iteration) > affordable
        found = Failure(is_blocked=True) if is_late else search.next(current, direction)
        if isinstance(found, Failure) and found.is_blocked:
            here = replace(start, point=point, multipliers=state.multipliers(), memory={})
            return Handover(here, to_sqp=is_late)
        if isinstance(found, Failure) or search.undefined > 2 * _PATIENCE:
            reason = Stop.NOT_FINITE if search.undefined else Stop.NO_PROGRESS
            return Candidate(state, reason, start.strict)
        has_fallen = search.fall(current, found.point.x, found.point.f, *found[1:]) > 1
        current = found


def _has_converged(
    current: Output, direction: Array, search: Search, start: Start, monitor: Monitor
) -> bool:
    point, residual = current.point, current.point.gradient + current.subgradient
    gain = -residual.dot(direction) / 2
    if not monitor.should_stop(point, current.g, direction, gain, search.model.diagonal):
        return False
    # The model is of the prox's argument, and may understate what is left.
    terms = point.gradient, current.subgradient, LEAST_MOVE * point.x / search.step
    left = relative_dual(point, residual, terms, search.step)
    return left <= _LOOSER * dual_target(monitor, start)


def _state(form: Form, current: Output, search: Search) -> State:
    point, g, normal = current
    problem, first = form.problem, search.model.first

    def multipliers() -> Multipliers:
        if form.bounded.size:
            return Multipliers(np.zeros(form.m), normal, np.zeros(problem.n))
        parts = split_normal(problem.term, problem.lb, problem.ub, point.x, normal)
        return Multipliers(np.zeros(form.m), *parts)

    return State(point, g, multipliers, 0.0, hessian=lambda: Curvature(1 / first))
