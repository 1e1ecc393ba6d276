"""An operator plus a separable convex term, where their joint prox has a closed form."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ippg.arrays import Array, Step
from ippg.jacobians import Diagonal, Jacobian, rank_one
from ippg.prox import _structures
from ippg.prox._base import Operator
from ippg.prox._combination import Combination
from ippg.prox._euclidean import Ball, L2Norm, is_cone
from ippg.prox._groups import GroupL2
from ippg.prox._ordered import SortedL1
from ippg.prox._pieces import Pieces, Square
from ippg.prox._piecewise import Piecewise
from ippg.prox._polyhedral import REACH_TOL, L1Ball, LInfNorm, Simplex
from ippg.prox._rowwise import RowWise
from ippg.prox._variation import TotalVariation
from ippg.structure import Structure


def joint(op: Operator, pieces: Pieces, n: int) -> Operator | None:
    """`op` plus `pieces` on n entries as one operator, if that has an exact prox."""
    if pieces.is_empty or not pieces.is_convex:
        return None
    if not (pieces.kinks or pieces.squares):
        return op._within(np.full(n, pieces.lb), np.full(n, pieces.ub))
    if isinstance(op, Simplex):
        inside = pieces.plus(Pieces(lb=0.0))
        least, most = np.full(n, inside.lb).sum(), np.full(n, inside.ub).sum()
        slack = REACH_TOL * op.total
        reached = not inside.is_empty and least - slack <= op.total <= most + slack
        return OnSimplex(op, Piecewise(inside)) if reached else None
    if isinstance(_of_one_row(op), TotalVariation) and pieces.is_uniform:
        return RunsFirst(op, Piecewise(pieces))
    if pieces.squares:
        if not all(_is_ridge(square, op) for square in pieces.squares):
            return None
        rest = joint(op, pieces._replace(squares=()), n)
        return None if rest is None else Ridged(rest, Piecewise(Pieces(squares=pieces.squares)))
    if _keeps_signs(op, pieces, n):
        return ThresholdFirst(op, Piecewise(pieces))
    return None


def _of_one_row(op: Operator) -> Operator:
    return op.op if isinstance(op, RowWise) else op


def _is_ridge(square: Square, op: Operator) -> bool:
    even = op._separable or np.ptp(square.weight) == 0
    return bool(even) and not square.ends


def _keeps_signs(op: Operator, pieces: Pieces, n: int) -> bool:
    """Whether the subgradients of `pieces` at a point still hold after the prox of `op`.

    That makes the prox of the sum one prox after the other: Y. Yu, "On decomposing the proximal
    map", 2013. It needs kinks and limits at 0 alone, and a prox that moves entries towards 0.
    """
    at_zero = all(np.all((center == 0) | (low == high)) for center, low, high in pieces.kinks)
    shrinks = isinstance(_of_one_row(op), GroupL2 | L2Norm | Ball | LInfNorm | L1Ball | SortedL1)
    return shrinks and at_zero and is_cone(np.full(n, pieces.lb), np.full(n, pieces.ub))


@dataclass(frozen=True, eq=False, repr=False)
class Joint(Combination):
    """`op` plus `separable`. A subclass gives their joint prox."""

    op: Operator
    separable: Piecewise

    @property
    def _children(self) -> Sequence[Operator]:
        return self.op, self.separable

    def _with_children(self, children: Sequence[Operator]) -> Operator:
        return self._with_fields(op=children[0], separable=children[1])

    @property
    def _takes_step_arrays(self) -> bool:
        return self.op._takes_step_arrays

    @property
    def _jumps(self) -> bool:
        return self.op._jumps

    def _even_steps(self, steps: Array) -> Step:
        return self.op._even_steps(steps)

    def _value(self, x: Array) -> float | None:
        value = self.op._value(x)
        return None if value is None else value + self.separable._value(x)

    def _evaluate(self, v: Array, step: Step) -> tuple[Array, float | None]:
        point = self._prox(v, step)
        return point, self.separable._value(point) if self.op._is_set else self._value(point)

    def _join_box(self, lb: Array, ub: Array) -> Operator | None:
        return joint(self.op, self.separable.pieces.plus(Pieces(lb=lb, ub=ub)), len(lb))

    def _structure(self, n: int) -> Structure | None:
        return _structures.added(n, [(np.arange(n), op._structure(n)) for op in self._children])


class ThresholdFirst(Joint):
    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        thresholded, kept = self.separable._linearize(v, step)
        point, jacobian = self.op._linearize(thresholded, step)
        return point, jacobian.scaled(kept.diagonal)


class RunsFirst(Joint):
    """One function of every entry keeps their order, and so the subgradients of the variation."""

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        flattened, jacobian = self.op._linearize(v, step)
        point, slopes = self.separable._linearize(flattened, step)
        return point, jacobian.scaled(slopes.diagonal)


class Ridged(Joint):
    """Squares merge with the one in the definition of the prox, whatever `op` is."""

    def _inner_argument(self, v: Array, step: Step) -> tuple[Array, Step, Step]:
        squares = self.separable.pieces.squares
        weight = sum(square.weight for square in squares)
        shrink = 1 / (1 + step * (weight if self.op._separable else np.ravel(weight)[0]))
        pull = sum(square.weight * square.center for square in squares)
        return (v + step * pull) * shrink, step * shrink, shrink

    def _prox(self, v: Array, step: Step) -> Array:
        return self.op._prox(*self._inner_argument(v, step)[:2])

    def _evaluate(self, v: Array, step: Step) -> tuple[Array, float | None]:
        point, value = self.op._evaluate(*self._inner_argument(v, step)[:2])
        return point, None if value is None else value + self.separable._value(point)

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        argument, inner_step, shrink = self._inner_argument(v, step)
        point, jacobian = self.op._linearize(argument, inner_step)
        return point, jacobian.scaled(shrink)

    def _join_box(self, lb: Array, ub: Array) -> Operator | None:
        inner = self.op._within(lb, ub)
        return None if inner is None else Ridged(inner, self.separable)


class OnSimplex(Joint):
    """The separable prox of v - shift, with the shift that gives the sum. It keeps x >= 0."""

    op: Simplex

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        total, separable = self.op.total, self.separable
        v = v - v.max()  # which changes only the shift, and keeps the digits of the sum
        # The sum falls as the shift grows, and is linear between the knots.
        knots = np.sort(np.concatenate([v - z for z in self._corners(len(v), step)]))

        def falls_short(shift: float) -> bool:
            return bool(separable._prox(v - shift, step).sum() < total)

        after = bisect_left(knots, True, 1, len(knots) - 1, key=falls_short)  # type: ignore[call-overload]
        more, less = (separable._prox(v - knots[i], step) for i in (after - 1, after))
        held, slopes = separable._linearize(v - knots[after - 1 : after + 1].mean(), step)
        excess, shortfall = max(more.sum() - total, 0.0), max(total - less.sum(), 0.0)
        if excess == 0 or shortfall == 0:
            point = more if excess == 0 else less
        else:
            point = less + shortfall / (shortfall + excess) * (more - less)
        free = slopes.diagonal
        if np.count_nonzero(free) <= 1:
            return self._on_kinks(point, held, free), Diagonal(np.zeros(len(v)))
        return self._on_kinks(point, held, free), rank_one(free, free, -1 / free.sum())

    def _corners(self, n: int, step: float) -> Iterator[Array]:
        """The arguments at which the separable prox enters or leaves a straight stretch."""
        pieces = self.separable.pieces
        ceiling = np.minimum(np.full(n, pieces.ub), 2 * self.op.total)
        for start, end, _, intercept, curvature in self.separable.intervals:
            for corner in (start, end):
                x = np.minimum(np.maximum(corner, pieces.lb), ceiling)
                yield x + step * (intercept + curvature * x)

    def _on_kinks(self, point: Array, held: Array, free: Array) -> Array:
        """At a knot, rounding may leave an entry just off the kink that holds it in between."""
        exact = np.where(free == 0, held, point)
        return exact if abs(exact.sum() - self.op.total) <= REACH_TOL * self.op.total else point
