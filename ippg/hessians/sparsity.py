"""Find which entries of a Hessian are nonzero, from about 3 sqrt(n) differences of the gradient.

The variables are sorted into classes in three ways, and each class is moved at once. Entry (i, j)
can be nonzero only if entry i of the gradient reacts to all three classes of variable j.
"""

from __future__ import annotations

from collections.abc import Callable
from math import isqrt

import numpy as np
from scipy import sparse

from ippg.arrays import Array
from ippg.kkt.pattern import distinct
from ippg.problem.differences.colouring import colour_columns

#: Marks the entries of the gradient that change when the marked variables move.
Reaction = Callable[[Array], Array]

#: A function, or a row of a Hessian, with more variables than this needs too many probes.
LONGEST = 40
#: With fewer classes, rows of ordinary length would react to nearly all.
_FEWEST_CLASSES = 30
#: The search ends at once if this share of the gradient reacts to its first probes.
_DENSE = 0.75


def band(n: int, width: int) -> tuple[Array, Array]:
    """The rows and columns of the entries on the diagonal, and on so many above it."""
    rows = [np.arange(n - offset) for offset in range(min(width + 1, n))]
    return np.concatenate(rows), np.concatenate([part + k for k, part in enumerate(rows)])


def detected_entries(reaction: Reaction, n: int) -> tuple[Array, Array] | None:
    """Rows and columns that include those of all nonzeros; None if they are far too many."""
    count, variables = max(isqrt(n - 1) + 1, _FEWEST_CLASSES), np.arange(n)
    if n <= 3 * count:
        found = [reaction(variables == j) for j in variables[[0, n // 2, -1]]]
        if n > LONGEST and np.median(np.count_nonzero(found, axis=1)) > LONGEST // 2:
            return None
        rows, columns = np.array([reaction(variables == j) for j in variables]).nonzero()
        return rows, columns
    shuffled = np.random.default_rng(0).permutation(n) % count
    first = reaction(shuffled == 0)
    if np.count_nonzero(first) > _DENSE * n:
        return None
    by_chance = np.array([first, *(reaction(shuffled == k) for k in range(1, count))])
    # A variable that meets many others, such as a final time, is found from their rows.
    is_hub = by_chance.sum(axis=0) > min(count // 2, LONGEST)
    if np.count_nonzero(is_hub) > LONGEST:
        return None
    by_rest = np.array([reaction(variables % count == k) for k in range(count)])
    by_run = np.array([reaction(variables // count == k) for k in range(-(-n // count))])
    runs, rows = (by_run & ~is_hub).nonzero()
    pairs, rests = by_rest.T[rows].nonzero()
    rows, columns = rows[pairs], runs[pairs] * count + rests
    kept = (columns < n) & by_chance[shuffled[np.minimum(columns, n - 1)], rows]
    hubs = is_hub.nonzero()[0]
    return (
        np.concatenate((rows[kept], np.repeat(hubs, hubs.size))),
        np.concatenate((columns[kept], np.tile(hubs, hubs.size))),
    )


class ColouredHessian:
    """A symmetric pattern, and groups of variables such that one probe per group measures it."""

    def __init__(self, rows: Array, columns: Array, n: int) -> None:
        rows, columns = rows.astype(np.intp), columns.astype(np.intp)
        keys = np.concatenate(
            (rows * n + columns, columns * n + rows, np.arange(n, dtype=np.intp) * (n + 1))
        )
        self.rows, self.columns = np.divmod(distinct(keys), n)
        #: For each entry, the place of its mirror image.
        self.mirror = np.argsort(self.columns, kind="stable")
        # A hub has a colour of its own, and its row is read from its column.
        is_hub = np.bincount(self.rows) > LONGEST // 2
        shared = ~(is_hub[self.rows] | is_hub[self.columns])
        self.colours = np.zeros(n, int)
        if self.rows.size > n:
            places = self.rows[shared], self.columns[shared]
            graph = sparse.csc_array((np.ones(places[0].size), places), shape=(n, n))
            self.colours = colour_columns(graph)
            self.colours[is_hub] = self.colours.max() + 1 + np.arange(np.count_nonzero(is_hub))
        self.count = int(self.colours.max()) + 1
        swapped = is_hub[self.rows] & ~is_hub[self.columns]
        self._moved = np.where(swapped, self.rows, self.columns)
        self._cells = self.colours[self._moved] * n + np.where(swapped, self.columns, self.rows)

    def values(self, changes: Array, moves: Array) -> Array:
        """The entries, from the change of the gradient under the move of each colour."""
        values = changes.take(self._cells) / moves.take(self._moved)
        values = (values + values.take(self.mirror)) / 2
        return np.where(np.isfinite(values), values, 0.0)  # a fixed variable does not move
