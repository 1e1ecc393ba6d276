"""Stepwise selection with swaps, on the model.

Every move re-optimises the other nonzero entries under the active constraints. With M the inverse
of the face's KKT matrix, b the coupling of an entry j to the face, w = M b, and r = H[j, j] - b.w,

    j entering with the value t costs     gradient[j] t + r t^2 / 2,
    and i leaving as well costs a further (x[i] - w[i] t)^2 / (2 M[i, i]).

H[j, j] is guessed at first. An entry's column is measured only once its guess makes it the best.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from ippg.arrays import Array
from ippg.solver.subset.model import Face, Model, Position

#: Of its diagonal entry, a variable keeps at least this share as curvature of its own: the first
#: while that entry is a guess, and the second to keep a duplicate column finite.
_LEAST_GUESSED, _LEAST_MEASURED = 0.02, 1e-9
#: Moves that may fail in a row, on a limit or the model's true value, before the search ends.
_MOST_REFUSALS = 8
#: After this many measurements for one move, the best that is known will do.
_PATIENCE = 10
#: The guesses are made again once the known columns have grown by this factor.
_MORE_INFORMED = 1.5
#: A detour adds this share of the support, and at least this many entries.
_EXTRA, _LEAST_EXTRA = 0.25, 2
_MOST_DETOURS = 3
#: A move must gain this share of what the search has gained so far, or it may be rounding.
LEAST_SHARE = 1e-9


class Limits(NamedTuple):
    moves: int
    columns: int  # on `Columns.count`
    free: int  # on the size of a face
    least_gain: float


class Move(NamedTuple):
    gain: float
    entering: int | None
    value: float  # of the entering entry
    leaving: int | None  # a place among the face's free entries


def search(model: Model, start: Position, limits: Limits) -> list[Position]:
    """Positions along which the model's value falls."""
    path = _descent(model, start, limits)
    for _ in range(_MOST_DETOURS):
        best = path[-1] if path else start
        least = max(limits.least_gain, LEAST_SHARE * (model.value(start) - model.value(best)))
        finer = limits._replace(least_gain=least)
        aside = _detour(model, best, finer)
        if aside is None or np.array_equal(aside.x != 0, best.x != 0):
            break
        end = [aside, *_descent(model, aside, finer)][-1]
        if not model.value(end) < model.value(best) - least:
            break
        path.append(end)
    return path


def _detour(model: Model, position: Position, limits: Limits) -> Position | None:
    """Add a few entries for free, then drop any excess. Some entries pay only together."""
    count = model.counting
    size = int(np.count_nonzero(position.x[count.counted]))
    extra = max(_LEAST_EXTRA, int(_EXTRA * size))
    lenient = count._replace(prices=0 * count.prices, most=size + extra)
    grown = _descent(model._replace(counting=lenient), position, limits._replace(moves=extra))
    position = grown[-1] if grown else position
    while np.count_nonzero(position.x[count.counted]) > count.most:
        if (face := model.face(position)) is None:
            return None
        prices = _Prices(model, position, face, limits.free)
        drops = (_made(model, position, face, prices, move) for move in prices.drop_moves())
        if (smaller := next((made for made in drops if made is not None), None)) is None:
            return None
        position = smaller
    return position


def _descent(model: Model, start: Position, limits: Limits) -> list[Position]:
    """The positions after each move, until none pays."""
    position = start
    path: list[Position] = []
    while len(path) < limits.moves and (face := model.face(position)) is not None:
        value = model.value(position)
        least = max(limits.least_gain, LEAST_SHARE * (model.value(start) - value))
        settled = newton_step(model, position, face)
        if model.value(settled) < value - least:
            position = settled
        elif exchanged := _best_exchange(model, position, face, limits._replace(least_gain=least)):
            position = exchanged
        else:
            break
        path.append(position)
    return path


def newton_step(model: Model, position: Position, face: Face) -> Position:
    """Towards the model's minimiser on the face, as far as the limits allow."""
    k = face.free.size
    move = -face.inverse[:k, :k] @ position.gradient[face.free]
    targets = model.within_limits(position, face, face.free, move)[0]
    return model.moved(position, face.free, targets, face.coupling[:k])


def _best_exchange(model: Model, position: Position, face: Face, limits: Limits) -> Position | None:
    prices = _Prices(model, position, face, limits.free)
    to_beat = model.value(position) - limits.least_gain
    for refusals, move in enumerate(_best_first(model, prices, limits), 1):
        better = _made(model, position, face, prices, move)
        if better is not None and model.value(better) < to_beat:
            return better
        if refusals >= _MOST_REFUSALS:
            break
    return None


