"""Each variable's typical magnitude, which stands in for its unit.

A start of ordinary or large magnitude speaks for itself. A tiny or zero one may be in tiny
units or may just be near zero, and the derivatives there tell which.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ippg.arrays import Array, any_of
from ippg.problem.evaluator import Evaluator, least_move
from ippg.problem.fit.problem import FitPoint
from ippg.problem.point import Point
from ippg.problem.problem import Problem

_ORDINARY = 1e-2  # magnitudes from here to 1 count as 1
_FAINT = 1e-6  # an effect this far from the others' hints at other units
_FAR = 1e-4  # a start that covers only this share of the way to a constraint is in other units
_DUST = 1e-13  # of the largest limit, under which one is only a rounded 0
_SMALL_SHARE = 1e-4  # of a variable's unit, over which its slope should hardly change


def first_magnitudes(problem: Problem) -> Array:
    """A guess from the start and the bounds alone."""
    typical_x = np.where(problem.x0 != 0, np.abs(problem.x0), _widest(problem))
    return np.where(typical_x >= _ORDINARY, np.maximum(typical_x, 1.0), typical_x)


def start_and_magnitudes(problem: Problem, known: Array | None) -> tuple[Point, Array]:
    """The start with its derivatives, and the magnitudes that they bear out, unless `known`."""
    x, c = problem.x0, problem.c0
    strict = problem.strict_at(c)
    f = problem.objective(x)
    if known is not None and np.shape(known) == x.shape and (known > 0).all():
        return problem.point(x, f, c, strict, known), known
    typical_x = first_magnitudes(problem)
    start = problem.point(x, f, c, strict, typical_x)
    doubtful = (np.abs(x) < _ORDINARY) & (problem.lb < problem.ub)
    if not (doubtful.any() and start.is_finite()):
        return start, _settled(problem, typical_x)
    nearest, farthest, share = _reaches(problem, start, typical_x)
    if problem.n_auxiliary and isinstance(start, FitPoint):  # its gradient lacks the lifted terms
        own = start.tangent.reaches()
        nearest[: own.size] = np.minimum(nearest[: own.size], own)
    # At zero, one steep function among gentle ones counts only if it is extremely steep.
    reach = np.where(x != 0, nearest, 3 * np.where(nearest < _FAINT, nearest, farthest))
    better = np.minimum(np.maximum(reach, np.abs(x)), _widest(problem))
    better = np.where(doubtful, np.where(better < 10 * _ORDINARY, better, 1.0), typical_x)
    # Among many variables, some are faint by chance.
    by_chance = 10 * _FAINT / problem.n
    faint = (x == 0) & (share < by_chance) & (problem.ub - problem.lb > 1 / _FAINT)

    def share_at(size: float) -> Array:
        # Differences see nothing of such a variable until their step is long enough.
        trial = np.where(faint, size, better)
        seen = problem.point(x, f, c, strict, trial) if problem.differenced else start
        return _reaches(problem, seen, better)[2]

    if faint.any():
        share = share_at(1 / _FAINT)
        faint &= (share < by_chance) & (share > _FAINT**2)
        if faint.any():  # a slope that grows with the step is only curvature
            faint &= share_at(10 / _FAINT) < 3 * share
            faint &= _keeps_its_slope(problem, start, np.where(faint, 1 / share, 0.0), better)
        better = np.where(faint, 1 / share, better)
    if problem.m > problem.n_auxiliary:
        better = np.where(doubtful, np.maximum(better, _demanded(problem, start, better)), better)
    ratio = better / typical_x
    if problem.differenced and (ratio.max() > 1e3 or ratio.min() < 1e-3):
        start = problem.point(x, f, c, strict, better)
    return start, _settled(problem, better)


def _demanded(problem: Problem, start: Point, typical_x: Array) -> Array | float:
    """The sizes that linear constraints demand, where the start misses them by very far."""
    n, m = problem.n - problem.n_auxiliary, problem.m - problem.n_auxiliary
    excess = (start.c - np.clip(start.c, problem.c_lb, problem.c_ub))[:m]
    if problem.n_auxiliary or not any_of(problem.linear):
        return 0.0
    is_far = problem.linear & (np.abs(excess) * _FAR > abs(start.jacobian).dot(typical_x))
    if not any_of(is_far):
        return 0.0
    # Equalities pass the demand on to the variables that they tie.
    rows = (is_far | (problem.c_lb == problem.c_ub)).nonzero()[0]
    moves = np.abs(least_move(start.jacobian[rows], -excess[rows], typical_x[:n]))
    return np.where(moves * _FAR > typical_x, moves, 0.0)


def _keeps_its_slope(problem: Problem, start: Point, sizes: Array, typical_x: Array) -> Array:
    """Marks the variables that a small share of these sizes leaves as they were.

    The others are faint only beside a variable that starts far from its own solution.
    """
    evaluator = Evaluator(problem, problem.strict_at(start.c))
    for sign in 1, -1:
        move = -sign * _SMALL_SHARE * np.copysign(sizes, start.gradient)
        trial = evaluator.trial(np.clip(start.x + move, problem.lb, problem.ub))
        if np.isfinite(f := evaluator.value(trial)):
            if problem.differenced:  # longer differences have shown it already
                return sizes > 0
            there = problem.point(trial.x, f, trial.c, evaluator.strict, typical_x)
            return np.abs(there.gradient - start.gradient) <= np.abs(start.gradient)
    return np.zeros(sizes.size, bool)


def _settled(problem: Problem, typical_x: Array) -> Array:
    """A variable that stands for an entry of A x takes its size from those of x."""
    own = _levelled(typical_x[: problem.n - problem.n_auxiliary])
    if not problem.n_auxiliary:
        return own
    lifted = problem.lifted_magnitudes(own)  # type: ignore[attr-defined]
    return np.concatenate((own, np.where(lifted > 0, lifted, 1.0)))


def _levelled(typical_x: Array) -> Array:
    """Many variables of like magnitude share a unit, and their spread is only chance."""
    if typical_x.size <= 100:
        return typical_x
    typical = np.median(typical_x[:: 1 + typical_x.size // 1000])
    return np.where((typical_x < 30 * typical) & (30 * typical_x > typical), typical, typical_x)


def _widest(problem: Problem) -> Array:
    width = problem.ub - problem.lb
    return np.where((width > 0) & (width < _ORDINARY), width, 1.0)


def _reaches(problem: Problem, start: Point, typical_x: Array) -> tuple[Array, Array, Array]:
    """Per variable, over the functions that it enters: the least and the greatest move that
    changes a function by its own magnitude, and its greatest effect beside the mean one."""
    n, x = problem.n, np.abs(start.x)
    # The rows that define A x hold in any units, so only the user's own count.
    jacobian, m = start.jacobian, problem.m - problem.n_auxiliary
    if problem.n_auxiliary:
        jacobian = sparse.csr_array(jacobian.own if problem.matrix_free else jacobian[:m])
    if not problem.m:
        return _reaches_of_objective(start, typical_x)
    if isinstance(jacobian, np.ndarray):
        whole = np.concatenate((jacobian, start.gradient[None]))
        i, j = whole.nonzero()
        slopes = np.abs(whole[i, j])
    else:
        entries, own = jacobian.tocoo(), start.gradient.nonzero()[0]
        used = entries.data != 0
        i = np.concatenate((entries.row[used], np.full(own.size, problem.m)))
        j = np.concatenate((entries.col[used], own))
        slopes = np.abs(np.concatenate((entries.data[used], start.gradient[own])))
    limit = np.minimum(np.abs(problem.c_lb), np.abs(problem.c_ub))
    magnitude = np.append(
        np.maximum(np.abs(start.c), np.where(limit < np.inf, limit, 0)), abs(start.f)
    )
    count = problem.m + 1
    # A function's value may be mostly a constant, so it counts for less against a nonzero start.
    varies = np.bincount(i, slopes * x[j], count)[i]
    reach = np.maximum(varies, magnitude[i] * np.where(x[j] > 0, 1e-2, 1.0)) / slopes
    entered = np.bincount(i)[i]
    # A limit that is only rounding beside the other limits and the bounds says nothing of units.
    sizes = np.abs(np.concatenate((reach, problem.lb, problem.ub)))
    dust = _DUST * min(sizes[sizes < np.inf].max(initial=0.0), 1.0) * np.bincount(i, slopes, count)
    is_dust = (magnitude[i] <= dust[i]) & (x[j] == 0) & (i < m)
    telling = (reach > 0) & ~is_dust & ((entered > 1) | (i == problem.m))
    nearest, farthest, share = np.full(n, np.inf), np.zeros(n), np.zeros(n)
    np.minimum.at(nearest, j[telling], reach[telling])
    np.maximum.at(farthest, j[telling], reach[telling])
    moves = slopes * typical_x[j]
    np.maximum.at(share, j, moves * entered / np.bincount(i, moves, count)[i])
    return nearest, np.maximum(nearest, farthest), share


def _reaches_of_objective(start: Point, typical_x: Array) -> tuple[Array, Array, Array]:
    """The same without constraints, at a fifth of the cost."""
    slopes, x = np.abs(start.gradient), np.abs(start.x)
    reach = np.maximum(slopes.dot(x), abs(start.f) * np.where(x > 0, 1e-2, 1.0)) / slopes
    reach[~(reach > 0)] = np.inf
    moves = slopes * typical_x
    return reach, reach, moves * (np.count_nonzero(slopes) / (slopes.dot(typical_x) or 1.0))
