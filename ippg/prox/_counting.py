"""Terms that depend on which entries are nonzero, and their sum with a separable term."""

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
from ippg.prox._shifted import Shifted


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
    """Each entry is off, at its `center`, or else it costs its price and lies within its limits."""

    counted: Array  # a mask of the entries that count towards `most`
    most: int  # how many of them may be on
    prices: Array
    lb: Array
    ub: Array
    center: Array  # 0 unless the term is shifted

    @staticmethod
    def nothing(n: int) -> Count:
        prices, center = np.zeros((2, n))
        return Count(np.zeros(n, bool), n, prices, np.full(n, -np.inf), np.full(n, np.inf), center)

    @property
    def switched(self) -> Array:
        """A mask of the entries for which off is a choice. The others just keep their limits."""
        return self.counted | (self.prices > 0) | (self.lb > self.center) | (self.ub < self.center)

    def value(self, x: Array) -> float:
        on = x != self.center
        outside = on & ~((self.lb <= x) & (x <= self.ub))
        fits = np.count_nonzero(on & self.counted) <= self.most and not outside.any()
        return float(self.prices.dot(on)) if fits else np.inf

    def on(self, where: Array) -> Count:
        return Count(self.counted[where], self.most, *(array[where] for array in self[2:]))

    def including(self, op: Operator, where: Array) -> Count | None:
        """With `op` on the entries `where`; None if that is no count, or does not fit this one."""
        other = _count_of(op, len(where))
        if other is None:
            return None
        both_limit = other.counted.any() and self.counted.any()
        if both_limit and not np.array_equal(
            np.sort(where[other.counted]), np.flatnonzero(self.counted)
        ):
            return None
        limited = (self.lb > -np.inf) | (self.ub < np.inf)
        if np.any((self.switched | limited)[where] & (self.center[where] != other.center)):
            return None
        counted, prices, lb, ub, center = (array.copy() for array in (self.counted, *self[2:]))
        counted[where] |= other.counted
        prices[where] += other.prices
        lb[where], ub[where] = np.maximum(lb[where], other.lb), np.minimum(ub[where], other.ub)
        center[where] = other.center
        most = min(self.most, other.most) if other.counted.any() else self.most
        return Count(counted, most, prices, lb, ub, center)


def _count_of(op: Operator, n: int) -> Count | None:
    if isinstance(op, Counted):
        return op.count
    if isinstance(op, Shifted):
        inner = _count_of(op._inner, n)
        return inner and inner._replace(
            lb=inner.lb + op.center, ub=inner.ub + op.center, center=inner.center + op.center
        )
    if not isinstance(op, L0 | Cardinality | SemiContinuous):
        return None
    count = Count.nothing(n)
    if isinstance(op, L0):
        count.prices[:] = op.weight
    elif isinstance(op, SemiContinuous):
        count.lb[:], count.ub[:] = op.lb, op.ub
    elif op.k < n:
        return count._replace(counted=np.ones(n, bool), most=op.k)
    return count


def _rest_of(op: Operator) -> Pieces:
    """What an operator that `_count_of` accepts has beside its count."""
    if isinstance(op, Shifted):
        return _rest_of(op._inner).shifted(op.center)
    return op.pieces if isinstance(op, Counted) else Pieces()


def counted(count: Count, pieces: Pieces) -> Counted | None:
    """The sum of the two, or None if no point has a finite value."""
    if pieces.is_empty:
        return None
    joint = Counted(count, pieces)
    forced = np.isinf(joint._when_off)
    fits = np.count_nonzero(forced & count.counted) <= count.most
    return joint if fits and not (forced & joint._always_off).any() else None


@dataclass(frozen=True, eq=False, repr=False)
class Counted(Builtin):
    """A count plus a separable term. Its prox keeps the entries that gain most."""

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
    def _when_on(self) -> Piecewise:
        return Piecewise(self.pieces.plus(Pieces(lb=self.count.lb, ub=self.count.ub)))

    @cached_property
    def _always_off(self) -> Array:
        return self._when_on.pieces.lb > self._when_on.pieces.ub

    @cached_property
    def _when_off(self) -> Array:
        return self.pieces.penalties(self.count.center)

    def _value(self, x: Array) -> float:
        return self.count.value(x) + float(self.pieces.penalties(x).sum())

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Diagonal]:
        count, forced = self.count, np.isinf(self._when_off)
        point, jacobian = self._when_on._linearize(v, step)
        saved = self._when_off - self.pieces.penalties(point) - count.prices
        move = point - count.center
        gains = np.where(self._always_off, -np.inf, move * (v - point + move / 2) / step + saved)
        kept = forced | ~(gains <= 0) | ((gains == 0) & (move == 0))
        contest = np.flatnonzero(kept & count.counted & ~forced)
        places = count.most - int(np.count_nonzero(forced & count.counted))
        kept[contest] = highest(gains[contest], places)
        return np.where(kept, point, count.center), Diagonal(jacobian.diagonal * kept)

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
    pieces = _rest_of(op)
    return more, None if pieces.is_zero else Piecewise(pieces)
