"""Find the common shift that gives clipped entries a prescribed sum."""

from __future__ import annotations

from bisect import bisect_left

import numpy as np

from ippg.arrays import EPS, Array, clip

#: Above this many entries, discarding some before the sort pays for its extra passes.
PRUNE_ABOVE = 2000


def fill(v: Array, total: float) -> Array:
    """max(v - shift, 0), with the shift that makes it sum to `total`, which is positive."""
    # Measured from the top, the entries that count are no larger than the total, however
    # large v is, so the sum keeps its digits.
    below_top = v - v.max()
    contenders = below_top
    while len(contenders) > PRUNE_ABOVE:
        # Any subset gives a lower bound on the shift, and so does the top entry alone.
        least = max((contenders.sum() - total) / len(contenders), -total)
        before, contenders = len(contenders), contenders[~(contenders < least)]
        if len(contenders) > 0.9 * before:
            break
    ranked = np.sort(contenders)[::-1]
    count = int(((ranked.cumsum() - total) / np.arange(1, len(ranked) + 1)).argmax()) + 1
    # A fresh sum is more accurate than the running one. No entry may round past the total.
    below_top -= max((ranked[:count].sum() - total) / count, -total)
    return np.maximum(below_top, 0.0, out=below_top)


def fill_between(v: Array, low: Array, high: Array, total: float) -> tuple[Array, Array]:
    """clip(v - shift, low, high) that sums to `total`, and which entries are off their limits.

    `low` is finite and at least 0. A total out of reach gives the nearer of the two limits.
    """
    spare, rounding = total - low.sum(), 8 * EPS * total
    if spare <= rounding:
        return low.copy(), np.zeros(len(v), dtype=bool)
    room = np.minimum(high - low, 2 * spare)

    # As the shift falls from `empty` to `full`, an entry takes up its room. Working with the
    # share taken keeps the sum exact when v is so large that these two knots nearly coincide.
    empty = v - low
    full = np.minimum(empty - room, np.nextafter(empty, -np.inf))
    span = empty - full
    knots = np.sort(np.concatenate([full, empty]))

    def shares(shift: float) -> Array:
        return clip((empty - shift) / span, 0.0, 1.0)

    def falls_short(shift: float) -> bool:
        return bool(shares(shift).dot(room) < spare)

    after = bisect_left(knots, True, 1, len(knots) - 1, key=falls_short)  # type: ignore[call-overload]
    more, less = shares(knots[after - 1]), shares(knots[after])
    excess, shortfall = more.dot(room) - spare, spare - less.dot(room)
    if excess <= rounding:
        share = more
    elif shortfall <= rounding:
        share = less
    else:
        share = less + shortfall / (shortfall + excess) * (more - less)
    point = np.where(share == 1, high, np.minimum(low + share * room, high))
    return point, (low < point) & (point < high)
