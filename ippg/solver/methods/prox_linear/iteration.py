"""The main loop of the prox-linear method: one model per Jacobian."""

from __future__ import annotations

from math import inf

import numpy as np

from ippg.arrays import any_of
from ippg.problem.fit.lifted import LiftedFit
from ippg.problem.fit.problem import FitPoint, FitProblem
from ippg.problem.problem import Problem
from ippg.solver.driver.first_start import without_derivatives
from ippg.solver.methods import sqp
from ippg.solver.methods.handover import continue_with_sqp
from ippg.solver.methods.prox_linear.direct import Direct
from ippg.solver.methods.prox_linear.model import Model, Step, Subproblem
from ippg.solver.methods.prox_linear.models import Models
from ippg.solver.methods.prox_linear.nested import Nested
from ippg.solver.methods.prox_linear.search import Search
from ippg.solver.monitor import Monitor
from ippg.solver.path import Candidate, PathRun, Start, Stop
from ippg.solver.settings import Settings
from ippg.solver.stall import Stall

#: The first step may move the variables by about this share of their magnitudes.
_FIRST_RADIUS = 0.7
#: Near a solution, a step changes the variables, or else the objective, by less than these
#: multiples of the tolerance.
_SHORT, _SLIGHT = 100.0, 10.0
#: Steps in a row that neither lower the objective beyond its noise nor halve what is left.
_PATIENCE = 3


def run(problem: Problem, settings: Settings, start: Start, monitor: Monitor) -> PathRun:
    assert isinstance(problem, FitProblem | LiftedFit)
    curved = problem.curved if isinstance(problem, LiftedFit) else ()
    if not all(term.finite and not term.jumps for term, _ in curved):
        # Off the model a set or a jump says nothing of a step. SQP treats the links as constraints.
        return sqp.run(problem, settings, start, monitor)
    subproblem: Subproblem
    if isinstance(problem, FitProblem) and problem.term is None and not problem.m:
        subproblem = Direct(problem)
    else:
        subproblem = Nested(problem, settings, start, monitor)
    return _iterations(Search(problem, subproblem, monitor, start.strict), settings, start)


def _iterations(search: Search, settings: Settings, start: Start) -> PathRun:
    subproblem, monitor = search.subproblem, search.monitor
    point = _fit_point(start, monitor)
    g, is_feasible = _at_start(point, monitor)
    models = Models(search.fit, search.lifted, point, start.scales)
    model = models.at(point, g, is_feasible, search.strict, monitor.scaling)
    radius, stall, has_stalled = _FIRST_RADIUS * model.extent, Stall(_PATIENCE), False
    while True:
        subproblem.set_model(model)
        if (step := subproblem.within(radius)) is None:
            return (yield from _without_a_step(search, settings, start, point, g))
        converged = _is_near(model, step, monitor.dual_tol) and subproblem.has_converged(
            step, monitor
        )
        is_final = converged and not (subproblem.ends_with_step and any_of(step.x != point.x))
        yield (state := subproblem.state(point, g, converged))
        if is_final or has_stalled:
            return Candidate(state, Stop.CONVERGED if is_final else Stop.NO_PROGRESS, search.strict)

        outcome = search.run(model, step, radius, converged)
        if isinstance(outcome, Stop):
            if model.is_feasible:
                return Candidate(state, outcome, search.strict)
            here = Start(point, start.scales, search.strict)
            return (yield from continue_with_sqp(search.problem, settings, here, monitor))
        point, g, radius = outcome.point, outcome.step.g, outcome.radius
        if converged:
            yield (state := subproblem.state(point, g, True))
            return Candidate(state, Stop.CONVERGED, search.strict)
        models.learn(model, outcome, subproblem)
        has_stalled = stall.after(step.predicted, outcome.is_clear)
        model = models.at(point, g, True, search.strict, monitor.scaling)


def _is_near(model: Model, step: Step, tolerance: float) -> bool:
    """Whether the solution is near enough for the stopping test to be worth its cost."""
    is_short = step.length <= _SHORT * tolerance * model.extent
    return model.is_feasible and (is_short or step.predicted <= _SLIGHT * tolerance * model.size)


def _without_a_step(
    search: Search, settings: Settings, start: Start, point: FitPoint, g: float | None
) -> PathRun:
    """Either the constraints cannot be met, or SQP has to go on, which asks less of a step."""
    if not _is_violated(point, search.monitor):
        here = Start(point, start.scales, search.strict)
        return (yield from sqp.run(search.problem, settings, here, search.monitor))
    yield (state := without_derivatives(search.problem, point)._replace(g=g))
    return Candidate(state, Stop.INFEASIBLE, search.strict)


def _fit_point(start: Start, monitor: Monitor) -> FitPoint:
    point = start.point
    if not isinstance(point, FitPoint):
        point = monitor.differentiate(point.x, point.f, point.c, start.strict)
    assert isinstance(point, FitPoint)
    return point


def _at_start(point: FitPoint, monitor: Monitor) -> tuple[float | None, bool]:
    """g, and whether the point is known to be feasible."""
    problem = monitor.problem
    g = 0.0 if problem.term is None else problem.term.value(point.x)
    return g, g is not None and g < inf and not _is_violated(point, monitor)


def _is_violated(point: FitPoint, monitor: Monitor) -> bool:
    """Whether a constraint of the user's is. The links need not hold at an iterate."""
    problem = monitor.problem
    if not (m := problem.m - problem.n_auxiliary):
        return False
    gaps = monitor.relative_gaps(point, np.zeros(problem.m), monitor.scaling.magnitudes(point.x))
    return bool((gaps[:m] > monitor.primal_tol).any())
