"""The main loop: one prox of each term per iteration, and a gradient where the model needs one."""

from __future__ import annotations

from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from ippg.problem.problem import Problem
from ippg.solver.methods.handover import continue_with_sqp
from ippg.solver.methods.splitting import descent
from ippg.solver.methods.splitting.accuracy import blamed_prox
from ippg.solver.methods.splitting.balance import Balancer
from ippg.solver.methods.splitting.costs import Costs
from ippg.solver.methods.splitting.fixed_point import FixedPoint
from ippg.solver.methods.splitting.form import Form
from ippg.solver.methods.splitting.iterate import Iterate, first_split, remembered_balance, state_of
from ippg.solver.methods.splitting.model import first_model
from ippg.solver.methods.splitting.progress import Outlook, Progress
from ippg.solver.methods.splitting.renewal import Renewer
from ippg.solver.methods.splitting.residuals import Gauge
from ippg.solver.methods.splitting.steps import Stepper, natural_step
from ippg.solver.monitor import Monitor
from ippg.solver.path import Candidate, PathRun, Start, Stop
from ippg.solver.settings import Settings
from ippg.solver.state import Ending, State

#: Iterations between reviews: a few more than the acceleration remembers.
_REVIEW = 25
#: The model is renewed once its error may be this share of the residual.
_STALE = 0.1
#: A residual this many times the error of the prox may be that error alone.
_NOISE = 3.0


class Setup(NamedTuple):
    """What serves a whole run."""

    problem: Problem
    form: Form
    costs: Costs
    stepper: Stepper
    renewer: Renewer
    gauge: Gauge


def run(
    problem: Problem, settings: Settings, start: Start, monitor: Monitor, by_products: bool = False
) -> PathRun:
    """`by_products` forbids any factorisation."""
    form, is_new = Form(problem), True
    if descent.is_unobstructed(form, start):
        found = yield from descent.run(form, settings, start, monitor)
        if not isinstance(found, descent.Blocked):
            return found
        start, is_new = found.start, False
    setup, current = _set_up(problem, form, settings, start, monitor, by_products)
    _, form, costs, stepper, renewer, gauge = setup
    known = remembered_balance(start)
    balance = known or natural_step(form, renewer.centre, stepper.units, renewer.scales)
    mapping = FixedPoint(form, stepper, current, balance)
    balancer = Balancer(form, stepper.units, current.split, stepper.by_products)
    progress = Progress(form, costs)
    if is_new:
        yield state_of(form, balance, current, stepper.by_products)

    near = 0.0  # the length of the residual at which the tolerances are expected to be met
    for iteration in count(1):
        problem.budget.check()
        is_review = iteration % _REVIEW == 0
        is_seen = is_review or mapping.length <= near or _is_early_report(iteration)
        split = mapping.backward()
        if is_seen or not mapping.staleness(current.model, split) <= _STALE:
            current = renewer.renewed(current, split, mapping.steps.primal)
        else:
            current = Iterate(current.model, split)
        if iteration == 1 and not known:  # the first move has shown the curvature
            curvature = current.model.hessian.diagonal
            balance = natural_step(form, renewer.centre, stepper.units, renewer.scales, curvature)
        current = mapping.forward(current, balance)
        balancer.note(mapping.length)
        if not is_seen and renewer.obstacle is None:
            continue

        residuals = gauge.measure(mapping.steps, current)
        state, excess = (
            state_of(form, balance, current, stepper.by_products),
            gauge.excess(residuals),
        )
        if state.first_order:
            excess = monitor.excess(state.point, state.g, state.multipliers())
        near = mapping.length / max(excess / 1.5, 1.0)
        form.keep_inside(gauge.margins(mapping.steps, current.split.x) * start.strict[: form.m])
        if current.reached and excess <= 1:
            ending = _blamed_prox(setup, mapping, current, state, 0.0)
            yield state._replace(may_be_final=ending is None)
            return ending or Candidate(state, Stop.CONVERGED, start.strict)
        if _is_in_domain(form, current, state):
            yield state
        if renewer.obstacle is not None:
            return Candidate(state, renewer.obstacle, start.strict)
        if not is_review:
            continue

        outlook = progress.after(iteration, current, residuals, excess)
        if progress.is_level or outlook is not Outlook.GO_ON:
            move = mapping.length * np.sqrt(np.max(mapping.steps.primal) / split.x.size)
            if ending := _blamed_prox(setup, mapping, current, state, move):
                return ending
        if outlook is not Outlook.GO_ON:
            return (yield from _given_up(setup, settings, start, monitor, outlook, state))
        balance = balancer.corrected(mapping.steps, current, residuals)
        may_factor = not stepper.by_products and iteration * costs.iteration
        current = current._replace(model=renewer.reviewed(current, may_factor, costs))
    raise AssertionError("unreachable")


def _set_up(
    problem: Problem,
    form: Form,
    settings: Settings,
    start: Start,
    monitor: Monitor,
    by_products: bool,
) -> tuple[Setup, Iterate]:
    model = first_model(form.own_point(start.point))
    stepper = Stepper(form, model, settings, by_products or problem.matrix_free)
    setup = Setup(
        problem,
        form,
        Costs(problem, form.size > 0),
        stepper,
        Renewer(form, monitor, start, model.point),
        Gauge(form, stepper.units, monitor, start),
    )
    return setup, Iterate(model, first_split(form, model, start))


def _is_early_report(iteration: int) -> bool:
    """So that a solve that is stopped soon has something to show."""
    return iteration < _REVIEW and iteration.bit_count() == 1


def _is_in_domain(form: Form, current: Iterate, state: State) -> bool:
    """Where g is finite, the model's point serves as an iterate even if it is not the prox's.

    A foreign value does not tell, since it may leave out the set that its prox projects on.
    """
    return current.reached or (not form.term.foreign and state.g != np.inf)


def _blamed_prox(
    setup: Setup, mapping: FixedPoint, current: Iterate, state: State, move: float
) -> Ending | None:
    """The ending, if the prox misses the tolerance and its error may explain such a move."""
    term, (x, _, subgradient, _, _) = setup.form.term, current.split
    if not term.foreign:
        return None
    tol = setup.renewer.monitor.dual_tol
    return blamed_prox(term, x, subgradient, mapping.steps.primal, move / _NOISE, state, tol)


def _given_up(
    setup: Setup, settings: Settings, start: Start, monitor: Monitor, why: Outlook, state: State
) -> PathRun:
    if why is Outlook.SQP_IS_QUICKER and state.g != np.inf:
        start = replace(start, point=state.point, multipliers=state.multipliers(), memory={})
    if why in (Outlook.SQP_IS_QUICKER, Outlook.RUNS_AWAY) and not state.first_order:
        return (yield from continue_with_sqp(setup.problem, settings, start, monitor))
    reasons = {Outlook.INFEASIBLE: Stop.INFEASIBLE, Outlook.UNBOUNDED: Stop.UNBOUNDED}
    return Candidate(state, reasons.get(why, Stop.NO_PROGRESS), start.strict)
