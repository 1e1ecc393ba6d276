"""The main loop of the prox-linear method: one model per Jacobian."""

from __future__ import annotations

from math import inf, sqrt

import numpy as np

from ippg.arrays import Array
from ippg.problem.fit.lifted import LiftedFit
from ippg.problem.fit.problem import FitPoint, FitProblem
from ippg.problem.problem import Problem
from ippg.solver.driver.first_start import without_derivatives
from ippg.solver.methods import sqp
from ippg.solver.methods.handover import continue_with_sqp
from ippg.solver.methods.prox_linear.direct import Direct
from ippg.solver.methods.prox_linear.model import Metric, Model, Subproblem
from ippg.solver.methods.prox_linear.nested import Nested
from ippg.solver.methods.prox_linear.search import Search
from ippg.solver.methods.prox_linear.secant import Secant
from ippg.solver.monitor import Monitor
from ippg.solver.path import Candidate, PathRun, Start, Stop
from ippg.solver.settings import Settings
from ippg.solver.stall import Stall
from ippg.solver.state import State

#: The first step may move the variables by about this share of their magnitudes.
_FIRST_RADIUS = 0.5
#: Steps in a row that neither lower the objective beyond its noise nor halve what is left.
_PATIENCE = 3


def run(problem: Problem, settings: Settings, start: Start, monitor: Monitor) -> PathRun:
    assert isinstance(problem, FitProblem | LiftedFit)
    curved = problem.curved if isinstance(problem, LiftedFit) else ()
    if not all(term.finite and not term.jumps for term, _ in curved):
        # Off the model a set or a jump says nothing of a step. SQP treats the links as constraints.
        return (yield from sqp.run(problem, settings, start, monitor))
    subproblem: Subproblem
    if isinstance(problem, FitProblem) and problem.term is None and not problem.m:
        subproblem = Direct(problem)
    else:
        subproblem = Nested(problem, settings, start, monitor)
    search, point = Search(problem, subproblem, monitor, start.strict), _fit_point(start, monitor)
    n, lifted = search.fit.n, search.lifted
    g, is_feasible = _at_start(point, monitor)
    metric = Metric(point.tangent, 0.0 if lifted is None else lifted.terms_of(point.tangent.z))
    secant = Secant(search.fit, point.tangent, start.scales[:n])
    stall, radius, has_stalled = Stall(_PATIENCE), 0.0, False
    while True:
        magnitudes = monitor.scaling.magnitudes(point.x)[:n]
        weights = metric.at(point.tangent, magnitudes)
        radius = radius or _FIRST_RADIUS * sqrt(magnitudes.dot(weights * magnitudes))
        g_at_z = g if g is None or lifted is None else g + lifted.excess(point.x, point.tangent.z)
        curvature = secant.curvature(point.tangent, search.strict[: search.fit.m], magnitudes)
        model = Model(point, g_at_z, is_feasible, curvature, weights)
        subproblem.set_model(model)
        if (step := subproblem.within(radius)) is None:
            if _is_violated(point, monitor):
                state = without_derivatives(problem, point)._replace(g=g)
                yield state
                return Candidate(state, Stop.INFEASIBLE, search.strict)
            # SQP asks less of a step.
            here = Start(point, start.scales, search.strict)
            return (yield from sqp.run(problem, settings, here, monitor))
        converged = is_feasible and subproblem.has_converged(step, monitor)
        is_final = converged and not (subproblem.ends_with_step and (step.x != point.x).any())
        state = subproblem.state(point, g, converged)
        yield state
        if is_final or has_stalled:
            return Candidate(state, Stop.CONVERGED if is_final else Stop.NO_PROGRESS, search.strict)

        outcome = search.run(model, step, radius, converged)
        if isinstance(outcome, Stop):
            if is_feasible:
                return Candidate(state, outcome, search.strict)
            here = Start(point, start.scales, search.strict)
            return (yield from continue_with_sqp(problem, settings, here, monitor))
        point, g, radius = outcome.point, outcome.step.g, outcome.radius
        if converged:
            state = subproblem.state(point, g, True)
            yield state
            return Candidate(state, Stop.CONVERGED, search.strict)
        share = outcome.fall / (abs(model.point.f + (g_at_z or 0.0)) or inf)
        slopes = _slopes(point, subproblem.state(point, g, False))
        secant.learn(model.point.tangent, point.tangent, slopes, weights, share)
        has_stalled = is_feasible and stall.after(
            step.predicted, outcome.fall > search.noise(model)
        )
        is_feasible = True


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


def _slopes(point: FitPoint, state: State) -> Array:
    """Those of the objective by z: a smooth term's own, and else the multipliers of the links."""
    slopes = point.tangent.slopes
    lifted = point.tangent.z.size - slopes.size
    return np.concatenate([slopes, state.multipliers().y[-lifted:]]) if lifted else slopes
