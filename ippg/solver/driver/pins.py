"""Which entries of x the terms hold at a kink or a limit, and which they hold equal."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ippg.arrays import Array, Matrix, largest
from ippg.term import Term

#: A subgradient pushes a point this far, relatively, to show which entries the prox holds.
_PUSH = 1e-3
#: An entry is held if it stays under a shake of this share of the push.
_SHAKE = 1e-6
#: An entry this near a kink, relatively, is on it but for the errors of the solve.
_DUST = 4e-9


class SimpleRows(NamedTuple):
    """Rows of a map that are factor * x[first], or factor * (x[first] - sign * x[second])."""

    rows: Array
    factor: Array
    first: Array
    second: Array
    sign: Array  # 0 for a row of one entry


def simple_rows(matrix: Matrix) -> SimpleRows | None:
    counts = (matrix != 0).sum(axis=1)
    rows = np.flatnonzero((counts == 1) | (counts == 2))
    if not rows.size:
        return None
    short = sparse.csr_array(matrix[rows])
    short.eliminate_zeros()
    one, other = short.indptr[:-1], short.indptr[1:] - 1
    factor = short.data[one]
    sign = np.where(one == other, 0.0, -short.data[other] / factor)
    simple = (one == other) | (np.abs(sign) == 1)
    found = rows, factor, short.indices[one], short.indices[other], sign
    return SimpleRows(*(column[simple] for column in found)) if simple.any() else None


def held_entries(term: Term, u: Array, subgradient: Array) -> Array:
    """A mask of the entries that lie on a kink or a limit, for an output u of the prox."""
    stays, point = _shaken(term, u, subgradient, 1.0, _PUSH)
    return (u == 0) | (stays & (point == u))


def nearly_held(term: Term, u: Array, subgradient: Array) -> tuple[Array, Array]:
    """A mask of the entries within dust of a kink, and where that is.

    Half a subgradient is well inside the set of those at the kink, even if it is on the edge.
    """
    return _shaken(term, u, subgradient, 0.5, _DUST)


def _shaken(
    term: Term, u: Array, subgradient: Array, share: float, reach: float
) -> tuple[Array, Array]:
    size, slope = reach * largest(np.abs(u)), largest(np.abs(subgradient))
    if not (size > 0 and slope > 0):
        return np.zeros(len(u), bool), u
    step = min(size / slope, term.max_step / 2)
    pushed = u + share * step * subgradient
    shake = _SHAKE * step * slope * (2 + np.cos(np.arange(len(u)) ** 2)) + np.spacing(np.abs(u))
    point = term.prox(pushed + shake, step)
    return point == term.prox(pushed - shake, step), point


class Pins:
    """A face of x. Entries that are tied form a class, which is pinned to a value or is free.

    Each entry appears twice, as itself and as its negative, so that a tie may have either sign.
    """

    def __init__(self, n: int) -> None:
        self.values = np.full(n, np.nan)
        self._ties: list[tuple[Array, Array]] = []
        self._classes = np.arange(2 * n)

    def pin(self, entries: Array, values: Array) -> bool:
        """Whether one is new. A zero is never given up, since counts depend on it."""
        before = self.values[entries]
        self.values[entries] = np.where(before == 0, 0.0, values)
        return bool(np.isnan(before).any())

    def tie(self, first: Array, second: Array, sign: Array) -> None:
        """x[first] = sign * x[second]."""
        n = len(self.values)
        if not first.size:
            return
        self._ties += [(first, second + n * (sign < 0)), (first + n, second + n * (sign > 0))]
        one, other = map(np.concatenate, zip(*self._ties, strict=True))
        graph = sparse.csr_matrix((np.ones(len(one)), (one, other)), shape=(2 * n, 2 * n))
        self._classes = connected_components(graph, directed=False)[1]

    def tie_equal(self, entries: Array, u: Array) -> None:
        """Tie the entries at which u has one size, as the prox of a variation leaves them."""
        order = np.argsort(np.abs(u))
        one, other = order[:-1], order[1:]
        equal = (np.abs(u[one]) == np.abs(u[other])) & (u[one] != 0)
        one, other = one[equal], other[equal]
        self.tie(entries[one], entries[other], np.sign(u[one]) * np.sign(u[other]))

    def nearest(self, x: Array) -> Array:
        """The nearest point of the face."""
        classes, n = self._classes, len(x)
        both = np.concatenate([x, -x])
        # Measured from one member, the mean of a class of equal entries is exact.
        member = np.zeros(2 * n)
        member[classes] = both
        offsets = np.bincount(classes, both - member[classes], 2 * n)
        means = member + offsets / np.maximum(np.bincount(classes, minlength=2 * n), 1)
        pinned = self._pinned_values()
        means = np.where(np.isnan(pinned), means, pinned)
        return np.where(
            np.isnan(self.values), (means[classes[:n]] - means[classes[n:]]) / 2, self.values
        )

    def directions(self) -> Matrix:
        """A column for each free class, which moves its entries together."""
        n = len(self.values)
        own, negated = self._classes[:n], self._classes[n:]
        free = np.flatnonzero(np.isnan(self._pinned_values()[own]) & (own != negated))
        classes, columns = np.unique(np.minimum(own, negated)[free], return_inverse=True)
        signs = np.where(own < negated, 1.0, -1.0)[free]
        return sparse.csr_array((signs, (free, columns)), shape=(n, len(classes)))

    def _pinned_values(self) -> Array:
        """By class; NaN for a free one."""
        values, pinned = (
            np.concatenate([self.values, -self.values]),
            np.full(len(self._classes), np.nan),
        )
        known = ~np.isnan(values)
        pinned[self._classes[known]] = values[known]
        return pinned
