"""Accelerated proximal gradient (FISTA) with backtracking and restarts: one prox per gradient.

The gradient at the extrapolated point is itself extrapolated, so `fun` is called only at outputs
of the prox. No value of g is needed.
"""

from __future__ import annotations

import math
from itertools import count
from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, largest, length_of
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.prox._base import Operator
from ippg.solver.methods.handover import continue_with_sqp
from ippg.solver.methods.splitting.residuals import (
    MOST_STEPS,
    dual_residual,
    stagnates,
    targets_for,
)
from ippg.solver.methods.splitting.term import (
    is_tolerable,
    limited_by_prox,
    longest_step,
    natural_step,
    prox_error,
)
from ippg.solver.monitor import Monitor
from ippg.solver.path import Candidate, PathRun, Start, Stop
from ippg.solver.settings import Settings
from ippg.solver.state import Multipliers, State

#: The step grows a little after each success, and shrinks within these limits after a failure.
_GROWTH, _LEAST_SHRINK, _MOST_SHRINK = 1.1, 0.5, 1e-3
_MOST_TRIES = 30
#: Iterations between measurements of the prox's error, which cost one call each.
_REVIEW = 10
#: The prox's error dominates a move this far below it, and one that stays level this near it.
_FAR_BELOW, _NEAR = 0.1, 3.0
#: An inner iteration is often more exact at a short step. These are tried, as shares of the step
#: at which the error first dominated; shorter ones would take too many iterations.
_SHORTER = (1 / 4, 1 / 16)


class Iterate(NamedTuple):
    point: Point
    g: float | None
    subgradient: Array
    step: float  # that of the prox which gave the point
    previous: Point
    streak: int = 0  # the steps since the momentum was last dropped

    @property
    def residual(self) -> float:
        return largest(np.abs(self.point.gradient + self.subgradient))

    def state(self) -> State:
        multipliers = Multipliers(np.zeros(0), self.subgradient, np.zeros(self.point.x.size))
        return State(self.point, self.g, lambda: multipliers, 0.0)


def run(problem: Problem, settings: Settings, start: Start, monitor: Monitor) -> PathRun:
    term, point = problem.term, start.point
    assert term is not None
    ceiling = longest_step(term, settings)
    step = natural_step(term, point.x, point.gradient, start.scales)
    current = Iterate(point, term._value(point.x), np.zeros(problem.n), step, point)
    yield current.state()

    target = targets_for(monitor, start).dual
    reviews: list[float] = []
    shorter: list[float] | None = None  # the steps that are left to try on an inexact prox
    for iteration in count(1):
        accepted = _advance(problem, monitor, start, current, min(_GROWTH * current.step, ceiling))
        if accepted is None and iteration == 1:  # the start may lie outside g's domain
            return (yield from continue_with_sqp(problem, settings, start, monitor))
        if accepted is None:
            break
        current, point = accepted, accepted.point
        dual = dual_residual(point.gradient, current.subgradient, point.x / current.step)
        converged = dual <= target
        if not converged and iteration % _REVIEW:
            yield current.state()
            continue

        error = prox_error(term, point.x, current.subgradient, current.step)
        exact = is_tolerable(error, point.x + current.step * current.subgradient, monitor.dual_tol)
        reviews.append(current.residual)
        finished = converged or _dominates(error, current, reviews)
        yield current.state()._replace(may_be_final=finished and exact)
        if exact and finished:
            return Candidate(current.state(), Stop.CONVERGED, start.strict)
        if exact and (iteration >= MOST_STEPS or stagnates(reviews, _REVIEW, problem.n)):
            here = Start(point, start.scales, start.strict, current.state().multipliers())
            return (yield from continue_with_sqp(problem, settings, here, monitor))
        if finished:
            if shorter is None:
                shorter = [share * current.step for share in _SHORTER]
            shorter = _more_exact(term, current, error, shorter)
            if not shorter:
                return limited_by_prox(current.state(), error)
            ceiling, reviews = shorter.pop(0), []
    return Candidate(current.state(), Stop.NO_PROGRESS, start.strict)


def _advance(
    problem: Problem, monitor: Monitor, start: Start, current: Iterate, step: float
) -> Iterate | None:
    """One step, shortened until 1 / step bounds the curvature of f along it."""
    assert problem.term is not None
    old, previous, streak = current.point, current.previous, current.streak
    for _ in range(_MOST_TRIES):
        problem.budget.check()
        momentum = streak / (streak + 3)
        ahead = old.x + momentum * (old.x - previous.x)
        v = ahead - step * (old.gradient + momentum * (old.gradient - previous.gradient))
        x, g = problem.term._evaluate(v, step)
        point, curvature = _evaluated(problem, monitor, start, old, x, 1 / step)
        if point is not None:
            # Restart once the momentum carries the iterate against its proximal gradient step.
            overshot = (ahead - x).dot(x - old.x) > 0
            return Iterate(point, g, (v - x) / step, step, old, 0 if overshot else streak + 1)
        if curvature < math.inf:
            step *= max(min(1 / (step * curvature), _LEAST_SHRINK), _MOST_SHRINK)
        else:
            step, streak = step * _LEAST_SHRINK**3, 0
    return None


def _evaluated(
    problem: Problem, monitor: Monitor, start: Start, old: Point, x: Array, bound: float
) -> tuple[Point | None, float]:
    """The point x, unless the curvature of f on the way there exceeds `bound`; and that."""
    move = x - old.x
    if not (square := length_of(move) ** 2) < math.inf:
        return None, math.inf
    if not square:
        return old, 0.0
    f = problem.objective(x)
    if not math.isfinite(f):
        return None, math.inf
    curvature = 2 * (f - old.f - old.gradient.dot(move) - 10 * monitor.noise(f)) / square
    if curvature > bound:
        return None, curvature
    point = monitor.differentiate(x, f, old.c, start.strict)
    if not point.is_finite():
        return None, math.inf
    # Near a solution the values of f are lost in rounding, but its gradients are not.
    curvature = (point.gradient - old.gradient).dot(move) / square
    return point if curvature <= bound else None, curvature


def _dominates(error: float, current: Iterate, reviews: list[float]) -> bool:
    """Whether the prox's error hides what the iteration might still gain."""
    move = current.step * current.residual
    level = len(reviews) > 2 and reviews[-1] > min(reviews[:-2]) / 2
    return move <= _FAR_BELOW * error or (level and move <= _NEAR * error)


def _more_exact(term: Operator, current: Iterate, error: float, steps: list[float]) -> list[float]:
    """`steps`, from the first at which the prox gives subgradients of half the error."""
    point = current.point
    for index, step in enumerate(steps):
        v = point.x - step * point.gradient
        x = term._prox(v, step)
        if prox_error(term, x, (v - x) / step, step) / step < error / current.step / 2:
            return steps[index:]
    return []
