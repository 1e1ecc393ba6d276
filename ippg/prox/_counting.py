"""Terms that depend on which entries are nonzero, and their sum with a separable convex term."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, Step, clip
from ippg.jacobians import Diagonal
from ippg.prox._base import Operator
from ippg.prox._blocks import Blocks
from ippg.prox._box import read_limits, strictly_inside
from ippg.prox._builtin import Builtin, Set
from ippg.prox._cardinality import Cardinality, highest
from ippg.prox._nonconvex import L0
from ippg.prox._parameters import PerEntry, check_length
from ippg.prox._pieces import Pieces
from ippg.prox._piecewise import Piecewise


@dataclass(frozen=True, eq=False, repr=False)
class SemiContinuous(Set):
    """The set in which each entry is 0, or lies between `lb` and `ub`.

    It is not convex, so the answer of a solve depends on its start. Its prox takes each entry to
    0 or into its interval, whichever is nearer; a tie goes to 0.

    Parameters
    ----------
    lb, ub : float, array_like of shape (n,), or None
        The limits of a nonzero entry, for all entries or for each. An infinite value or None
        means no limit.

    Examples
    --------
    A holding is either nothing, or from a tenth to a half:

    >>> from ippg.prox import SemiContinuous
    >>> lots = SemiContinuous(0.1, 0.5)
    >>> lots([0.0, 0.3]), lots([0.05, 0.3])
    (0.0, inf)
    >>> lots.prox([0.02, 0.08, 0.3, 0.7], step=1.0)
    array([0. , 0.1, 0.3, 0.5])
    """

    lb: PerEntry
    ub: PerEntry

    _separable = True

    def __post_init__(self) -> None:
        lb, ub = read_limits(self.lb, self.ub)
        self._store(lb=lb, ub=ub)

    def _check_size(self, n: int) -> None:
        check_length(self.lb, n, "lb", self)
        check_length(self.ub, n, "ub", self)

    def _contains(self, x: Array) -> bool:
        return bool(((x == 0) | ((self.lb <= x) & (x <= self.ub))).all())

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Diagonal]:
        clipped = clip(v, self.lb, self.ub)
        dropped = (clipped != v) & (np.sign(clipped) * (2 * v - clipped) <= 0)
        free = strictly_inside(v, self.lb, self.ub)
        return np.where(dropped, 0.0, clipped), Diagonal(free.astype(float))

    def _join_box(self, lb: Array, ub: Array) -> Operator | None:
        count = Count.nothing(len(lb)).including(self, np.arange(len(lb)))
        assert count is not None
        return counted(count, Pieces(lb=lb, ub=ub))


class Count(NamedTuple):
    """Each entry is 0, or else it costs its price and lies between `lb` and `ub`."""

    counted: Array  # a mask of the entries that count towards `most`
    most: int  # how many of them may be nonzero
    prices: Array
    lb: Array
    ub: Array

    @staticmethod
    def nothing(n: int) -> Count:
        return Count(np.zeros(n, bool), n, np.zeros(n), np.full(n, -np.inf), np.full(n, np.inf))

    @property
    def switched(self) -> Array:
        """A mask of the entries for which zero is a choice. The others just keep their limits."""
        return self.counted | (self.prices > 0) | (self.lb > 0) | (self.ub < 0)

    def value(self, x: Array) -> float:
        nonzero = x != 0
        outside = nonzero & ~((self.lb <= x) & (x <= self.ub))
        fits = np.count_nonzero(nonzero & self.counted) <= self.most and not outside.any()
        return float(self.prices.dot(nonzero)) if fits else np.inf

    def on(self, where: Array) -> Count:
        return Count(self.counted[where], self.most, *(array[where] for array in self[2:]))

    def including(self, op: Operator, where: Array) -> Count | None:
        """With `op` on the entries `where`; None if that is no count, or a second limit."""
        other = _count_of(op, len(where))
        if other is None or (other.counted.any() and self.counted.any()):
            return None
        counted, prices, lb, ub = (array.copy() for array in (self.counted, *self[2:]))
        counted[where] |= other.counted
        prices[where] += other.prices
        lb[where], ub[where] = np.maximum(lb[where], other.lb), np.minimum(ub[where], other.ub)
        return Count(counted, other.most if other.counted.any() else self.most, prices, lb, ub)


def _count_of(op: Operator, n: int) -> Count | None:
    if not isinstance(op, Counted | L0 | Cardinality | SemiContinuous):
        return None
    if isinstance(op, Counted):
        return op.count
    count = Count.nothing(n)
    if isinstance(op, L0):
        count.prices[:] = op.weight
    elif isinstance(op, SemiContinuous):
        count.lb[:], count.ub[:] = op.lb, op.ub
    elif op.k < n:
        return count._replace(counted=np.ones(n, bool), most=op.k)
    return count


def counted(count: Count, pieces: Pieces) -> Counted | None:
    """The sum of the two, or None if no point has a finite value."""
    if pieces.is_empty:
        return None
    joint = Counted(count, pieces)
    forced = np.isinf(joint._at_zero)
    fits = np.count_nonzero(forced & count.counted) <= count.most
    return joint if fits and not (forced & joint._only_zero).any() else None


@dataclass(frozen=True, eq=False, repr=False)
class Counted(Builtin):
    """A count plus a separable convex term. Its prox keeps the entries that gain most."""

    count: Count
    pieces: Pieces

    @property
    def _separable(self) -> bool:
        return not self.count.counted.any()

    @property
    def _is_set(self) -> bool:  # type: ignore[override]
        return not (self.pieces.kinks or self.pieces.squares or self.count.prices.any())

    @property
    def _finite(self) -> bool:
        limits = self.pieces.plus(Pieces(lb=self.count.lb, ub=self.count.ub))
        return self._separable and not limits.has_box

    @cached_property
    def _nonzero(self) -> Piecewise:
        return Piecewise(self.pieces.plus(Pieces(lb=self.count.lb, ub=self.count.ub)))

    @cached_property
    def _only_zero(self) -> Array:
        return self._nonzero.pieces.lb > self._nonzero.pieces.ub

    @cached_property
    def _at_zero(self) -> Array:
        return self.pieces.penalties(np.zeros(len(self.count.prices)))

    def _value(self, x: Array) -> float:
        return self.count.value(x) + float(self.pieces.penalties(x).sum())

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Diagonal]:
        count, forced = self.count, np.isinf(self._at_zero)
        point, jacobian = self._nonzero._linearize(v, step)
        saved = self._at_zero - self.pieces.penalties(point) - count.prices
        gains = np.where(self._only_zero, -np.inf, point * (v - point / 2) / step + saved)
        kept = forced | ~(gains <= 0) | ((gains == 0) & (point == 0))
        contest = np.flatnonzero(kept & count.counted & ~forced)
        places = count.most - int(np.count_nonzero(forced & count.counted))
        kept[contest] = highest(gains[contest], places)
        return np.where(kept, point, 0.0), Diagonal(jacobian.diagonal * kept)

    def _join_box(self, lb: Array, ub: Array) -> Operator | None:
        return counted(self.count, self.pieces.plus(Pieces(lb=lb, ub=ub)))


def split_count(op: Operator, n: int) -> tuple[Count | None, Operator | None]:
    """`op` as a count plus the rest. Of several limits on the nonzeros, the first is taken."""
    count, rest = _gather(op, np.arange(n), Count.nothing(n))
    return (count, rest) if count.switched.any() and count.most else (None, op)


def _gather(op: Operator, where: Array, count: Count) -> tuple[Count, Operator | None]:
    """`count` with what `op` counts on the entries `where`, and what is left of `op`."""
    if isinstance(op, Blocks):
        parts = []
        for at, part in op._parts:
            count, rest = _gather(part, where[at], count)
            parts += [] if rest is None else [(at, rest)]
        return count, Blocks(parts) if parts else None
    more = count.including(op, where)
    if more is None:
        return count, op
    has_rest = isinstance(op, Counted) and not op.pieces.is_zero
    return more, Piecewise(op.pieces) if has_rest else None  # type: ignore[attr-defined]
