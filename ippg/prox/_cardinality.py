"""A limit on the number of nonzero entries."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ippg.arrays import Array, Step, clip
from ippg.jacobians import Diagonal
from ippg.prox._base import Operator
from ippg.prox._box import Boxed, strictly_inside
from ippg.prox._builtin import Set
from ippg.prox._parameters import whole_number


def highest(scores: Array, k: int) -> Array:
    """A mask of the k highest scores. Ties go to the lower index, and a NaN is never hidden."""
    n = len(scores)
    if k == 0 or k >= n:
        return np.full(n, k > 0)
    cut = np.partition(scores, n - k)[n - k]
    chosen = ~(scores < cut)
    surplus = np.count_nonzero(chosen) - k
    if surplus:
        chosen[np.flatnonzero(scores == cut)[-surplus:]] = False
    return chosen


@dataclass(frozen=True, eq=False, repr=False)
class Cardinality(Set):
    """The set of x with at most `k` nonzero entries.

    It is not convex, so the answer of a solve depends on its start. The prox keeps the `k`
    entries of the largest size; a tie goes to the lower index.

    Parameters
    ----------
    k : int
        The most nonzero entries that are allowed.

    Examples
    --------
    >>> from ippg.prox import Cardinality
    >>> sparse = Cardinality(2)
    >>> sparse([1.0, 0.0, 2.0]), sparse([1.0, -3.0, 2.0])
    (0.0, inf)
    >>> sparse.prox([1.0, -3.0, 2.0], step=1.0)
    array([ 0., -3.,  2.])
    """

    k: int

    def __post_init__(self) -> None:
        self._store(k=whole_number(self.k, "k"))

    def _contains(self, x: Array) -> bool:
        return bool(np.count_nonzero(x) <= self.k and not np.isnan(x).any())

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Diagonal]:
        kept = highest(np.abs(v), self.k)
        return np.where(kept, v, 0.0), Diagonal(kept.astype(float))

    def _join_box(self, lb: Array, ub: Array) -> Operator | None:
        joint = CardinalityInBox(self, lb, ub)
        return joint if len(joint._forced) <= self.k else None


@dataclass(frozen=True, eq=False, repr=False)
class CardinalityInBox(Boxed):
    op: Cardinality
    _forced: Array = field(init=False)  # the entries whose interval excludes 0

    def __post_init__(self) -> None:
        self._store(_forced=np.flatnonzero((self.lb > 0) | (self.ub < 0)))

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Diagonal]:
        clipped = clip(v, self.lb, self.ub)
        # Keeping an entry brings the point nearer by v**2 - (v - clipped)**2.
        gains = clipped * (2 * v - clipped)
        gains[self._forced] = -1.0
        kept = highest(gains, self.op.k - len(self._forced))
        kept[self._forced] = True
        free = kept & strictly_inside(v, self.lb, self.ub)
        return np.where(kept, clipped, 0.0), Diagonal(free.astype(float))
