"""Operator splitting: for a prox that is costly, and for maps that are known only by products.

An iteration calls each prox once. Read in order:

    descent.py      proximal gradient with L-BFGS, while no constraint is in the way
    search.py       its steps
    iteration.py    the main loop otherwise
    form.py         g on x, and a prox on a copy of each constraint, bound and map
    model.py        the model of f and the constraints, and its bound on their curvature
    renewal.py      where that model is expanded, without leaving the strict constraints
    schemes.py      the two maps: Douglas-Rachford, and primal-dual by products
    fixed_point.py  their iteration, with the acceleration of anderson.py
    steps.py        the steps, whose balance balance.py corrects
    residuals.py    the stopping test
    progress.py     stalls, divergence, and the handover to SQP by the estimates of costs.py
    accuracy.py     an inexact prox
"""

from __future__ import annotations

import numpy as np

from ippg.arrays import largest
from ippg.problem.problem import Problem
from ippg.solver.methods.handover import continue_with_sqp
from ippg.solver.methods.splitting import descent, iteration
from ippg.solver.methods.splitting.accuracy import prox_error
from ippg.solver.methods.splitting.costs import Costs
from ippg.solver.methods.splitting.form import Form, with_bounds
from ippg.solver.methods.splitting.progress import Handover
from ippg.solver.methods.splitting.steps import longest_step, scattered
from ippg.solver.monitor import Monitor
from ippg.solver.optimality.tolerances import DUAL_TOL
from ippg.solver.path import PathRun, Start
from ippg.solver.settings import Settings
from ippg.term import Term

__all__ = ["run", "run_by_products", "suits"]

#: The share of the inequalities and bounds that is expected to be active.
_ACTIVE = 0.25
#: An inner iteration may be exact at one step and not at another. These multiples are tried.
_TEST_STEPS = (1.0, 10.0)


def suits(problem: Problem, settings: Settings, start: Start) -> str | None:
    """The algorithm and why it suits the problem, or None if it does not."""
    term = problem.term
    if problem.matrix_free:
        return "primal-dual splitting, since a map is known only by its products"
    if term is None or (term.separable and not term.differenced):
        return None
    joint, bounded = with_bounds(term, problem.lb, problem.ub)
    has_rows = bool(problem.m or bounded.size)
    name = "ADMM" if has_rows else "accelerated proximal gradient"
    if term.differenced and _is_inexact(problem, term, settings, start):
        return f"{name}, since the prox is inexact"
    is_cheap = not (term.spectral or term.unstructured)
    if is_cheap and (has_rows or problem.exact_objective or joint.jumps):
        return None
    equalities = np.count_nonzero(problem.c_lb == problem.c_ub)
    constraints = equalities + _ACTIVE * (problem.m - equalities)
    costs = Costs(problem, has_rows)
    if costs.of_sqp(constraints, _ACTIVE * bounded.size) <= costs.of_splitting():
        return None
    return f"{name}, since a Newton step through this prox costs many of its iterations"


def run(
    problem: Problem, settings: Settings, start: Start, monitor: Monitor, by_products: bool = False
) -> PathRun:
    form, by_products = Form(problem), by_products or problem.matrix_free
    if not descent.is_unobstructed(form, start):
        found = yield from iteration.run(form, settings, start, monitor, by_products)
    else:
        found = yield from descent.run(form, settings, start, monitor)
        if isinstance(found, Handover) and (by_products or not found.to_sqp):
            steps = iteration.run(form, settings, found.start, monitor, by_products)
            next(steps)  # its start is no new iterate
            found = yield from steps
    if isinstance(found, Handover):
        return (yield from continue_with_sqp(problem, settings, found.start, monitor))
    return found


def run_by_products(
    problem: Problem, settings: Settings, start: Start, monitor: Monitor
) -> PathRun:
    """For a problem whose factors would not fit in memory."""
    return run(problem, settings, start, monitor, by_products=True)


def _is_inexact(problem: Problem, term: Term, settings: Settings, start: Start) -> bool:
    """Try a user's prox on a gradient step to a point without ties. If it is exact, its Jacobian
    there is measured, which shows whether that has any structure."""
    point, longest = start.point, longest_step(term, settings)
    size, slope = largest(np.abs(point.x)) or start.scales.min(), largest(np.abs(point.gradient))
    step = min(size / slope if slope else 1.0, longest)
    v = point.x - step * point.gradient + 0.1 * scattered(np.full(problem.n, size))
    for multiple in _TEST_STEPS:
        trial = min(multiple * step, longest)
        x = term.prox(v, trial)
        if prox_error(term, x, (v - x) / trial, trial, DUAL_TOL):
            # One that varies between calls may be improving, and SQP allows for such noise.
            return not problem.m or np.array_equal(x, term.prox(v, trial))
    term.linearize(v, step)
    return False
