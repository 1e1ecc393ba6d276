"""The main loop of proximal SQP: one model per gradient."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ippg.arrays import largest
from ippg.hessians.model import HessianModel
from ippg.problem.problem import Problem
from ippg.solver.methods.sqp import restoration
from ippg.solver.methods.sqp.constraints import Constraints, classify, linearize
from ippg.solver.methods.sqp.hessians import choose_hessian
from ippg.solver.methods.sqp.model import Iterate, Model, build_model
from ippg.solver.methods.sqp.multipliers import multipliers_at, normal_at
from ippg.solver.methods.sqp.nonsmooth import Nonsmooth
from ippg.solver.methods.sqp.progress import Progress
from ippg.solver.methods.sqp.restoration import FEASIBLE, Attempts, RaisePenalty, Relax, Restart
from ippg.solver.methods.sqp.search import Accepted, TrustRegion, search
from ippg.solver.methods.sqp.solvers.program import Solution
from ippg.solver.methods.sqp.step_scales import StepScales
from ippg.solver.methods.sqp.subproblem import TrialStep, first_step
from ippg.solver.monitor import Monitor
from ippg.solver.path import Candidate, PathRun, Start, Stop
from ippg.solver.settings import Settings
from ippg.solver.state import Ending, State

#: The next penalty limit, as a multiple of the last multipliers' norm.
_PENALTY_HEADROOM = 10.0
#: The stopping test is worth asking once the weighted violation is under this.
_NEARLY_FEASIBLE = 1e-4
#: An active constraint this near its limit, relative to its scale, is there to rounding.
_EXACT = 1e-13


class Setup(NamedTuple):
    """What stays the same from one iterate to the next."""

    constraints: Constraints
    term: Nonsmooth
    scales: StepScales
    hessian: HessianModel  # the one thing that learns in place, since it may be large


class Standstill(NamedTuple):
    """No step pays, at a point that violates the constraints or lies outside g's domain."""

    setup: Setup
    model: Model
    state: State
    stationary: bool  # whether the violation cannot fall to first order
    attempts: Attempts


def run(problem: Problem, settings: Settings, start: Start, monitor: Monitor) -> PathRun:
    setup, iterate = _set_up(problem, settings, start)
    # From a start that meets all the user's constraints strictly, they are kept come what may.
    users = problem.c0[: problem.m - problem.n_auxiliary].size
    all_hold = problem.strict_at(problem.c0)[:users].all()
    attempts = Attempts(may_relax=not (all_hold and _started_in_domain(problem, start, iterate)))
    region, is_new = TrustRegion(), True
    while True:
        found = yield from _iterations(setup, iterate, region, attempts, is_new, monitor)
        if isinstance(found, Candidate):
            return found
        setup, model, state, stationary, attempts = found
        action, attempts = restoration.restore(model, state, stationary, attempts, monitor)
        iterate, region, is_new = model.iterate, TrustRegion(), False
        match action:
            case Ending():
                return action
            case RaisePenalty(limit):
                iterate = iterate._replace(penalty_limit=limit)
            case Relax():
                setup, iterate = _relaxed(problem, setup), iterate._replace(penalty_limit=0.0)
            case Restart(point, strict, penalty):
                setup, iterate = _set_up(problem, settings, Start(point, start.scales, strict))
                region = TrustRegion(penalty=penalty)


