"""Better supports from solves alone: let promising entries in, solve, and prune the least useful.

It needs no Hessian, so it serves any terms, maps and constraints.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ippg.arrays import EPS, Array, clip, largest
from ippg.solver.optimality.residual import lagrangian_gradient
from ippg.solver.subset.supports import Fit, Supports

#: A splice lets in this many times the support's size, and then the second share of it.
_WIDE, _NARROW = 4.0, 0.25
#: The entries that are tried one by one, on their way in and on their way out.
_ENTERING, _LEAVING = 5, 3
#: A search ends after this many solves. Beyond the second number of variables it gets fewer, but
#: never fewer than the third.
_MOST_TRIALS, _SMALL, _LEAST_TRIALS = 150, 200, 12


def improvements(supports: Supports, best: Fit, least_gain: float) -> Iterator[Fit]:
    """Ever better fits, until no move that is tried pays."""
    most = max(_MOST_TRIALS * min(_SMALL / supports.problem.n, 1.0), _LEAST_TRIALS)
    if supports.rest is not None and supports.rest.counting(supports.problem.n):
        most = _LEAST_TRIALS  # each is a search of its own, on the other count
    seen = {supports.of(best.x).tobytes()}
    while True:
        for fit in _neighbours(supports, best, best.value - least_gain, seen):
            if fit is not None and fit.value < best.value - least_gain:
                best = supports.accepted(fit)
                yield best
                break
            if supports.trials >= most:
                return
        else:
            return


def rounded(supports: Supports, fit: Fit | None, may_relax: bool = False) -> Fit | None:
    """From a fit that ignores the count, settle half of what breaks it at a time."""
    count, open_ = supports.count, supports.may_vanish.copy()
    while fit is not None:
        x, on = fit.x, supports.of(fit.x)
        between = open_ & on & ((x < supports.lb) | (x > supports.ub))
        if (excess := int(np.count_nonzero(on & count.counted)) - count.most) > 0:
            leaving = _leaving(supports, fit, on & count.counted, (excess + 1) // 2)
            if not leaving.size:
                return None
        elif unsettled := int(np.count_nonzero(between)):
            # Each goes to the nearer side, the clearest cases first.
            share = (x - supports.zero) / (clip(x, supports.lb, supports.ub) - supports.zero)
            settled = _least(-np.abs(share - 0.5), between, (unsettled + 1) // 2)
            leaving, open_[settled] = settled[share[settled] < 0.5], False
        else:
            return _thinned(supports, fit)
        fit = supports.tried(_changed(on, leaving, False), x, fit, open_, may_relax)
    return None


def _thinned(supports: Supports, fit: Fit) -> Fit:
    """Drop the least useful priced entries, in ever smaller batches, for as long as that pays."""
    is_priced = supports.count.prices > 0
    batch = fit.x.size
    while batch := min(batch, int(np.count_nonzero(supports.of(fit.x) & is_priced)) // 2):
        on = supports.of(fit.x)
        fewer = _changed(on, _leaving(supports, fit, on & is_priced, batch), False)
        thinner = supports.tried(fewer, fit.x, fit)
        if thinner is not None and thinner.value < fit.value:
            fit = thinner
        else:
            batch //= 2
    return fit


def _neighbours(
    supports: Supports, best: Fit, to_beat: float, seen: set[bytes]
) -> Iterator[Fit | None]:
    """The fits after splices, then after single drops, additions and swaps."""
    count, x, on = supports.count, best.x, supports.of(best.x)
    gains = _entering_gains(supports, best)
    entering = _least(-gains, gains > 0, x.size)
    size = max(int(np.count_nonzero(on & supports.switched)), 1)

    def tried(support: Array, near: Fit, open_: Array | bool = False) -> Fit | None:
        if (key := support.tobytes() + bytes([open_ is not False])) in seen:
            return None
        seen.add(key)
        return supports.tried(support, near.x, near, open_)

    for extra in (_WIDE * size + _ENTERING, max(_NARROW * size, 2)):
        wider = _changed(on, entering[: int(extra)], True)
        yield rounded(supports, tried(wider, best, supports.may_vanish))

    for entry in _leaving(supports, best, on & ((count.prices > 0) | _is_pressed(supports, x))):
        yield tried(_changed(on, entry, False), best)
    for entry in entering[:_ENTERING]:
        grown = tried(_changed(on, entry, True), best)
        if grown is not None and count.value(grown.x) < np.inf:
            yield grown
        # A swap can do no better than the addition, but for a price or a limit that it lifts.
        lifts = count.prices.any() or _is_pressed(supports, (grown or best).x).any()
        if grown is None or grown.value < to_beat or lifts:
            must_count = count.counted if count.counted[entry] else True
            for other in _leaving(supports, grown or best, on & must_count):
                swapped = _changed(_changed(on, entry, True), other, False)
                fit = tried(swapped, grown or best)
                yield fit if fit is not None and count.value(fit.x) < np.inf else None


def _leaving(supports: Supports, fit: Fit, among: Array, most: int = _LEAVING) -> Array:
    """The entries that look cheapest to drop."""
    costs = _curvature(supports, fit) * (fit.x - supports.zero) ** 2 / 2 - supports.count.prices
    return _least(costs, among & supports.may_vanish, most)


def _is_pressed(supports: Supports, x: Array) -> Array:
    """The entries that are at a limit which keeps them from 0."""
    return ((x == supports.count.lb) & (x > supports.zero)) | (
        (x == supports.count.ub) & (x < supports.zero)
    )


def _entering_gains(supports: Supports, fit: Fit) -> Array:
    """For each zero, what a move of that entry alone would gain; roughly, and before its price."""
    x, curvature = fit.x, _curvature(supports, fit)
    slope = -lagrangian_gradient(fit.state.point, fit.state.multipliers().y)
    if supports.rest is not None and slope.any():
        # What a short proximal gradient step leaves of the slope is not held by the rest of g.
        step = EPS**0.5 * largest(supports.scales) / largest(np.abs(slope))
        step = min(step, supports.rest.max_step / 2)
        slope = (supports.rest.prox(x + step * slope, step) - x) / step
    has_room = np.where(slope > 0, supports.ub > x, supports.lb < x) & (supports.lb <= supports.ub)
    return slope * slope / (2 * curvature) * (has_room & supports.switched & ~supports.of(x))


def _curvature(supports: Supports, fit: Fit) -> Array:
    """The diagonal of the method's model, or else what the scales suggest."""
    if fit.state.hessian is not None:
        diagonal = fit.state.hessian().absolute_diagonal()
        if diagonal[supports.switched].all():
            return np.where(diagonal > 0, diagonal, 1.0)
    squares = supports.scales**2
    slope = lagrangian_gradient(fit.state.point, 0.0 * fit.state.point.c)
    variation = np.abs(slope).dot(np.abs(fit.x)) + abs(fit.value)
    return (variation or 1.0) / (squares * max(fit.x.dot(fit.x / squares), EPS))


def _least(values: Array, among: Array, most: int) -> Array:
    """The entries with the least values, in that order."""
    entries = among.nonzero()[0]
    return entries[np.argsort(values[entries], kind="stable")[:most]]


def _changed(on: Array, entries: Array | int, to: bool) -> Array:
    changed = on.copy()
    changed[entries] = to
    return changed
