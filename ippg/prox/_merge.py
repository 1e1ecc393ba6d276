"""Merge terms on the same variables into one prox, as far as closed forms allow."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ippg.arrays import Array
from ippg.prox._base import Operator
from ippg.prox._blocks import Blocks
from ippg.prox._counting import Count, Counted, counted
from ippg.prox._euclidean import L2Norm
from ippg.prox._groups import GroupL2
from ippg.prox._joint import joint
from ippg.prox._pieces import Pieces
from ippg.prox._piecewise import Piecewise
from ippg.prox._shifted import Shifted, centered


class Placed(NamedTuple):
    """op(x[where]), for an operator with a prox."""

    op: Operator
    where: Array


def merge(terms: Sequence[Placed], n: int) -> tuple[Operator | None, list[Placed]]:
    """One operator with a prox on all n entries, and the terms that it could not take in.

    The entries of one that is left over may repeat.
    """
    if len(terms) < 2 or np.bincount(np.concatenate([t.where for t in terms])).max() == 1:
        return side_by_side(terms, n), []
    pieces, others, left = _add_separable(terms, n)
    others, overlapping = _pool_norms(_pool_counts(others, n))
    taken, absorbed, kept = np.zeros(n, bool), np.zeros(n, bool), []
    for op, where in sorted(others, key=_precedence):
        if taken[where].any():
            left.append(Placed(op, where))
            continue
        together = _plus(op, pieces.on(where), len(where))
        if together is None and op._convex and op._finite:
            left.append(Placed(op, where))
            continue
        kept.append(Placed(op if together is None else together, where))
        taken[where], absorbed[where] = True, together is not None
    for mask, found in ((~taken, kept), (taken & ~absorbed, left)):
        where = np.flatnonzero(mask)
        if where.size and not (rest := pieces.on(where)).is_zero:
            found.append(Placed(Piecewise(rest), where))
    return side_by_side(kept, n), left + overlapping


def side_by_side(terms: Sequence[Placed], n: int) -> Operator | None:
    """Terms on disjoint entries as one operator."""
    if len(terms) == 1 and _is_everything(terms[0].where, n):
        return terms[0].op
    return Blocks([(where, op) for op, where in terms]) if terms else None


def _is_everything(where: Array, n: int) -> bool:
    return len(where) == n and bool((where == np.arange(n)).all())


def _precedence(term: Placed) -> int:
    """What is hardest to meet through a copy comes first: counts, other sets, then the rest."""
    op = term.op
    return 0 if isinstance(op, Counted) else 1 if not op._convex else 2 if not op._finite else 3


def _add_separable(terms: Sequence[Placed], n: int) -> tuple[Pieces, list[Placed], list[Placed]]:
    """The sum of the separable convex terms, the other terms, and boxes that miss the sum's."""
    # Terms on disjoint entries share a layer, so that the prox does not grow with their number.
    layers: list[tuple[Array, list[tuple[Array, Pieces]]]] = []
    lb, ub, others, apart = np.full(n, -np.inf), np.full(n, np.inf), [], []
    for op, where in terms:
        pieces = op._pieces(len(where))
        if pieces is None:
            others.append(Placed(op, where))
            continue
        if np.any(pieces.lb > ub[where]) or np.any(pieces.ub < lb[where]):
            apart.append(Placed(op, where))
            continue
        lb[where], ub[where] = np.maximum(lb[where], pieces.lb), np.minimum(ub[where], pieces.ub)
        if not layers or layers[-1][0][where].any():
            layers.append((np.zeros(n, bool), []))
        layers[-1][0][where] = True
        layers[-1][1].append((where, pieces))
    total = Pieces()
    for _, parts in layers:
        whole = _is_everything(parts[0][0], n)
        total = total.plus(parts[0][1] if whole else Pieces.side_by_side(parts, n))
    return total, others, apart


def _pool_counts(terms: list[Placed], n: int) -> list[Placed]:
    """Make one term of all counts, but for a second limit on the nonzeros."""
    count, covered, others = Count.nothing(n), np.zeros(n, bool), []
    for term in terms:
        more = count.including(*term)
        if more is None:
            others.append(term)
        else:
            count, covered[term.where] = more, True
    where = np.flatnonzero(covered)
    return [Placed(Counted(count.on(where), Pieces()), where), *others] if where.size else others


def _pool_norms(terms: list[Placed]) -> tuple[list[Placed], list[Placed]]:
    """Make one term of all Euclidean norms. If their groups overlap, it comes back second."""
    others, norms = [], []
    for term in terms:
        op, center = (
            (term.op._inner, term.op.center) if isinstance(term.op, Shifted) else (term.op, 0.0)
        )
        if isinstance(op, L2Norm):
            members, sizes = np.arange(len(term.where)), np.array([len(term.where)])
        elif isinstance(op, GroupL2):
            members, sizes = op._members, op._sizes
        else:
            others.append(term)
            continue
        centers = np.full(len(term.where), center)[members]
        norms.append((term.where[members], centers, sizes, np.full(len(sizes), op.weight)))
    if not norms:
        return others, []
    entries, centers, sizes, weights = map(np.concatenate, zip(*norms, strict=True))
    where, first, places = np.unique(entries, return_index=True, return_inverse=True)
    if len(where) == len(entries):
        disjoint = centered(GroupL2._of(places, sizes, weights), centers[first])
        return [*others, Placed(disjoint, where)], []
    overlapping = centered(GroupL2._of(np.arange(len(entries)), sizes, weights), centers)
    return others, [Placed(overlapping, entries)]


def _plus(op: Operator, pieces: Pieces, n: int) -> Operator | None:
    if pieces.is_zero:
        return op
    if (count := Count.nothing(n).including(op, np.arange(n))) is not None:
        return counted(count, pieces)
    if isinstance(op, Shifted) and pieces.kinks:
        # Shifting there and back would round any kink that is not at the center.
        moved = pieces.shifted(-op.center)
        exact = not pieces.has_box and not any(np.any(kink.center) for kink in moved.kinks)
        inner = _plus(op._inner, moved, n) if exact else None
        return None if inner is None else Shifted(inner, op.center)
    return joint(op, pieces, n)
