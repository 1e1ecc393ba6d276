"""The main loop under constraints, bounds or maps: one prox of each term per iteration."""

from __future__ import annotations

import numpy as np

from ippg.solver.methods.splitting.accuracy import blamed_prox
from ippg.solver.methods.splitting.balance import Balancer
from ippg.solver.methods.splitting.costs import Costs
from ippg.solver.methods.splitting.fixed_point import FixedPoint
from ippg.solver.methods.splitting.form import Form
from ippg.solver.methods.splitting.iterate import Iterate, first_split, remembered_balance, state_of
from ippg.solver.methods.splitting.model import first_model
from ippg.solver.methods.splitting.progress import Phase, Progress
from ippg.solver.methods.splitting.renewal import Renewer
from ippg.solver.methods.splitting.residuals import Gauge
from ippg.solver.methods.splitting.steps import Stepper
from ippg.solver.monitor import Monitor
from ippg.solver.path import Candidate, Start, Stop
from ippg.solver.settings import Settings
from ippg.solver.state import Ending, State

#: Iterations between reviews of the steps, the curvature and the progress.
_REVIEW = 25
#: Where convergence is linear, this many iterations are usually enough.
_SLOW = 200
#: Between reviews, the stop is tested this factor before the residual suggests, and no more often.
_SOON = 1.3
#: A residual this many times the error of the prox may be that error alone.
_NOISE = 3.0


def run(form: Form, settings: Settings, start: Start, monitor: Monitor, by_products: bool) -> Phase:
    model = first_model(form.own_point(start.point))
    current = Iterate(model, first_split(form, model, start))
    costs, stepper = Costs(form.whole, form.size > 0), Stepper(form, model, settings, by_products)
    renewer = Renewer(form, monitor, start, model.point)
    mapping = FixedPoint(form, stepper, renewer, current, remembered_balance(start))
    gauge, progress = Gauge(form, stepper.units, monitor, start), Progress(form, costs, start)
    balancer = Balancer(form, stepper.units, current.split, by_products)
    yield state_of(form, mapping.balance, current, by_products)

    iteration, near = 0, 0.0  # at this length of the residual, the tolerances should be met
    while True:
        iteration += 1
        is_review = iteration % _REVIEW == 0
        is_inspected = is_review or mapping.length <= near or _is_early_report(iteration)
        current = mapping.advanced(current, must_renew=is_inspected)
        balancer.note(mapping.length)
        if not is_inspected and renewer.obstacle is None:
            continue

        state = state_of(form, mapping.balance, current, by_products)
        residuals = gauge.measure(mapping.steps, current)
        excess = gauge.excess(residuals, state)
        if excess > 1 and is_review and current.reached and _is_degenerate(form, iteration):
            lenient = state._replace(first_order=True)
            if gauge.excess(residuals, lenient) <= 1:
                state, excess = lenient, 1.0
        if current.reached and excess <= 1:
            ending = _blamed_prox(form, monitor, mapping, current, state, 0.0)
            yield state._replace(may_be_final=ending is None)
            return ending or Candidate(state, Stop.CONVERGED, start.strict)
        if _is_in_domain(form, current, state):
            yield state
        if renewer.obstacle is not None:
            return Candidate(state, renewer.obstacle, start.strict)
        near = mapping.length / max(excess / _SOON, _SOON)
        form.keep_inside(gauge.margins(mapping.steps, current.split.x) * start.strict[: form.m])
        if not is_review:
            continue

        found = progress.after(iteration, current, state, residuals, excess)
        if found or progress.is_level:
            found = _blamed_prox(form, monitor, mapping, current, state, mapping.length) or found
        if found:
            return found
        if progress.is_level and progress.is_close and not current.reached:
            gauge.narrow_margins()
        mapping.balance = balancer.corrected(mapping.steps, current, residuals)
        exact = None if by_products else renewer.with_hessian(current, costs, iteration)
        current = current._replace(model=exact or renewer.curvature.reviewed(current.model))


def _is_early_report(iteration: int) -> bool:
    """So that a solve that is stopped soon has something to show."""
    return iteration < _REVIEW and iteration.bit_count() == 1


def _is_degenerate(form: Form, iteration: int) -> bool:
    """Terms that are slow to agree have no clear face, so their Fenchel gaps must serve."""
    return bool(form.images) and form.convex and iteration >= _SLOW


def _is_in_domain(form: Form, current: Iterate, state: State) -> bool:
    """Where g is finite, the model's point serves as an iterate even if it is not the prox's.

    A foreign value does not tell, since it may leave out the set that its prox projects on.
    """
    return current.reached or (not form.term.foreign and state.g != np.inf)


def _blamed_prox(
    form: Form, monitor: Monitor, mapping: FixedPoint, current: Iterate, state: State, length: float
) -> Ending | None:
    """The ending, if a user's prox is so inexact that it may explain a residual of this length."""
    if not form.term.foreign:
        return None
    split, step = current.split, mapping.steps.primal
    move = length * np.sqrt(np.max(step) / split.x.size) / _NOISE
    return blamed_prox(monitor, form.term, state, (split.x, split.subgradient, step), move)
