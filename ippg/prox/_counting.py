"""The part of a term that depends on which entries are nonzero."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import Array
from ippg.prox._base import Operator
from ippg.prox._blocks import Blocks
from ippg.prox._cardinality import Cardinality
from ippg.prox._nonconvex import L0


class Count(NamedTuple):
    """Each entry is 0, or else it costs its price and lies between `lb` and `ub`."""

    counted: Array  # a mask of the entries that count towards `most`
    most: int  # how many of them may be nonzero
    prices: Array
    lb: Array
    ub: Array

    @property
    def switched(self) -> Array:
        """A mask of the entries for which zero is a choice. The others are free of the count."""
        return self.counted | (self.prices > 0) | (self.lb > 0) | (self.ub < 0)

    def value(self, x: Array) -> float:
        nonzero = x != 0
        outside = nonzero & ((x < self.lb) | (x > self.ub))
        fits = np.count_nonzero(nonzero & self.counted) <= self.most and not outside.any()
        return float(self.prices.dot(nonzero)) if fits else np.inf


def split_count(op: Operator, n: int) -> tuple[Count | None, Operator | None]:
    """`op` as a count plus the rest. Of several limits on the nonzeros, the first is taken."""
    everywhere = np.full(n, np.inf)
    count = Count(np.zeros(n, bool), n, np.zeros(n), -everywhere, everywhere)
    count, rest = _gather(op, np.arange(n), count)
    return (count, rest) if count.switched.any() else (None, op)


def _gather(op: Operator, where: Array, count: Count) -> tuple[Count, Operator | None]:
    """Move what `op` counts on the entries `where` into `count`, whose arrays change."""
    if isinstance(op, L0):
        count.prices[where] += op.weight
        return count, None
    if isinstance(op, Cardinality) and op.k >= len(where):
        return count, None
    if isinstance(op, Cardinality) and op.k and not count.counted.any():
        count.counted[where] = True
        return count._replace(most=op.k), None
    if isinstance(op, Blocks):
        parts = []
        for at, part in op._parts:
            count, rest = _gather(part, where[at], count)
            parts += [] if rest is None else [(at, rest)]
        return count, Blocks(parts) if parts else None
    return count, op
