"""Splitting methods, for a g whose prox is costly: they call it once per iteration.

`admm.py` has the main loop under constraints or bounds, and `proximal_gradient.py` that without.
"""

from __future__ import annotations

import numpy as np

from ippg.arrays import largest
from ippg.problem.blackbox import BlackBox
from ippg.problem.problem import Problem
from ippg.prox._matrices import OnSingularValues, PSDCone
from ippg.solver.methods.splitting import admm, proximal_gradient
from ippg.solver.methods.splitting.diagnosis import MANY_VARIABLES
from ippg.solver.methods.splitting.limits import limits_of
from ippg.solver.methods.splitting.term import (
    longest_step,
    natural_step,
    parts_of,
    prox_error,
    scattered,
)
from ippg.solver.monitor import Monitor
from ippg.solver.path import PathRun, Start
from ippg.solver.settings import Settings

__all__ = ["run", "suits"]

#: SQP multiplies each constraint by the prox's Jacobian. It is the quicker below this many.
_MANY_LIMITS = 50
#: From this size, differencing a prox that couples its entries takes thousands of calls.
_LARGE_PROX = 50
#: Beyond this relative error, the differences of a prox say little about its Jacobian.
_INEXACT = 5e-7
#: An inner iteration may be exact at one step and not at another. These multiples are tried.
_TEST_STEPS = (1.0, 10.0)


def suits(problem: Problem, settings: Settings, start: Start) -> str | None:
    """The algorithm and why it suits the problem, or None if it does not."""
    if problem.term is None:
        return None
    parts = list(parts_of(problem.term))
    spectral = [part for part in parts if isinstance(part, OnSingularValues | PSDCone)]
    foreign = [part for part in parts if isinstance(part, BlackBox) and part.jacobian is None]
    if not (spectral or foreign):
        return None
    bounded = limits_of(problem).bounded.size
    many = problem.m + bounded >= _MANY_LIMITS and problem.n >= MANY_VARIABLES
    if spectral and many:
        return "ADMM, since g acts on a spectrum under many constraints or bounds"
    if bounded and not all(part._convex for part in spectral):
        return "ADMM, since there are bounds on a set of matrices that is not convex"
    if foreign and (reason := _hard_to_difference(problem, settings, start, foreign, many)):
        return f"{'ADMM' if _is_limited(problem) else 'accelerated proximal gradient'}, {reason}"
    return None


def run(problem: Problem, settings: Settings, start: Start, monitor: Monitor) -> PathRun:
    method = admm if _is_limited(problem) else proximal_gradient
    return method.run(problem, settings, start, monitor)


def _is_limited(problem: Problem) -> bool:
    return bool(problem.m or np.isfinite(problem.lb).any() or np.isfinite(problem.ub).any())


def _hard_to_difference(
    problem: Problem, settings: Settings, start: Start, foreign: list[BlackBox], many: bool
) -> str | None:
    """Try the prox on a proximal gradient step, from a point that has no ties."""
    term, point = problem.term, start.point
    assert term is not None
    longest = longest_step(term, settings)
    step = min(natural_step(term, point.x, point.gradient, start.scales), longest)
    v = point.x - step * point.gradient
    v = v + 0.1 * scattered(np.full(problem.n, largest(np.abs(v)) or start.scales.min()))
    for multiple in _TEST_STEPS:
        trial = min(multiple * step, longest)
        x = term._prox(v, trial)
        if prox_error(term, x, (v - x) / trial, trial) > _INEXACT * largest(np.abs(v)):
            # One that varies between calls may be improving, and SQP allows for such noise.
            small = problem.m and problem.n < _LARGE_PROX
            varies = small and not np.array_equal(x, term._prox(v, trial))
            return None if varies else "since the prox is inexact"
    # Curved constraints and differenced gradients are where SQP's few steps pay most.
    cheap_steps = problem.linear.all() and not problem.differenced
    if problem.n >= _LARGE_PROX and (many or cheap_steps):
        term._linearize(v, step)
        if any(part.unstructured for part in foreign):
            return "since the prox couples its entries and gives no Jacobian"
    return None
