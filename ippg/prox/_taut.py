"""Fit a sequence by flat runs: the taut string, behind total variation and isotonic regression.

The fit x minimises |x - v|^2 / 2 plus, for each pair of neighbours, the greatest z * (x[i + 1] -
x[i]) for low <= z <= high. These z are the running sums of x - v, so the running sum of x is the
shortest string through a tube around that of v. Where a straight stretch leaves the tube by most,
the taut string touches the wall. So each round splits all stretches there, at once.
"""

from __future__ import annotations

import numpy as np

from ippg.arrays import EPS, Array

#: Periodic data would be split once a round, from one end. Rows of more than this many entries
#: are first searched in windows, of this length and of its powers.
_WINDOW = 32


def flat_runs(rows: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The fit to each row, and the number of the run that each entry is in, counted over all.

    `low` and `high` have a value for each row, or for each pair of neighbours.
    """
    count, length = rows.shape
    v = rows.ravel()
    # Entry i of these is about the gap after v[i]. The last gap of a row joins nothing.
    walls = np.zeros((2, count, length))
    walls[0, :, :-1], walls[1, :, :-1] = low, high
    low, high = walls.reshape(2, -1)
    cut, z = low == high, np.zeros(v.size)
    window = _WINDOW
    while window < length:
        _cut_in_windows(v, low, high, window, cut, z)
        window *= _WINDOW
    sizes_of_entries = np.abs(v)
    while True:
        ends = cut.nonzero()[0]
        sizes = np.diff(ends, prepend=-1)
        starts = ends - sizes + 1
        before = z[starts - 1]  # the very last is 0, as the very first should be
        x = ((np.add.reduceat(v, starts) + (z[ends] - before)) / sizes).repeat(sizes)
        excess = x - v
        sums = excess.cumsum()
        sums -= (sums[starts] - excess[starts] - before).repeat(sizes)
        np.maximum(low - sums, sums - high, out=excess)
        excess[ends] = 0.0
        worst = np.maximum.reduceat(excess, starts)
        rounding = 4 * EPS * (np.add.reduceat(sizes_of_entries, starts) + np.abs(before))
        new = (excess == np.where(worst > rounding, worst, np.nan).repeat(sizes)).nonzero()[0]
        if not new.size:
            runs = np.arange(len(ends)).repeat(sizes)
            return x.reshape(rows.shape), runs.reshape(rows.shape)
        cut[new], z[new] = True, np.where(sums[new] > high[new], high[new], low[new])


def _cut_in_windows(v: Array, low: Array, high: Array, window: int, cut: Array, z: Array) -> None:
    """Mark where one wall crosses by most the chord that joins the other wall's ends."""
    used = v.size - v.size % window
    values, share = v[:used].reshape(-1, window), np.linspace(0, 1, window)
    sums = (values - values[:, 1:].mean(axis=1, keepdims=True)).cumsum(axis=1)
    sums -= sums[:, :1]
    rounding = 4 * window * EPS * np.abs(values).sum(axis=1)
    for sign, near, far in ((1.0, low, high), (-1.0, high, low)):
        ends = far[:used].reshape(-1, window)
        chord = ends[:, :1] * (1 - share) + ends[:, -1:] * share
        crossing = sign * (sums + near[:used].reshape(-1, window) - chord)
        found = (crossing.max(axis=1) > rounding).nonzero()[0]
        touched = found * window + crossing[found].argmax(axis=1)
        cut[touched], z[touched] = True, near[touched]
