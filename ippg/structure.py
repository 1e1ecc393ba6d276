"""A convex term as kinks, norms and cones: what the interior method needs to know of it.

For a term h on a vector u, let w = (u, t, matrix @ (u, t)), where t holds `extra` new variables.
Then h(u) is, up to a constant, the least over t of the sum of all kinks, norms and cones on w.
Any number of them may act on one entry of w.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, Matrix

_NO_INDICES, _NO_VALUES = np.zeros(0, np.intp), np.zeros(0)


class Kinks(NamedTuple):
    """Each adds the greatest z * (w[entry] - center) - softness * z**2 / 2 for low <= z <= high.

    So `low` and `high` are its slopes far to the left and far to the right:

        weight * abs(w)     -weight   weight
        w <= center         0         inf
        w >= center         -inf      0
        w == center         -inf      inf
        slope * w           slope     slope
        weight * w**2 / 2   -inf      inf       softness = 1 / weight
        Huber's loss        -delta    delta     softness = 1
    """

    entries: Array = _NO_INDICES
    center: Array = _NO_VALUES
    low: Array = _NO_VALUES
    high: Array = _NO_VALUES
    softness: Array = _NO_VALUES


class Norms(NamedTuple):
    """Group i adds weight[i] times the Euclidean norm of its part of w[entries] - center."""

    entries: Array = _NO_INDICES  # group after group
    center: Array = _NO_VALUES
    sizes: Array = _NO_INDICES
    weight: Array = _NO_VALUES  # positive, one per group


class Cones(NamedTuple):
    """In each group of w[entries] - center, the first entry bounds the norm of the others."""

    entries: Array = _NO_INDICES  # group after group
    center: Array = _NO_VALUES
    sizes: Array = _NO_INDICES


class Structure(NamedTuple):
    kinks: Kinks = Kinks()
    norms: Norms = Norms()
    cones: Cones = Cones()
    extra: int = 0
    matrix: Matrix | None = None  # a csr_array; a row of zeros gives a constant, as a ball needs