def _iterations(
    setup: Setup,
    iterate: Iterate,
    region: TrustRegion,
    attempts: Attempts,
    is_new: bool,
    monitor: Monitor,
) -> Generator[State, None, Candidate | Standstill]:
    """Take steps until the model has converged or none pays. Only new iterates are yielded."""
    problem, progress, model, was_near = monitor.problem, Progress(), None, False
    while True:
        model = _model_at(problem, setup, iterate, model)
        step = first_step(model, region.radius)
        error = _constraint_error_if_converged(model, step, monitor)
        # One more step usually brings the active constraints to rounding; if not, they are noisy.
        converged = error <= (monitor.primal_tol if was_near else min(monitor.primal_tol, _EXACT))
        was_near = error < np.inf
        state = _state(model, step, setup.hessian, converged)
        if is_new:
            yield state
        if converged:
            return Candidate(state, Stop.CONVERGED, setup.constraints.all_strict)

        feasible = iterate.in_domain and model.linear.violation <= max(FEASIBLE, monitor.primal_tol)
        if feasible:
            attempts = attempts._replace(last_feasible=iterate.point)
        stationary = restoration.is_locally_infeasible(model, step)
        if stationary or progress.has_ceased(model.hessian.correction is not None):
            step = None
        outcome = search(model, step, region, monitor)
        del step  # its factors are large, and would live on beside the next ones

        if isinstance(outcome, Accepted):
            iterate, region, is_new = _advance(model, outcome), outcome.region, True
            y = model.constraints.spread(iterate.y)
            setup.hessian.learn(model.iterate.point, iterate.point, y, iterate.g_curvature)
            if (progress := progress.after(outcome)).is_pinched:
                setup = _unpinched(setup, model, attempts)
        elif outcome.singular is not None:
            setup, is_new = setup._replace(term=setup.term.avoiding(outcome.singular)), False
        elif outcome.undefined:
            return Candidate(state, Stop.NOT_FINITE, setup.constraints.all_strict)
        elif feasible or _differences_are_to_blame(model, monitor):
            return Candidate(state, Stop.NO_PROGRESS, setup.constraints.all_strict)
        else:
            return Standstill(setup, model, state, stationary, attempts)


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


def _started_in_domain(problem: Problem, start: Start, iterate: Iterate) -> bool:
    """Of g. After a restart that is no longer known, so the promise is kept to be safe."""
    return iterate.in_domain or start.point.x is not problem.x0


def _relaxed(problem: Problem, setup: Setup) -> Setup:
    return setup._replace(constraints=setup.constraints.with_strict(problem.keep_feasible))


def _model_at(problem: Problem, setup: Setup, iterate: Iterate, previous: Model | None) -> Model:
    point, constraints = iterate.point, setup.constraints
    scales = setup.term.even(setup.scales.at(point.x))
    same = previous is not None and previous.constraints is constraints
    linear = linearize(constraints, point, scales, previous.linear if previous and same else None)
    term = setup.term.at(point.x, scales)
    y = constraints.spread(iterate.y)
    hessian = setup.hessian.at(point, y, constraints.all_strict, scales)
    guess = setup.hessian.unexplored_curvature
    return build_model(problem, iterate, scales, constraints, linear, term, hessian, guess)


def _constraint_error_if_converged(model: Model, step: TrialStep | None, monitor: Monitor) -> float:
    """The relative violation or slack of the active constraints; inf if a step is still needed."""
    iterate, linear = model.iterate, model.linear
    if step is None or not iterate.in_domain or linear.violation > _NEARLY_FEASIBLE:
        return np.inf
    solution, y = step.solution, model.constraints.spread(step.solution.y)
    gain = abs(step.damped_curvature) / 2
    if not model.term.has_kinks and iterate.is_prox_output:
        gain += abs((solution.normal - iterate.last.normal).dot(solution.d)) / 2
    if not monitor.should_stop(
        iterate.point, iterate.g, solution.d, gain, lambda: model.diagonal, y
    ):
        return np.inf
    if model.term.lands(solution) or not (iterate.is_prox_output or _has_normal(model, solution)):
        return np.inf
    return monitor.constraint_error(iterate.point, y, model.scales)


def _has_normal(model: Model, solution: Solution) -> bool:
    return normal_at(model, solution) is not None


def _differences_are_to_blame(model: Model, monitor: Monitor) -> bool:
    """Whether a violation may be what rough differences leave, and better ones would remove."""
    return model.iterate.in_domain and model.iterate.point.truncation is not None


def _state(model: Model, step: TrialStep | None, hessian: HessianModel, converged: bool) -> State:
    iterate = model.iterate
    solution = iterate.last if step is None else step.solution
    complementarity = abs(solution.y.dot(model.linear.jacobian.dot(solution.d)))
    return State(
        iterate.point,
        iterate.g,
        partial(multipliers_at, model, solution),
        float(complementarity) / max(solution.y.size, 1),
        hessian.save,
        converged,
        lambda: model.hessian,
    )


def _advance(model: Model, step: Accepted) -> Iterate:
    limit = _PENALTY_HEADROOM * model.linear.dual_norm(step.y)
    g_curvature = model.term.curvature_along(step.solution)
    return Iterate(
        step.point, step.solution.g, True, step.solution, True, step.y, limit, g_curvature
    )


def _unpinched(setup: Setup, model: Model, attempts: Attempts) -> Setup:
    if model.constraints.any_elastic and restoration.can_relax(model, attempts):
        return _relaxed(model.problem, setup)
    return setup