class _Prices:
    """The gains of the moves from one position, by the formulas above."""

    def __init__(self, model: Model, position: Position, face: Face, most_free: int) -> None:
        count, x, k = model.counting, position.x, face.free.size
        self.model, self.response = model, face.inverse @ face.coupling
        self.explained = np.einsum("ij,ij->j", face.coupling, self.response)
        self.gradient = position.gradient - position.gradient[face.free] @ self.response[:k]
        self.outside = count.counted & (x == 0) & (model.problem.lb < model.problem.ub)
        self.has_room = np.count_nonzero(x[count.counted]) < count.most and k < most_free
        self.places = np.flatnonzero(count.counted[face.free] & _may_vanish(model, face.free))
        self.values = x[face.free[self.places]]
        # Where the constraints leave no freedom, an entry leaves only if another takes over.
        floor = _LEAST_MEASURED / np.abs(model.columns.diagonal[face.free[self.places]])
        self.stiffness = 1 / np.maximum(face.inverse.diagonal()[self.places], floor)
        saved = count.prices[face.free[self.places]]
        self.drops = saved - self.stiffness * self.values**2 / 2

    def drop_moves(self) -> Iterator[Move]:
        for index in np.argsort(-self.drops):
            yield Move(self.drops[index], None, 0.0, self.places[index])

    def best(self, swap: bool) -> Array:
        """Each entry's largest gain, by the guessed diagonal; 0 if it cannot enter."""
        price = self.swaps if swap else self.additions
        gains = price(slice(None), self.model.columns.guessed_diagonal())[0]
        return np.where(self.outside, np.fmax(gains.max(axis=0) if swap else gains, 0.0), 0.0)

    def move(self, entry: int, swap: bool) -> Move:
        """The best move that brings in an entry whose column is known."""
        price, alone = self.swaps if swap else self.additions, slice(entry, entry + 1)
        gains, values = price(alone, self.model.columns.diagonal[alone])
        best = int(gains.argmax())
        return Move(gains.item(best), entry, values.item(best), self.places[best] if swap else None)

    def additions(self, entries: Array | slice, diagonal: Array) -> tuple[Array, Array]:
        """The gain of each entry's coming in alone, and its value."""
        gains, values = self._minimum(entries, self.gradient[entries], self._own(entries, diagonal))
        return gains - self.model.counting.prices[entries], values

    def swaps(self, entries: Array | slice, diagonal: Array) -> tuple[Array, Array]:
        """The same with one row for each entry that may leave."""
        response = self.response[self.places][:, entries]
        force = self.stiffness[:, None] * response
        slope = self.gradient[entries] - force * self.values[:, None]
        force *= response
        force += self._own(entries, diagonal)
        gains, values = self._minimum(entries, slope, force)
        gains += self.drops[:, None]
        gains -= self.model.counting.prices[entries]
        return gains, values

    def _own(self, entries: Array | slice, diagonal: Array) -> Array:
        explained = self.explained[entries]
        share = np.where(self.model.columns.known[entries], _LEAST_MEASURED, _LEAST_GUESSED)
        return np.maximum(diagonal - explained, share * np.maximum(np.abs(diagonal), explained))

    def _minimum(
        self, entries: Array | slice, slope: Array, curvature: Array
    ) -> tuple[Array, Array]:
        lb, ub = self.model.problem.lb[entries], self.model.problem.ub[entries]
        descent = slope / curvature
        if np.isneginf(lb).all() and np.isposinf(ub).all():
            return slope * descent / 2, -descent
        values = np.clip(-descent, lb, ub)
        return -values * (slope + curvature * values / 2), values


def _may_vanish(model: Model, entries: Array) -> Array:
    return (model.problem.lb[entries] <= 0) & (model.problem.ub[entries] >= 0)


def _best_first(model: Model, prices: _Prices, limits: Limits) -> Iterator[Move]:
    """The moves that pay: drops, then additions, then swaps, each in the order of their gains."""
    yield from takewhile(lambda move: move.gain > limits.least_gain, prices.drop_moves())
    if prices.has_room:
        yield from _entering(model, prices, limits, swap=False)
    if prices.places.size:
        yield from _entering(model, prices, limits, swap=True)


def _entering(model: Model, prices: _Prices, limits: Limits, swap: bool) -> Iterator[Move]:
    """Lazy evaluation: the best-looking entry is measured and priced again, until it stays best."""
    columns, first_count = model.columns, model.columns.count
    gains, informed = prices.best(swap), columns.count
    refused = np.zeros(gains.size, dtype=bool)
    while gains[entry := int(gains.argmax())] > limits.least_gain:
        is_spent = columns.count >= limits.columns
        if is_spent or columns.count >= first_count + _PATIENCE:
            sure = gains * columns.known
            if sure.max() > limits.least_gain:
                entry = int(sure.argmax())
            elif is_spent:
                return
        if columns.known[entry]:
            gains[entry], refused[entry] = 0.0, True
            yield prices.move(entry, swap)
        elif not columns.fetch(entry):
            gains[entry], refused[entry] = 0.0, True
        elif columns.count > _MORE_INFORMED * informed:
            gains, informed = prices.best(swap) * ~refused, columns.count
        else:
            gains[entry] = np.fmax(prices.move(entry, swap).gain, 0.0)


def _made(
    model: Model, position: Position, face: Face, prices: _Prices, move: Move
) -> Position | None:
    """The position after a move. A limit may shorten an addition, but forbids any other move."""
    k, entries = face.free.size, face.free
    rows, step = face.coupling[:k], np.zeros(k)
    if move.entering is not None:
        step = np.append(-move.value * prices.response[:k, move.entering], move.value)
        entries = np.append(entries, move.entering)
        rows = np.concatenate((rows, model.columns.block(entries[k:])))
    if (place := move.leaving) is not None:
        left = position.x[entries[place]]
        if face.inverse[place, place] > 0:
            step[:k] -= (left + step[place]) * face.inverse[:k, place] / face.inverse[place, place]
        step[place] = -left
    targets, whole = model.within_limits(position, face, entries, step)
    if not whole and place is not None:
        return None
    return model.moved(position, entries, targets, rows)
