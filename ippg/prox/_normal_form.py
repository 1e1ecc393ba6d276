"""Any operator as one term with a prox on x, plus terms with a prox on images of x."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ippg.arrays import Array
from ippg.maps import Map, chained, selection, widened
from ippg.prox._base import Operator
from ippg.prox._blocks import Blocks
from ippg.prox._composed import Composed
from ippg.prox._merge import Placed, merge
from ippg.prox._shifted import Shifted, centered


class Mapped(NamedTuple):
    """op(matrix @ x)."""

    op: Operator
    matrix: Map
    copies: bool = False
    summed: bool = False  # it is no `Composed` that stands alone on its variables


class Curved(NamedTuple):
    """op(r(matrix @ x + offset)). Both of these are None where r acts on x itself."""

    op: Operator  # it may have no prox, and its size is unchecked
    r: Callable[[Array], Any]
    jac: Any
    matrix: Map | None = None
    offset: Array | None = None


class Terms(NamedTuple):
    placed: list[Placed]
    mapped: list[Mapped]
    curved: list[Curved]


def split(op: Operator, n: int) -> tuple[Operator | None, list[Mapped], list[Curved]]:
    """`op` on n entries as a term with a prox, if any, terms of linear images, and the rest."""
    if op._plain:
        return op, [], []
    terms = _of_composed(op) if isinstance(op, Composed) else _take_apart(op, n)
    direct, left = merge(terms.placed, n)
    copied = [Mapped(term, selection(where, n), True, True) for term, where in left]
    return direct, terms.mapped + copied, terms.curved


def _take_apart(op: Operator, n: int) -> Terms:
    terms = Terms([], [], [])
    for summand in op._summands():
        if isinstance(summand, Blocks):
            everything = np.arange(n)
            found = [_of_part(part, everything[where], n) for where, part in summand._parts]
        elif isinstance(summand, Shifted):
            found = [_of_shifted(summand, n)]
        elif isinstance(summand, Composed):
            found = [_of_composed(summand)]
        else:
            found = [Terms([Placed(summand, np.arange(n))], [], [])]
        for placed, mapped, curved in found:
            terms.placed.extend(placed)
            summed = summand is not op
            terms.mapped.extend(term._replace(summed=term.summed or summed) for term in mapped)
            terms.curved.extend(curved)
    return terms


def _of_part(op: Operator, where: Array, n: int) -> Terms:
    placed, mapped, curved = _take_apart(op, len(where))
    return Terms(
        [Placed(term, where[inner]) for term, inner in placed],
        [term._replace(matrix=widened(term.matrix, where, n)) for term in mapped],
        [_behind(term, selection(where, n), np.zeros(len(where))) for term in curved],
    )


def _of_shifted(op: Shifted, n: int) -> Terms:
    placed, mapped, curved = _take_apart(op._inner, n)
    center = np.full(n, op.center)
    return Terms(
        [Placed(centered(term, center[where]), where) for term, where in placed],
        [term._replace(op=centered(term.op, term.matrix @ center)) for term in mapped],
        [_behind(term, selection(np.arange(n), n), -center) for term in curved],
    )


def _of_composed(op: Composed) -> Terms:
    inner = centered(op._inner, -op.offset)
    if op._map is None:
        return Terms([], [], [Curved(inner, op.A, op.jac)])
    rows = op._map.shape[0]
    direct, mapped, curved = split(inner, rows)
    return Terms(
        [],
        [Mapped(term, op._map) for term in [direct] if term is not None]
        + [Mapped(term.op, chained(term.matrix, op._map), summed=term.summed) for term in mapped],
        [_behind(term, op._map, np.zeros(rows)) for term in curved],
    )


def _behind(term: Curved, matrix: Map, offset: Array) -> Curved:
    """The term, with matrix @ x + offset in the place of its variables."""
    if term.matrix is None:
        return term._replace(matrix=matrix, offset=offset)
    return term._replace(
        matrix=chained(term.matrix, matrix), offset=term.matrix @ offset + term.offset
    )
