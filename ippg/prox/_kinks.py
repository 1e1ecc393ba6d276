"""Terms made of weighted absolute values and a box, laid out for an interior point method."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import Array
from ippg.prox._base import Operator
from ippg.prox._blocks import Blocks
from ippg.prox._box import Box
from ippg.prox._separable import L1, ElasticNet
from ippg.prox._shifted import Shifted


class Kinks(NamedTuple):
    """sum(weight * |x - center| + bend * (x - center)**2 / 2) for lb <= x <= ub."""

    weight: Array
    bend: Array
    center: Array
    lb: Array
    ub: Array


def kinks_of(op: Operator | None, n: int) -> Kinks | None:
    """None if `op` has no such form."""
    kinks = Kinks(np.zeros(n), np.zeros(n), np.zeros(n), np.full(n, -np.inf), np.full(n, np.inf))
    if isinstance(op, L1):
        kinks.weight[:] = op.weight
    elif isinstance(op, ElasticNet):
        kinks.weight[:], kinks.bend[:] = op.l1, op.l2
    elif isinstance(op, Box):
        kinks.lb[:], kinks.ub[:] = op.lb, op.ub
    elif isinstance(op, Shifted):
        inner = kinks_of(op._inner, n)
        if inner is None:
            return None
        return Kinks(*inner[:2], *(place + op.center for place in inner[2:]))
    elif isinstance(op, Blocks):
        for where, part in op._parts:
            inner = kinks_of(part, kinks.weight[where].size)
            if inner is None:
                return None
            for whole, piece in zip(kinks, inner, strict=True):
                whole[where] = piece
    elif op is not None:
        return None
    return kinks
