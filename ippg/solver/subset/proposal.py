"""A better support: the search on the model, and the test of its answer on the problem."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, dense, length_of
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.monitor import Monitor
from ippg.solver.path import Start
from ippg.solver.subset.columns import columns_at, has_hessians
from ippg.solver.subset.counting import Counting
from ippg.solver.subset.exchanges import LEAST_SHARE, Limits, newton_step, search
from ippg.solver.subset.model import Model, Position
from ippg.solver.subset.restoration import restored

#: A move costs about k^2 n operations and k n numbers for k free entries, which limits k.
_MOST_FREE, _MOST_ENTRIES = 100, 2_000_000
#: A search may measure, and move, this many times per free entry and this many times besides.
_PER_ENTRY, _BESIDES = 15, 40
#: Under constraints SQP has run first, and the search should cost about as much again.
_PER_CONSTRAINED_ENTRY, _LEAST_COLUMNS = 2, 20
#: A model that predicts the change of the gradient to this share is that of a quadratic f.
_QUADRATIC = 1e-5
#: Newton steps on the new support, with the old Hessian, before it is given up.
_CHORD_STEPS = 3
#: A move must gain this many times the noise of `fun`.
_NOISE = 100.0
#: If this many columns of the Hessian have no entry off the diagonal, f is taken to be separable.
_SAMPLED = 3


class Proposal(NamedTuple):
    point: Point  # feasible, on another support, and with a lower f + g
    is_exact: bool  # whether the model predicted it, so that a new search would find no more


def most_free(n: int) -> int:
    return min(_MOST_FREE, _MOST_ENTRIES // n)


def model_at(problem: Problem, monitor: Monitor, counting: Counting, here: Start) -> Model:
    y = np.zeros(problem.m) if here.multipliers is None else np.nan_to_num(here.multipliers.y)
    columns = columns_at(problem, monitor, here.point, y, here.strict, here.scales)
    return Model(problem, counting, columns, dense(here.point.jacobian))


def better_support(model: Model, monitor: Monitor, here: Start) -> Proposal | None:
    problem, counting, point = model.problem, model.counting, here.point
    if is_crowded(counting, point.x) or _looks_separable(model, point):
        return None
    limits = _limits(problem, monitor, counting, point)
    path = search(model, position_of(point), limits)
    if path and counting.prices.any() and is_crowded(counting, path[-1].x):
        return None  # the support is too large to finish, and SQP would stop at this part of it

    to_beat = point.f + counting.value(point.x) - limits.least_gain
    changes = [position for position in path if not same_support(position.x, point.x)]
    while changes:
        target = changes[-1]
        if (better := _tried(model, monitor, here.strict, target, to_beat)) is not None:
            error = length_of(better.gradient - target.gradient)
            change = length_of(better.gradient - point.gradient)
            return Proposal(better, target is path[-1] and error <= _QUADRATIC * change)
        changes = changes[: len(changes) // 2]  # the model is trusted less far
    return None


def _limits(problem: Problem, monitor: Monitor, counting: Counting, point: Point) -> Limits:
    size = min(counting.most, most_free(problem.n))
    moves = columns = _PER_ENTRY * size + _BESIDES
    if problem.m and not has_hessians(problem):
        size = size if counting.most < problem.n else int(np.count_nonzero(point.x))
        columns = max(_PER_CONSTRAINED_ENTRY * size, _LEAST_COLUMNS)
    first_order = np.abs(point.gradient).dot(np.abs(point.x))
    least_gain = max(_NOISE * monitor.noise(point.f), LEAST_SHARE * first_order)
    return Limits(moves, columns, most_free(problem.n), least_gain)


def same_support(one: Array, other: Array) -> bool:
    return np.array_equal(one != 0, other != 0)


def _tried(
    model: Model, monitor: Monitor, strict: Array, position: Position, to_beat: float
) -> Point | None:
    """The first point on this support at which f + g is under `to_beat`, if one is near."""
    problem = model.problem
    for _ in range(_CHORD_STEPS):
        free = model.free_entries(position.x)
        feasible = restored(problem, position.x, model.jacobian, free, strict, monitor.primal_tol)
        if feasible is None:
            return None
        x, c = feasible
        if not math.isfinite(f := problem.objective(x)):
            return None
        if not (point := monitor.differentiate(x, f, c, strict)).is_finite():
            return None
        if model.value(position := position_of(point)) < to_beat:
            return point
        model = model._replace(jacobian=dense(point.jacobian))
        if (face := model.face(position)) is None:
            return None
        position = newton_step(model, position, face)
        if not model.value(position) < to_beat:
            return None
    return None


def position_of(point: Point) -> Position:
    return Position(point.x, point.gradient, point.c, point.f)


def is_crowded(counting: Counting, x: Array) -> bool:
    return bool(np.count_nonzero((x != 0) | ~counting.counted) >= most_free(x.size))


def _looks_separable(model: Model, point: Point) -> bool:
    """Then no entry can stand in for another, and the prox alone picks a large support well."""
    if model.problem.m or point.x.size <= _MOST_FREE:
        return False
    for entry in np.argsort(-np.abs(point.gradient))[:_SAMPLED]:
        if not (model.columns.fetch(entry) and model.columns.are_uncoupled):
            return False
    return True
