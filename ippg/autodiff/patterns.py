"""Where a matrix that is known by its products has nonzeros.

A seed of NaN reaches every entry that depends on it, even through a factor that is zero at this
point. So a product with such a seed shows the structure, and not just the values.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse

from ippg.arrays import Array, Matrix
from ippg.problem.differences.colouring import colour_columns

#: Takes seeds (k, n) or (k, m), and gives a row for each.
Products: TypeAlias = Callable[[Array], Array]

#: Each round splits every block of rows into this many. Products come in batches of this size too.
_BRANCHES = 8
#: A column with entries in more blocks than this is taken to be full.
_FULL = 50
#: With more full columns or more colours than this, a matrix is cheaper to treat as dense.
_MOST_PRODUCTS = 200


def typical_row_count(products: Products, m: int) -> float:
    """The median number of nonzeros in a few of the m rows."""
    seeds = np.zeros((_BRANCHES, m))
    seeds[np.arange(_BRANCHES), np.random.default_rng(0).integers(m, size=_BRANCHES)] = np.nan
    return float(np.median(np.isnan(products(seeds)).sum(axis=1)))


def probe_pattern(products: Products, shape: tuple[int, int]) -> Matrix | None:
    """The pattern near the present point, from a few hundred products; None if it is dense.

    The pattern of blocks of rows is refined until each block is one row. Blocks that share no
    column are probed together.
    """
    m, n = shape
    size = _BRANCHES ** int(np.ceil(np.log(max(m, 2)) / np.log(_BRANCHES) + 1e-9))
    blocks, columns, full = np.zeros(n, int), np.arange(n), np.zeros(n, bool)
    while size > 1 and columns.size:
        colours = colour_columns(_pattern(columns, blocks, (n, -(-m // size))).tocsc())
        if colours.max() > _MOST_PRODUCTS:
            return None
        size //= _BRANCHES
        parent, child = np.divmod(np.arange(m) // size, _BRANCHES)
        reached = np.zeros((_BRANCHES, columns.size), bool)
        for colour in np.unique(colours[blocks]):
            seeded = (colours[parent] == colour) & (child == np.arange(_BRANCHES)[:, None])
            own = colours[blocks] == colour
            reached[:, own] = np.isnan(products(np.where(seeded, np.nan, 0.0)))[:, columns[own]]
        children, entries = reached.nonzero()
        blocks, columns = _BRANCHES * blocks[entries] + children, columns[entries]
        full |= np.bincount(columns, minlength=n) > _FULL
        if np.count_nonzero(full) > _MOST_PRODUCTS:
            return None
        kept = ~full[columns] & (blocks * size < m)
        blocks, columns = blocks[kept], columns[kept]
    rows = np.append(blocks, np.repeat(np.arange(m), np.count_nonzero(full)))
    return _pattern(rows, np.append(columns, np.tile(full.nonzero()[0], m)), shape)


def _pattern(rows: Array, columns: Array, shape: tuple[int, int]) -> Matrix:
    return sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), shape=shape)
