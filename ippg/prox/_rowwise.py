"""The prox of one operator on every row of a matrix, for all rows at once.

A kernel gives g for each row, and the prox of the rows with its Jacobian. Its step is a number,
or a column with one for each row.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ippg.arrays import Array, Step
from ippg.jacobians import Diagonal, Grouped, Jacobian, RowBlocks
from ippg.prox import _structures
from ippg.prox._base import Operator
from ippg.prox._builtin import MEMBERSHIP_TOL, Builtin
from ippg.prox._cardinality import Cardinality
from ippg.prox._euclidean import Ball, InCone, SecondOrderCone, Sphere, is_cone
from ippg.prox._ordered import SortedL1, SumLargest
from ippg.prox._polyhedral import L1Ball, LInfNorm, Simplex
from ippg.prox._variation import TotalVariation
from ippg.structure import Structure

Linearized = tuple[Array, Jacobian]


@dataclass(frozen=True, eq=False, repr=False)
class RowWise(Builtin):
    """`op`, which has a kernel, on each row of a matrix."""

    op: Operator
    shape: tuple[int, int]

    _takes_step_arrays = True

    @property
    def _convex(self) -> bool:
        return self.op._convex

    @property
    def _is_set(self) -> bool:  # type: ignore[override]
        return self.op._is_set

    @property
    def _continuous_below(self) -> float:
        return self.op._continuous_below

    def _even_steps(self, steps: Array) -> Array:
        return np.exp(np.log(steps).reshape(self.shape).mean(axis=1)).repeat(self.shape[1])

    def _value(self, x: Array) -> float:
        values = KERNELS[type(self.op)].values(self.op, x.reshape(self.shape))
        if self._is_set:
            return 0.0 if values.all() else np.inf
        return float(values.sum())

    def _evaluate(self, v: Array, step: Step) -> tuple[Array, float]:
        point = self._prox(v, step)
        return point, 0.0 if self._is_set else self._value(point)

    def _linearize(self, v: Array, step: Step) -> Linearized:
        step = step.reshape(self.shape)[:, :1] if np.ndim(step) else step
        point, jacobian = KERNELS[type(self.op)].linearize(self.op, v.reshape(self.shape), step)
        return point.ravel(), jacobian

    def _join_box(self, lb: Array, ub: Array) -> Operator | None:
        op = self.op
        if isinstance(op, Simplex):
            return self if (lb <= 0).all() and (ub >= op.total).all() else None
        radius = op.radius if isinstance(op, Ball | L1Ball) else np.inf
        shrinks = isinstance(op, Ball | L1Ball | LInfNorm | SortedL1 | Cardinality)
        if shrinks and is_cone(lb, ub, radius):
            return InCone(self, np.where(lb == 0, 0.0, -np.inf), np.where(ub == 0, 0.0, np.inf))
        return None

    def _structure(self, n: int) -> Structure | None:
        each = self.op._structure(self.shape[1])
        return _structures.added(n, [(np.arange(n).reshape(self.shape), each)])


def _one_vector_each(diagonal: Any, vectors: Array, gains: Array) -> Grouped:
    """diag(diagonal) plus, on each row, its gain times the outer product of its vector."""
    count, length = vectors.shape
    diagonal = np.broadcast_to(diagonal, vectors.shape).astype(float).ravel()
    return Grouped(diagonal, np.arange(count).repeat(length), vectors.ravel(), gains.ravel())


def _norms(rows: Array) -> Array:
    largest = np.abs(rows).max(axis=1, keepdims=True, initial=0.0)
    scaled = rows / np.where(largest > 0, largest, 1.0)  # whose squares cannot overflow
    return largest * np.sqrt(np.einsum("ij,ij->i", scaled, scaled))[:, None]


def _fill(rows: Array, total: Step) -> Array:
    """maximum(row - shift, 0), with the shift that makes each row sum to `total`."""
    below_top = rows - rows.max(axis=1, keepdims=True)
    sums = np.sort(below_top, axis=1)[:, ::-1].cumsum(axis=1)
    shifts = ((sums - total) / np.arange(1, rows.shape[1] + 1)).max(axis=1, keepdims=True)
    return np.maximum(below_top - shifts, 0.0)


def _along_faces(normals: Array, inside: Any = False) -> Grouped:
    """Each row moves freely if it is `inside`, and else across a normal of 0s and signs."""
    counts = np.count_nonzero(normals, axis=1)[:, None]
    normals = normals * ((counts > 1) & np.logical_not(inside))
    gains = -1.0 * normals.any(axis=1) / np.maximum(counts[:, 0], 1)
    return _one_vector_each(np.abs(normals) + inside, normals, gains)


def _in_simplex(op: Simplex, rows: Array) -> Array:
    slack = MEMBERSHIP_TOL * op.total
    return (rows.min(axis=1) >= -slack) & (np.abs(rows.sum(axis=1) - op.total) <= slack)


def _onto_simplex(op: Simplex, rows: Array, step: Step) -> Linearized:
    point = _fill(rows, op.total)
    return point, _along_faces(np.sign(point))


def _onto_l1_ball(op: L1Ball, rows: Array, step: Step) -> Linearized:
    sizes = np.abs(rows)
    inside = (sizes.sum(axis=1, keepdims=True) <= op.radius) & (op.radius > 0)
    point = np.where(inside, rows, np.copysign(_fill(sizes, op.radius), rows) + 0.0)
    return point, _along_faces(np.sign(point), inside)


def _level_largest(op: LInfNorm, rows: Array, step: Step) -> Linearized:
    sizes, budget = np.abs(rows), step * op.weight
    taken = _fill(sizes, budget)
    level = np.maximum(sizes.max(axis=1, keepdims=True) - taken.max(axis=1, keepdims=True), 0.0)
    moves = (sizes.sum(axis=1, keepdims=True) > budget) | (budget == 0)
    together = np.sign(rows) * ((taken != 0) & moves)
    gains = together.any(axis=1) / np.maximum(np.count_nonzero(together, axis=1), 1)
    point = np.clip(rows, -level, level) * moves + 0.0
    return point, _one_vector_each((taken == 0) & moves, together, gains)


def _onto_sphere(op: Ball | Sphere, rows: Array, step: Step) -> Linearized:
    lengths = _norms(rows)
    inside = (lengths <= op.radius) & (isinstance(op, Ball) and op.radius > 0)
    safe = np.where(lengths == 0, np.inf, lengths)
    units, scale = rows / safe, op.radius / safe
    point = np.where(inside, rows, op.radius * units + 0.0)
    if isinstance(op, Sphere):
        point[lengths[:, 0] == 0, 0] = op.radius
    gains = np.where(inside, 0.0, -scale)
    return point, _one_vector_each(np.where(inside, 1.0, scale), units * (gains != 0), gains)


def _onto_cone(op: SecondOrderCone, rows: Array, step: Step) -> Linearized:
    height, length = rows[:, :1], _norms(rows[:, 1:])
    inside, between = length <= height, ~(length <= np.abs(height))
    safe = np.where(between, length, np.inf)
    # The ray that a row lands on and the normal to the cone there, each of length sqrt(2).
    frames = np.repeat((rows / safe)[:, None], 2, axis=1)
    frames[:, :, 0] = between * np.array([1.0, -1.0])
    landing = (height + length) / 2
    around = landing / safe
    weights = between * np.hstack([(1 - around) / 2, -around / 2])
    point = np.where(inside, rows, landing * frames[:, 0] + 0.0)
    return point, RowBlocks(np.repeat(around + inside, rows.shape[1]), frames, weights)


def _keep_largest(op: Cardinality, rows: Array, step: Step) -> Linearized:
    kept = np.isnan(rows)
    order = np.argsort(-np.abs(rows), axis=1, kind="stable")
    np.put_along_axis(kept, order[:, : op.k], True, 1)
    return np.where(kept, rows, 0.0), Diagonal(kept.ravel().astype(float))


class Kernel(NamedTuple):
    values: Callable[[Any, Array], Array]  # for a set, whether each row is in it
    linearize: Callable[[Any, Array, Step], Linearized]


_WIDER = 1 + MEMBERSHIP_TOL
KERNELS: dict[type, Kernel] = {
    Simplex: Kernel(_in_simplex, _onto_simplex),
    L1Ball: Kernel(lambda op, rows: np.abs(rows).sum(axis=1) <= op.radius * _WIDER, _onto_l1_ball),
    LInfNorm: Kernel(lambda op, rows: op.weight * np.abs(rows).max(axis=1), _level_largest),
    Ball: Kernel(lambda op, rows: _norms(rows) <= op.radius * _WIDER, _onto_sphere),
    Sphere: Kernel(
        lambda op, rows: np.abs(_norms(rows) - op.radius) <= MEMBERSHIP_TOL * op.radius,
        _onto_sphere,
    ),
    SecondOrderCone: Kernel(
        lambda op, rows: _norms(rows[:, 1:]) <= rows[:, :1] * _WIDER, _onto_cone
    ),
    Cardinality: Kernel(
        lambda op, rows: (np.count_nonzero(rows, axis=1) <= op.k) & ~np.isnan(rows).any(axis=1),
        _keep_largest,
    ),
    SumLargest: Kernel(SumLargest._row_values, SumLargest._linearize_rows),
    SortedL1: Kernel(SortedL1._row_values, SortedL1._linearize_rows),
    TotalVariation: Kernel(TotalVariation._row_values, TotalVariation._linearize_rows),
}
