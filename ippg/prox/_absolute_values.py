"""Terms made of weighted absolute values and a box, laid out entry by entry."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ippg.arrays import Array, Step, clip
from ippg.jacobians import Diagonal
from ippg.prox._base import Operator
from ippg.prox._blocks import Blocks
from ippg.prox._box import Box, strictly_inside
from ippg.prox._nonconvex import FoldedConcave
from ippg.prox._pieces import Kink, Pieces, Square
from ippg.prox._separable import L1, ElasticNet, moves, soft_threshold
from ippg.prox._shifted import Shifted


class AbsoluteValues(NamedTuple):
    """sum(weight * |x - center| + ridge * (x - center)**2 / 2) for lb <= x <= ub."""

    weight: Array
    ridge: Array
    center: Array
    lb: Array
    ub: Array

    def nearest_subgradient(self, x: Array, wanted: Array) -> Array:
        offset = x - self.center
        slope, play = (
            self.weight * np.sign(offset) + self.ridge * offset,
            self.weight * (offset == 0),
        )
        least = np.where(x <= self.lb, -np.inf, slope - play)
        return clip(wanted, least, np.where(x >= self.ub, np.inf, slope + play))


def absolute_values_of(op: Operator, x: Array) -> AbsoluteValues | None:
    """`op` as kinks, or None if it has no such form.

    MCP and SCAD give their tangent at x: a convex bound from above with the same subgradients.
    """
    n = x.size
    kinks = AbsoluteValues(
        np.zeros(n), np.zeros(n), np.zeros(n), np.full(n, -np.inf), np.full(n, np.inf)
    )
    if isinstance(op, L1):
        kinks.weight[:] = op.weight
    elif isinstance(op, FoldedConcave):
        fall = np.maximum(np.abs(x) - op._knee, 0.0) / op._continuous_below
        kinks.weight[:] = np.maximum(op.weight - fall, 0.0)
    elif isinstance(op, ElasticNet):
        kinks.weight[:], kinks.ridge[:] = op.l1, op.l2
    elif isinstance(op, Box):
        kinks.lb[:], kinks.ub[:] = op.lb, op.ub
    elif isinstance(op, Shifted):
        inner = absolute_values_of(op._inner, x - op.center)
        if inner is None:
            return None
        return AbsoluteValues(*inner[:2], *(place + op.center for place in inner[2:]))
    elif isinstance(op, Blocks):
        for where, part in op._parts:
            inner = absolute_values_of(part, x[where])
            if inner is None:
                return None
            for whole, piece in zip(kinks, inner, strict=True):
                whole[where] = piece
    else:
        pieces = op._pieces(n)
        return pieces and _one_kink_each(pieces, x, kinks)
    return kinks


def _one_kink_each(pieces: Pieces, x: Array, zero: AbsoluteValues) -> AbsoluteValues | None:
    """Add `pieces` into `zero`, unless some entry is not even about one center."""
    if any(np.any(low != -high) for _, low, high in pieces.kinks) or not _bends_down(pieces):
        return None
    layers = [(center, high, high, 0.0) for center, _, high in pieces.kinks]
    for center, weight, reach in pieces.squares:
        ends = np.isfinite(reach)
        slope = ends * weight * np.minimum(np.abs(x - center), reach)
        layers.append((center, weight, slope, ~ends * weight))
    taken = np.zeros(len(x), dtype=bool)
    for center, weight, slope, ridge in layers:
        if np.any((weight != 0) & taken & (center != zero.center)):
            return None
        np.copyto(zero.center, center, where=weight != 0)
        taken |= weight != 0
        zero.weight[:] += slope
        zero.ridge[:] += ridge
    return zero._replace(
        weight=np.maximum(zero.weight, 0.0),
        lb=np.full(len(x), pieces.lb),
        ub=np.full(len(x), pieces.ub),
    )


def _bends_down(pieces: Pieces) -> bool:
    """Whether the squares that end add up to a concave function, as in MCP and not in Huber."""
    ending = [(weight * np.isfinite(reach), reach) for _, weight, reach in pieces.squares]
    curvatures = [sum(weight * (reach >= end) for weight, reach in ending) for _, end in ending]
    return not any(np.any(curvature > 0) for curvature in curvatures)


class Kinked(Operator):
    """The operator of `AbsoluteValues`."""

    _separable = True
    _convex = True

    def __init__(self, kinks: AbsoluteValues) -> None:
        self.kinks = kinks

    def __call__(self, x: Any) -> float:
        weight, ridge, center, lb, ub = self.kinks
        size = np.abs(x - center)
        inside = ((x >= lb) & (x <= ub)).all()
        return float(size.dot(weight + ridge * size / 2)) if inside else np.inf

    def _pieces(self, n: int) -> Pieces:
        weight, ridge, center, lb, ub = self.kinks
        return Pieces((Kink(center, -weight, weight),), (Square(center, ridge),), lb, ub)

    def prox(self, v: Any, step: Any) -> Array:
        return self._linearize(v, step)[0]

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Diagonal]:
        weight, ridge, center, lb, ub = self.kinks
        offset, shrink = soft_threshold(v - center, step * weight), 1 / (1 + step * ridge)
        point = center + shrink * offset
        free = moves(offset, weight) & strictly_inside(point, lb, ub)
        return clip(point, lb, ub), Diagonal(shrink * free)
