"""Build the structure of a combination from those of its parts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from ippg.arrays import Array, Matrix
from ippg.prox._parameters import PerEntry
from ippg.structure import Cones, Kinks, Norms, Structure

Table = TypeVar("Table", Kinks, Norms, Cones)


def kinks(
    entries: Any, center: PerEntry, low: PerEntry, high: PerEntry, softness: PerEntry = 0.0
) -> Kinks:
    """Kinks from values for all entries or for each. Those that add nothing are left out."""
    entries, *columns = np.broadcast_arrays(np.atleast_1d(entries), center, low, high, softness)
    kept = np.isfinite(columns[0]) & ((columns[1] != 0) | (columns[2] != 0))
    return Kinks(entries[kept], *(column[kept].astype(float) for column in columns))


def at_least(entries: Any, limit: PerEntry) -> Kinks:
    return kinks(entries, limit, -np.inf, 0.0)


def at_most(entries: Any, limit: PerEntry) -> Kinks:
    return kinks(entries, limit, 0.0, np.inf)


def equal_to(entries: Any, value: PerEntry) -> Kinks:
    return kinks(entries, value, -np.inf, np.inf)


def linear(entries: Any, slope: PerEntry) -> Kinks:
    return kinks(entries, 0.0, slope, slope)


def joined(first: Table, *others: Table) -> Table:
    return type(first)(*map(np.concatenate, zip(first, *others, strict=True)))


def rows_of(entries: Sequence[tuple[Any, Any, Any]], shape: tuple[int, int]) -> Matrix:
    """A sparse matrix from triples (rows, columns, values), each of which is broadcast."""
    triples = [[part.ravel() for part in np.broadcast_arrays(*triple)] for triple in entries]
    rows, columns, values = map(np.concatenate, zip(*triples, strict=True))
    return sparse.csr_array((values.astype(float), (rows, columns)), shape=shape)


def shifted(structure: Structure | None, center: PerEntry, n: int) -> Structure | None:
    """The structure of h(u - center), from that of h."""
    if structure is None:
        return None
    moves = np.concatenate([np.broadcast_to(center, n), np.zeros(structure.extra)])
    if structure.matrix is not None:
        moves = np.concatenate([moves, structure.matrix @ moves])

    def move(table: Table) -> Table:
        return table._replace(center=table.center + moves[table.entries])

    return structure._replace(
        kinks=move(structure.kinks), norms=move(structure.norms), cones=move(structure.cones)
    )


def added(n: int, parts: Sequence[tuple[Array, Structure | None]]) -> Structure | None:
    """The structure of a sum on n entries, each of whose terms acts on the entries given with it.

    Where these are a 2-d array, the term acts on each of its rows.
    """
    known = [(np.atleast_2d(where), part) for where, part in parts if part is not None]
    if len(known) < len(parts):
        return None
    extra = sum(len(where) * part.extra for where, part in known)
    next_extra, next_row = n, n + extra
    tables: list[tuple[Any, ...]] = [Structure()[:3]]
    triples = []
    for where, part in known:
        copies, rows = len(where), 0 if part.matrix is None else part.matrix.shape[0]
        own_extras = next_extra + np.arange(copies * part.extra).reshape(copies, part.extra)
        own_rows = next_row + np.arange(copies * rows).reshape(copies, rows)
        next_extra, next_row = next_extra + own_extras.size, next_row + own_rows.size
        places = np.hstack([where, own_extras, own_rows])
        tables.append(tuple(_placed(table, places) for table in part[:3]))
        if part.matrix is not None:
            own = part.matrix.tocoo()
            triples.append((own_rows[:, own.row] - n - extra, places[:, own.col], own.data))
    matrix = rows_of(triples, (next_row - n - extra, n + extra)) if triples else None
    all_kinks, norms, cones = (joined(*kind) for kind in zip(*tables, strict=True))
    return Structure(all_kinks, norms, cones, extra, matrix)


def _placed(table: Any, places: Array) -> Any:
    """A copy of the table for each row of `places`, which tells where its entries go."""
    others = (np.tile(column, len(places)) for column in table[1:])
    return type(table)(places[:, table.entries].ravel(), *others)
