"""A fit whose model has lost a parameter, as the rank of its Jacobian shows.

A peak has left the data, two decays have merged, or two parameters have run off together. The sum
of squares is level there, but those are no estimates. A model that always had a parameter to spare
has lost nothing, and nor has one whose residuals' own curvature holds the parameter.
"""

from __future__ import annotations

from itertools import combinations
from math import sqrt

import numpy as np
from scipy.linalg import lapack

from ippg.arrays import EPS, Array, any_of
from ippg.hessians.convexify import is_definite
from ippg.problem.point import Point
from ippg.solver.optimality.escape.descent import Descent
from ippg.solver.optimality.escape.plateau import Plateau
from ippg.solver.optimality.gain import Gain
from ippg.solver.optimality.probes import Probes

#: An eigenvalue of J.T @ J under this is none, where the columns of J have unit length.
_SINGULAR = 1e-11
#: The objective is level if its true curvature is under this, over a probe that moves the residuals
#: by the second share of their length.
_LEVEL, _PROBE = 1e-4, 1e-3
#: An eigenvalue has been lost if it has fallen by this factor, from above the rounding of one.
_FALL, _ROUNDING = 1e3, 1e-14
#: A variable has run off at this many times its typical magnitude.
_FAR = 100.0
#: A variable without effect is tried at these shares of its value, and at its start.
_SHARES = 0.3, 0.1, 0.03, 1e-2, 1e-3
#: More lost directions than this are a model that has them to spare.
_MOST_LOST = 8


def lost_parameter(probes: Probes, gain: Gain, found: Plateau | None) -> Plateau | None:
    """`found` is the plateau that the objective alone shows, if any."""
    point, problem = probes.point, probes.problem
    if point.gauss_newton is None or not point.gauss_newton.is_dense or (found and found.lower):
        return found
    if problem.m or problem.term is not None or abs(point.f) <= 100 * gain.allowed:
        return found
    free = (probes.multipliers.y_bounds == 0) & (problem.lb < problem.ub)
    matrix, scales = _correlations(point, probes.magnitudes, free)
    if is_definite(matrix - _SINGULAR * np.eye(free.size)):
        return found
    descent, dead = Descent(probes, probes.magnitudes, gain.allowed), matrix.diagonal() < _SINGULAR
    alive, lost = free & ~dead, None
    if np.count_nonzero(dead) <= _MOST_LOST:
        lost = _single(descent, scales, dead, is_all=not any_of(alive))
    lost = lost or _combined(descent, matrix, scales, alive)
    return lost or (found and found._replace(is_shelf=True))


def _correlations(point: Point, magnitudes: Array, free: Array) -> tuple[Array, Array]:
    """J.T @ J with columns of length 1, unless they are short beside the residuals; the scales."""
    assert point.gauss_newton is not None
    matrix = point.gauss_newton.matrix
    scales = 1 / np.sqrt(np.maximum(matrix.diagonal(), abs(point.f) / (magnitudes * magnitudes)))
    scaled = matrix * scales * scales[:, None]
    if np.count_nonzero(free) < free.size:
        scaled = scaled * free * free[:, None] + np.diag(1.0 - free)
    return scaled, scales


def _single(descent: Descent, scales: Array, dead: Array, is_all: bool) -> Plateau | None:
    """The variables that have no effect here, but have one elsewhere, as some must if all are."""
    probes, lost = descent.probes, []
    x, origin = probes.point.x, probes.criteria.scaling.origin
    for j in dead.nonzero()[0].tolist():
        axis = np.eye(1, x.size, j)[0]
        if not _curvature(descent, scales * axis) <= _LEVEL:
            continue
        moves = [(end - x[j]) * axis for end in (*(share * x[j] for share in _SHARES), origin[j])]
        if (lower := descent.first_lower(moves)) is not None:
            return Plateau([j], lower, True)
        if is_all or any(descent.rise(move)[0] > descent.least_fall for move in moves):
            lost.append(j)
    return Plateau(lost, None, True) if lost else None


def _combined(descent: Descent, matrix: Array, scales: Array, alive: Array) -> Plateau | None:
    """The variables of a combination that had an effect at the start, and has none here."""
    probes, block = descent.probes, np.ix_(alive, alive)
    criteria, x = probes.criteria, probes.point.x
    if not any_of(alive):
        return None
    values, vectors, _ = lapack.dsyevd(matrix[block])
    first = criteria.start.gauss_newton
    assert first is not None
    lengths = np.sqrt(first.matrix.diagonal()[alive]) + 1e-150
    before = lapack.dsyevd(first.matrix[block] / lengths / lengths[:, None])[0]
    if not any_of((values < _SINGULAR) & (before > np.maximum(_FALL * values, _ROUNDING))):
        return None
    count = min(int(np.count_nonzero(values < _SINGULAR)), _MOST_LOST)
    basis = np.zeros((count, x.size))
    basis[:, alive] = vectors[:, :count].T
    involved, basis = np.abs(basis).max(axis=0) > 0.1, basis * scales
    # On the way to infinity, Gauss-Newton's next step is as long as the way so far.
    step = (basis.dot(probes.point.gradient) / np.maximum(values[:count], EPS)).dot(basis)
    has_run_off = any_of(
        (np.abs(x) > _FAR * criteria.scaling.typical) & (np.abs(step) > np.abs(x) / _FAR)
    )
    if has_run_off or _count_level(descent, basis) > np.count_nonzero(before <= _ROUNDING):
        return Plateau(involved.nonzero()[0].tolist(), None, True)
    return None


def _count_level(descent: Descent, basis: Array) -> int:
    """The level directions in the span of the rows. Merged decays have one, beside a curved one."""
    own = [_curvature(descent, direction) for direction in basis]
    matrix = np.diag(own)
    for i, j in combinations(range(len(own)), 2):
        both = _curvature(descent, basis[i] + basis[j])
        matrix[i, j] = matrix[j, i] = (both - own[i] - own[j]) / 2
    return int(np.count_nonzero(lapack.dsyevd(matrix)[0] <= _LEVEL))


def _curvature(descent: Descent, direction: Array) -> float:
    """The objective's own. That of J.T @ J would be 1 along the direction, were it a usual one."""
    probes = descent.probes
    square = max(_PROBE**2 * abs(probes.point.f), 10 * probes.noise / _LEVEL)
    ahead, behind = (descent.rise(sign * sqrt(square) * direction)[0] for sign in (1, -1))
    return (ahead + behind) / square
