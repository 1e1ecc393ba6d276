"""A quadratic model of the problem, and its Newton system on the face of one point."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import Array
from ippg.problem.problem import Problem
from ippg.solver.subset.columns import Columns
from ippg.term import Count

#: A constraint is active if it is within this share of its terms from a limit.
_ACTIVE = 1e-8
#: Lets dependent constraints and collinear variables be factored, after scaling to unit diagonal.
_REGULARISATION = 1e-13


class Position(NamedTuple):
    """A point, with what the model predicts there."""

    x: Array
    gradient: Array
    c: Array
    f: float


class Face(NamedTuple):
    """The entries that may move without a change of support, under the active constraints."""

    free: Array
    active: Array
    coupling: Array  # the free entries' rows of the Hessian, then the active constraints' normals
    inverse: Array  # of the KKT matrix


class Model(NamedTuple):
    problem: Problem
    counting: Count
    columns: Columns
    jacobian: Array

    def value(self, position: Position) -> float:
        return position.f + self.counting.value(position.x)

    def free_entries(self, x: Array) -> Array:
        movable = (self.problem.lb < x) & (x < self.problem.ub)
        return np.flatnonzero(movable & ((x != 0) | ~self.counting.counted))

    def face(self, position: Position) -> Face | None:
        """None if its Hessian cannot be measured or factored."""
        problem, x, c = self.problem, position.x, position.c
        free = self.free_entries(x)
        if not all(map(self.columns.fetch, free)):
            return None
        coupling, active = self.columns.block(free), np.zeros(0, dtype=int)
        if c.size:
            slack = np.minimum(c - problem.c_lb, problem.c_ub - c)
            active = np.flatnonzero(slack <= _ACTIVE * (np.abs(self.jacobian) @ np.abs(x)))
            coupling = np.concatenate((coupling, self.jacobian[active]))
        inverse = _kkt_inverse(coupling[:, free])
        return None if inverse is None else Face(free, active, coupling, inverse)

    def moved(self, position: Position, entries: Array, targets: Array, rows: Array) -> Position:
        """With these entries at `targets`. `rows` are theirs in the Hessian."""
        x = position.x.copy()
        move, x[entries] = targets - x[entries], targets
        change = move @ rows
        gain = move.dot(position.gradient[entries] + change[entries] / 2)
        c = position.c + self.jacobian[:, entries] @ move
        return Position(x, position.gradient + change, c, position.f + gain)

    def within_limits(
        self, position: Position, face: Face, entries: Array, move: Array
    ) -> tuple[Array, bool]:
        """The entries after as much of `move` as the limits allow, and whether that is all."""
        problem, x = self.problem, position.x[entries]
        bounds = np.where(move > 0, problem.ub[entries], problem.lb[entries])
        shares = np.where(move != 0, (bounds - x) / move, np.inf)
        share = shares.min(initial=1.0)
        if position.c.size:
            change = self.jacobian[:, entries] @ move
            change[face.active] = 0.0
            room = np.where(change > 0, problem.c_ub, problem.c_lb) - position.c
            share = min(share, np.where(change != 0, room / change, np.inf).min())
        targets = np.clip(x + max(share, 0.0) * move, problem.lb[entries], problem.ub[entries])
        return np.where(shares <= share, bounds, targets), bool(share >= 1)


def _kkt_inverse(tall: Array) -> Array | None:
    """The inverse of [[H, J.T], [J, 0]], given H on top of J."""
    size, k = tall.shape
    matrix = np.zeros((size, size))
    matrix[:, :k], matrix[:k, k:] = tall, tall[k:].T
    diagonal = np.abs(tall.diagonal())
    if not (diagonal > 0).all():
        return None
    compliance = (tall[k:] ** 2) @ (1 / diagonal)
    scales = 1 / np.sqrt(np.concatenate((diagonal, compliance + (compliance == 0))))
    scaling = scales * scales[:, None]
    matrix *= scaling
    matrix.ravel()[:: size + 1] += np.where(np.arange(size) < k, 1, -1) * _REGULARISATION
    try:
        return np.linalg.inv(matrix) * scaling
    except np.linalg.LinAlgError:
        return None
