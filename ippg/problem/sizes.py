"""Each variable's typical magnitude, which stands in for its unit."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ippg.arrays import Array
from ippg.problem.point import Point
from ippg.problem.problem import Problem


def first_sizes(problem: Problem) -> Array:
    """A guess from the start and the bounds alone."""
    width = problem.ub - problem.lb
    unit = np.where((width > 0) & (width < 1), width, 1.0)
    return np.where(problem.x0 != 0, np.abs(problem.x0), unit)


def start_and_sizes(problem: Problem) -> tuple[Point, Array]:
    """The start with its derivatives, and sizes that those derivatives do not contradict."""
    x, c = problem.x0, problem.c0
    kept = problem.keep_feasible | ((c > problem.row_lb) & (c < problem.row_ub))
    sizes = first_sizes(problem)
    f = problem.objective(x)
    ordinary = (sizes >= 1e-2) & (sizes <= 1)
    sizes[ordinary] = 1.0
    start = problem.point(x, f, c, kept, sizes)
    if sizes.min() >= 1e-2:
        return start, sizes
    effect = _effects(problem, start, sizes)
    width = problem.ub - problem.lb
    limit = np.where((width > 0) & (width < 1e-2), width, 1.0)
    better = np.where(sizes < 1e-2, np.minimum(limit, sizes / (effect + 1e-300)), sizes)
    better[(better >= 1e-3) & (better < 1)] = 1.0
    if problem.differenced and (better > 100 * sizes).any():
        start = problem.point(x, f, c, kept, better)
    return start, better


def _effects(problem: Problem, start: Point, sizes: Array) -> Array:
    """Per variable, its largest share in the variation of the objective or of a row."""
    moves = np.abs(start.gradient) * sizes
    effect = moves / (max(moves.max(), 1e-2 * abs(start.f)) + 1e-300)
    if problem.m:
        excess = start.c - np.clip(start.c, problem.row_lb, problem.row_ub)
        moves = sparse.coo_array(start.jacobian)
        entries = np.abs(moves.data) * sizes[moves.col]
        largest = 1e-2 * np.abs(excess) + 1e-300
        np.maximum.at(largest, moves.row, entries)
        shares = entries / largest[moves.row]
        np.maximum.at(effect, moves.col, shares * (np.bincount(moves.row)[moves.row] > 1))
    return effect
