"""A g that only counts nonzero entries: `Cardinality` or `L0`, perhaps on some of the variables."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import Array
from ippg.prox import L0, Blocks, Cardinality
from ippg.prox._base import Operator


class Counting(NamedTuple):
    counted: Array  # a mask; the other entries, such as an intercept, are free
    prices: Array  # per entry, what it costs to be nonzero
    most: int  # the limit on the nonzero counted entries

    def value(self, x: Array) -> float:
        nonzero = x != 0
        fits = np.count_nonzero(nonzero & self.counted) <= self.most
        return float(self.prices.dot(nonzero)) if fits else np.inf

    def holds_zeros(self, x: Array) -> bool:
        """Whether g keeps every counted zero of x in place, whatever the slope of f."""
        return bool(self.prices.any() or np.count_nonzero(x[self.counted]) == self.most)


def counting_of(term: Operator | None, n: int) -> Counting | None:
    """None if g does anything else."""
    parts = term._parts if isinstance(term, Blocks) else ((slice(None), term),)
    counted, prices = np.zeros(n, dtype=bool), np.zeros(n)
    if all(isinstance(part, L0) for _, part in parts):
        for where, part in parts:
            assert isinstance(part, L0)
            prices[where] = part.weight
        return Counting(prices > 0, prices, n) if prices.any() else None
    where, part = parts[0]
    if len(parts) > 1 or not isinstance(part, Cardinality):
        return None
    counted[where] = True
    return Counting(counted, prices, part.k) if 0 < part.k < counted.sum() else None
