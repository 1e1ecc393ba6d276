"""The main loop of proximal SQP: model, step, stopping test, search, and learning."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ippg.arrays import largest
from ippg.problem.problem import Problem
from ippg.solver.methods.sqp.constraints import classify
from ippg.solver.methods.sqp.hessians import choose_hessian
from ippg.solver.methods.sqp.model import Iterate, Model, Setup, StepScales, model_at
from ippg.solver.methods.sqp.multipliers import multipliers_at, normal_at
from ippg.solver.methods.sqp.nonsmooth import Nonsmooth
from ippg.solver.methods.sqp.restoration import Remedy, Restoration
from ippg.solver.methods.sqp.search import Accepted, Rejected, TrustRegion, search
from ippg.solver.methods.sqp.solvers.program import Solution
from ippg.solver.methods.sqp.subproblem import TrialStep, first_step
from ippg.solver.monitor import Monitor
from ippg.solver.path import Candidate, PathRun, Start, Stop
from ippg.solver.settings import Settings
from ippg.solver.stall import Stall
from ippg.solver.state import State

#: The penalty limit, as a multiple of the last multipliers' norm, and its growth at a standstill.
_PENALTY_HEADROOM, _PENALTY_GROWTH = 10.0, 1e3
#: The stopping test is worth asking once the weighted violation is under this.
_NEARLY_FEASIBLE = 1e-4
#: An active constraint this near its limit, relative to its scale, is there to rounding.
_EXACT = 1e-13
#: On a degenerate face, each step may put other variables on their kinks. So many are taken.
_MOST_LANDINGS = 3
#: A slack of up to this many roundings is no gain.
_ROUNDINGS = 16.0
#: Idle steps in a row that end a run. With limited memory, convergence is only linear.
_PATIENCE, _LIMITED_MEMORY_PATIENCE = 7, 30


def run(problem: Problem, settings: Settings, start: Start, monitor: Monitor) -> PathRun:
    setup, iterate = _set_up(problem, settings, start)
    restoration = Restoration(problem, start, iterate.in_domain)
    region, stall, model = TrustRegion(), _stall_test(setup), None
    is_new, has_stalled, times_near = True, False, 0
    while True:
        model = model_at(problem, setup, iterate, model)
        if (step := first_step(model, region.radius, region.damping)) is not None:
            model, step = restoration.with_room(model, step)
            if model.constraints is not setup.constraints:
                setup = setup._replace(constraints=model.constraints)
        times_near = times_near + 1 if step is not None and _is_near(model, step, monitor) else 0
        converged = step is not None and _is_final(model, step, monitor, times_near)
        state = _state(setup, model, step, converged)
        if is_new:
            yield state
        if converged:
            return Candidate(state, Stop.CONVERGED, setup.constraints.all_strict)

        is_stuck = restoration.is_stuck(model, step)
        outcome = search(model, None if is_stuck or has_stalled else step, region, monitor)
        del step  # its factors are large, and would live on beside the next ones
        is_new = isinstance(outcome, Accepted)
        if isinstance(outcome, Accepted):
            iterate, region = _advance(setup, model, outcome), outcome.region
            has_stalled = stall.after(outcome.length, outcome.measurable)
            if restoration.is_pinched(model, outcome.hindered):
                setup = _relaxed(problem, setup)
        elif outcome.singular is not None:
            setup = setup._replace(term=setup.term.avoiding(outcome.singular))
        elif (reason := _reason_to_stop(model, outcome, monitor)) is not None:
            return Candidate(state, reason, setup.constraints.all_strict)
        elif (remedy := restoration.remedy(model, is_stuck)) is None:
            return Candidate(state, Stop.INFEASIBLE, setup.constraints.all_strict)
        else:
            setup, iterate = _remedied(remedy, setup, model, settings, start)
            region, stall, has_stalled = TrustRegion(), _stall_test(setup), False


def _set_up(problem: Problem, settings: Settings, start: Start) -> tuple[Setup, Iterate]:
    point, zeros = start.point, np.zeros(problem.n)
    constraints = classify(problem, point, start.strict, start.scales)
    term = Nonsmooth(problem.term, constraints.box, point.x, settings.max_step)
    typical = term.even(start.scales)
    slope = largest(np.abs(point.gradient) * typical)
    g, in_domain, term = term.at_start(point.x, typical, slope)
    guess = max(slope, term.slope) or 1.0
    hessian = choose_hessian(problem, settings, typical, guess, start.hessian)
    hessian.resume(start.memory, start.hessian)

    last = Solution(point.x, zeros, np.zeros(constraints.lower.size), zeros, g=g)
    if start.multipliers is not None:
        y, _, y_bounds = start.multipliers
        normal = y_bounds if term.g is None else -(point.gradient + y @ point.jacobian)
        separate = y_bounds if term.separate_bounds.size else None
        last = replace(last, y=y[constraints.general], normal=normal, y_bounds=separate)
    iterate = Iterate(point, g, in_domain, last, False, last.y, 0.0, 0.0)
    return Setup(constraints, term, StepScales.of(point.x, typical), hessian), iterate


def _stall_test(setup: Setup) -> Stall:
    return Stall(_PATIENCE if setup.hessian.is_superlinear else _LIMITED_MEMORY_PATIENCE)


def _is_near(model: Model, step: TrialStep, monitor: Monitor) -> bool:
    """Whether the step and its gain are small enough to stop."""
    iterate, linear = model.iterate, model.linear
    if not iterate.in_domain or linear.violation > _NEARLY_FEASIBLE:
        return False
    solution, y = step.solution, model.constraints.spread(step.solution.y)
    gain = abs(step.damped_curvature) / 2
    if not model.term.has_kinks and iterate.is_prox_output:
        gain += abs((solution.normal - iterate.last.normal).dot(solution.d)) / 2
    if model.constraints.any_strict and model.constraints.any_nonlinear:
        # The margin that kept the last step inside is still to be gained.
        slack = np.abs(linear.jacobian.dot(solution.d)) - _ROUNDINGS * linear.rounding
        gain += max(np.abs(solution.y).dot(slack), 0.0)
    point, g = iterate.point, iterate.g
    return monitor.should_stop(point, g, solution.d, gain, lambda: model.diagonal, y)


def _is_final(model: Model, step: TrialStep, monitor: Monitor, times_near: int) -> bool:
    """However short the step, it is taken if it makes a zero, a bound or a constraint exact."""
    iterate, solution = model.iterate, step.solution
    if not times_near or (times_near <= _MOST_LANDINGS and model.term.lands(solution)):
        return False
    if not iterate.is_prox_output and normal_at(model, solution) is None:
        return False
    # One more step usually brings the active constraints to rounding; if not, they are noisy.
    tolerance = monitor.primal_tol if times_near > 1 else min(monitor.primal_tol, _EXACT)
    y = model.constraints.spread(solution.y)
    return monitor.constraint_error(iterate.point, y, model.scales) <= tolerance


def _state(setup: Setup, model: Model, step: TrialStep | None, converged: bool) -> State:
    iterate = model.iterate
    multipliers = partial(multipliers_at, model, iterate.last if step is None else step.solution)
    save = setup.hessian.save
    return State(iterate.point, iterate.g, multipliers, 0.0, save, converged, lambda: model.hessian)


def _advance(setup: Setup, model: Model, step: Accepted) -> Iterate:
    """The next iterate. The Hessian learns from the step to it."""
    g_curvature = model.term.curvature_along(step.solution)
    y = model.constraints.spread(step.y)
    setup.hessian.learn(model.iterate.point, step.point, y, g_curvature)
    limit = _PENALTY_HEADROOM * model.linear.dual_norm(step.y)
    return Iterate(
        step.point, step.solution.g, True, step.solution, True, step.y, limit, g_curvature
    )


def _reason_to_stop(model: Model, outcome: Rejected, monitor: Monitor) -> Stop | None:
    """Where no step pays. None if the violation, or being outside g's domain, is the trouble."""
    if outcome.undefined:
        return Stop.NOT_FINITE
    # A violation may be what rough differences leave, and better ones would remove.
    is_rough = model.iterate.point.truncation is not None
    if model.iterate.in_domain and (is_rough or model.is_feasible(monitor.primal_tol)):
        return Stop.NO_PROGRESS
    return None


def _remedied(
    remedy: Remedy, setup: Setup, model: Model, settings: Settings, start: Start
) -> tuple[Setup, Iterate]:
    problem, iterate = model.problem, model.iterate
    if remedy is Remedy.RAISE_PENALTY:
        return setup, iterate._replace(penalty_limit=_PENALTY_GROWTH * model.penalty_limit)
    if remedy is Remedy.RELAX:
        return _relaxed(problem, setup), iterate._replace(penalty_limit=0.0)
    afresh = Start(iterate.point, start.scales, setup.constraints.all_strict)
    return _set_up(problem, settings, afresh)


def _relaxed(problem: Problem, setup: Setup) -> Setup:
    constraints = setup.constraints.with_strict(problem, problem.keep_feasible)
    return setup._replace(constraints=constraints.widened())
