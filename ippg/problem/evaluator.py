"""Evaluate trial points, and call `fun` only where the strict constraints hold."""

from __future__ import annotations

from math import isfinite, nan
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from ippg.arrays import EPS, Array, Matrix, largest
from ippg.problem.matrices import scale_columns, scale_rows
from ippg.problem.problem import Problem

_HUGE = float(np.finfo(float).max)
#: A correction aims past a limit by this share of the excess, since the constraint curves on.
_OVERSHOOT = 0.1
#: And by this many roundings of the constraint's terms.
_ROUNDINGS = 16.0
#: Added to the Gram matrix of the unit normals, so that dependent constraints do no harm.
_REGULARIZATION = 1e-12
#: A matrix with a greater share of nonzeros is factored as a dense one.
_DENSE_SHARE = 0.05


class Trial(NamedTuple):
    """A point within the bounds, at which `fun` has not been called yet."""

    x: Array
    c: Array
    inside: bool  # whether it may be


class Evaluator:
    """Serves one choice of strict constraints. Every x that it gets must be within the bounds.

    A strict constraint has to be strictly between its limits, and every value has to be finite.
    With `known`, the constraints' values at an accepted iterate, a constraint that is on a limit
    there may stay on it.
    """

    def __init__(self, problem: Problem, strict: Array, known: Array | None = None) -> None:
        self.problem, self.strict = problem, strict
        #: The closed interval in which each constraint's value has to lie.
        self.floor = self.ceiling = problem.c_lb
        if problem.m:
            self.floor = np.where(strict, np.nextafter(problem.c_lb, np.inf), -_HUGE)
            self.ceiling = np.where(strict, np.nextafter(problem.c_ub, -np.inf), _HUGE)
            if known is not None:
                self.floor, self.ceiling = np.fmin(self.floor, known), np.fmax(self.ceiling, known)

    def within(self, c: Array) -> Array:
        """Marks the values that allow a call of `fun`."""
        return (self.floor <= c) & (c <= self.ceiling)

    def allows(self, c: Array) -> bool:
        """Whether `fun` may be called where the constraints have these values."""
        return not c.size or np.count_nonzero(self.within(c)) == c.size

    def trial(self, x: Array) -> Trial:
        """Evaluate the constraints alone."""
        c = self.problem.constraint_values(x)
        return Trial(x, c, self.allows(c))

    def value(self, trial: Trial) -> float:
        """f at the trial point: NaN if `fun` may not be called there, or is not finite."""
        f = self.problem.objective(trial.x) if trial.inside else nan
        return f if isfinite(f) else nan

    def corrected(self, trial: Trial, jacobian: Matrix, scales: Array, rounds: int = 1) -> Trial:
        """Second-order corrections of a trial point, until it is inside or they stop helping.

        Each is the shortest move, in units of `scales`, by which `jacobian` brings the broken
        constraints back. A variable of scale 0 does not move. `fun` is not called.
        """
        problem, held = self.problem, np.zeros(trial.c.size, bool)
        last_length = np.inf
        for _ in range(rounds):
            x, c, inside = trial
            if inside or not np.isfinite(c).all():
                break
            excess = c - np.minimum(np.maximum(c, self.floor), self.ceiling)
            held |= excess != 0
            rows = held.nonzero()[0]
            normals, excess = jacobian[rows], excess[rows]
            rounding = EPS * (np.abs(c[rows]) + abs(normals).dot(np.abs(x)))
            margin = _OVERSHOOT * np.abs(excess) + _ROUNDINGS * rounding
            margin = np.minimum(margin, (problem.c_ub[rows] - problem.c_lb[rows]) / 4)
            move = least_move(normals, -excess - np.sign(excess) * margin, scales)
            length = largest(np.abs(move))
            if not 0 < length < last_length:
                break
            trial = self.trial(np.minimum(np.maximum(x + move, problem.lb), problem.ub))
            last_length = length
        return trial


def least_move(normals: Matrix, changes: Array, scales: Array) -> Array:
    """The shortest d, in units of `scales`, with normals @ d = changes. NaN if that fails."""
    scaled = scale_columns(normals, scales)
    lengths = np.sqrt((scaled * scaled).dot(np.ones(scales.size)))
    weights = np.divide(1.0, lengths, np.zeros(lengths.size), where=lengths > 0)
    scaled = scale_rows(scaled, weights)
    if changes.size > scales.size:  # the same move, by the smaller system
        return scales * _regularised_solution(scaled.T @ scaled, scaled.T @ (changes * weights))
    return scales * (scaled.T @ _regularised_solution(scaled @ scaled.T, changes * weights))


def _regularised_solution(gram: Matrix, wanted: Array) -> Array:
    if not isinstance(gram, np.ndarray) and gram.nnz > _DENSE_SHARE * wanted.size**2:
        gram = gram.toarray()
    if isinstance(gram, np.ndarray):
        gram.flat[:: wanted.size + 1] += _REGULARIZATION
        _, solution, failed = lapack.dposv(gram, wanted)
        return np.full(wanted.size, nan) if failed else solution
    try:
        shift = _REGULARIZATION * sparse.identity(wanted.size)
        return splu(sparse.csc_matrix(gram + shift)).solve(wanted)
    except RuntimeError:  # exactly singular, which takes entries that are not finite
        return np.full(wanted.size, nan)
