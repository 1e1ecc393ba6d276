"""The inverse Hessian in a narrow valley, from values along the valley's own axes.

Differences along the variables' axes have errors in proportion to the steep sides, which can
exceed the whole curvature along the floor. Along the eigenvectors of a rough inverse, each
direction gets a step of its own, and the errors are in proportion to its own curvature.
"""

from __future__ import annotations

from math import inf, nan
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ippg.analysis.solution import unlifted
from ippg.analysis.system import System
from ippg.arrays import EPS, Array, dense, largest
from ippg.problem.evaluator import Evaluator

#: A round takes about twice the square of the number of directions in calls.
_MOST_DIRECTIONS, _MOST_ROUNDS = 50, 6
#: The inverse is known once a round changes it by less than this share in every direction.
_SETTLED = 1e-2
#: Each step along an axis is this many times the last, until curvatures agree to this share.
_RATIO, _AGREED, _MOST_STEPS = 4.0, 1e-5, 24
#: The compliance of a direction that the face forbids is rounding, and under this share.
_FORBIDDEN = 1e-8
#: A direction belongs to the floor if it is this much more compliant than the variables' axes.
_FLOOR = 1e6


def measured_inverse(system: System, rough: Array) -> Array | None:
    """`rough` is the system's inverse. None if it does not settle, as where it is singular."""
    root = np.sqrt(system.hessian.diagonal[: len(rough)])
    if not np.isfinite(rough).all():
        return None
    values, vectors = linalg.eigh(rough * root * root[:, None])
    kept = np.abs(values) > max(_FORBIDDEN, 100 * EPS * largest(np.abs(values)))
    if not 0 < np.count_nonzero(kept) <= _MOST_DIRECTIONS:
        return None
    basis = vectors[:, kept] * np.sqrt(np.abs(values[kept])) / root[:, None]
    basis[~rough.any(axis=0)] = 0.0
    face = _OnFace(system, basis, np.sign(values[kept]))
    steepness = 1 / (1 + np.abs(values[kept]) / _FLOOR)
    centre, axes = np.zeros(basis.shape[1]), np.eye(basis.shape[1])
    for count in range(_MOST_ROUNDS):
        if (measured := _derivatives(face, centre, axes)) is None:
            return None
        slopes, curvatures, steps = measured
        values, vectors = linalg.eigh(curvatures)
        if not np.abs(values).min() > 0:
            return None
        # Off the floor of a curved valley, the sides add curvature along it. So go down to the
        # floor, but hardly along it, since a straight step that way would lead off again.
        down = -steepness * np.linalg.solve(axes.T, slopes)
        is_short = (np.abs(np.linalg.solve(axes, down)) <= steps).all()
        if is_short or face.value(centre + down) < face.value(centre):
            centre = centre + down
        axes = axes @ (vectors / np.sqrt(np.abs(values)))
        if count and largest(np.abs(values - 1)) < _SETTLED:
            return (basis @ axes) @ (basis @ axes).T
    return None


class _OnFace:
    """The Lagrangian at x + basis @ a, with g to second order."""

    def __init__(self, system: System, basis: Array, signs: Array) -> None:
        solution, problem = system.solution, unlifted(system.solution.problem)
        point, n, m = solution.point, problem.n, problem.m
        self.problem, self.basis, self.x, self.c = problem, basis, point.x[:n], point.c[:m]
        self.y, self.jacobian = solution.multipliers.y[:m], point.jacobian[:m, :n]
        self.evaluator = Evaluator(problem, solution.strict[:m], self.c)
        self.scales = solution.scales.variables[:n] * basis.any(axis=1)
        self.noise = problem.smooth.noise_at(point.f)
        self.of_g = np.zeros((signs.size, signs.size))
        if solution.problem.term is not None:  # it is what the system holds beyond the Hessian
            curved = dense(system.hessian.matrix[:n, :n]) @ basis + system.ridge[:n, None] * basis
            self.of_g = np.diag(signs) - basis.T @ curved
        self.pull = (solution.residual()[:n] - point.gradient[:n] - self.y @ self.jacobian) @ basis

    def value(self, a: Array) -> float:
        """NaN where `fun` may not be called."""
        problem, evaluator, x = self.problem, self.evaluator, self.x + self.basis @ a
        if not ((problem.lb <= x) & (x <= problem.ub)).all():
            return nan
        trial = evaluator.corrected(evaluator.trial(x), self.jacobian, self.scales, 3)
        smooth = evaluator.value(trial) + self.y.dot(trial.c - self.c)
        return smooth + a.dot(self.pull + self.of_g @ a / 2)

    def shortest_step(self, axis: Array) -> float:
        """One that the rounding of neither f nor x hides."""
        moves = np.abs(self.basis @ axis) / np.maximum(np.abs(self.x), self.scales + 1e-300)
        return max(np.sqrt(1e3 * self.noise), 1e4 * EPS / largest(moves))


class _Parabola(NamedTuple):
    """Through the values at the centre and at both ends of a move, in units of that move."""

    slope: float
    curvature: float


def _parabola(face: _OnFace, centre: Array, middle: float, move: Array) -> _Parabola:
    ahead, behind = face.value(centre + move), face.value(centre - move)
    return _Parabola((ahead - behind) / 2, (ahead - middle) + (behind - middle))


def _extrapolated(short: _Parabola, long: _Parabola) -> _Parabola:
    """In units of the shorter move, and without the terms of third and fourth order."""
    square = _RATIO**2
    return _Parabola(
        (square * short.slope - long.slope / _RATIO) / (square - 1),
        (square * short.curvature - long.curvature / square) / (square - 1),
    )


def _derivatives(face: _OnFace, centre: Array, axes: Array) -> tuple[Array, Array, Array] | None:
    """The gradient and the Hessian in the coordinates of these axes, and the steps taken."""
    middle = face.value(centre)
    found = [_along(face, centre, middle, axis) for axis in axes.T]
    steps, slopes, own = np.array([(step, *parabola) for step, parabola in found]).T
    if not np.isfinite(own).all():
        return None
    moves, curvatures = (axes * steps).T, np.diag(own)
    for i, j in zip(*np.triu_indices(len(own), 1), strict=True):
        both = moves[i] + moves[j]
        pair = (_parabola(face, centre, middle, length * both) for length in (1, _RATIO))
        curvatures[i, j] = curvatures[j, i] = (_extrapolated(*pair).curvature - own[i] - own[j]) / 2
    if not np.isfinite(curvatures).all():
        return None
    return slopes / steps, curvatures / steps / steps[:, None], steps


def _along(face: _OnFace, centre: Array, middle: float, axis: Array) -> tuple[float, _Parabola]:
    """The step at which the curvature agrees best with those of its neighbours, and the result."""
    steps = face.shortest_step(axis) * _RATIO ** np.arange(_MOST_STEPS)
    best, least_error = (nan, _Parabola(nan, nan)), inf
    short, estimates = _parabola(face, centre, middle, steps[0] * axis), []
    for k in range(1, _MOST_STEPS):
        long = _parabola(face, centre, middle, steps[k] * axis)
        estimates.append(_extrapolated(short, long))
        short = long
        if k < 3:
            continue
        before, here, after = (estimates[i].curvature / steps[i] ** 2 for i in range(k - 3, k))
        error = max(abs(before - here), abs(after - here) / _RATIO**2) / abs(here)
        if error < min(least_error, 0.1):
            best, least_error = (steps[k - 2], estimates[k - 2]), error
        if least_error < _AGREED or error > 100 * least_error or np.isnan(long.curvature):
            break
    return best
