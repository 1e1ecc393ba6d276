"""Hessians from differences of first derivatives, kept for as long as they predict those.

Variables that do not interact are moved together, so a trajectory of any length takes about as
many probes as one of its terms has variables. A quasi-Newton matrix would take thousands of steps.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ippg.arrays import EPS, Array, Matrix, length_of, scattered_signs
from ippg.cache import Cache, digest, fetch
from ippg.hessians.model import MOST_ENTRIES
from ippg.hessians.sparsity import LONGEST, ColouredHessian, band, detected_entries
from ippg.kkt.pattern import Entries, pairs_within_rows
from ippg.problem.differences.colouring import colour_columns
from ippg.problem.matrices import row_of_each

#: A Hessian is good enough while it predicts the change of the gradient to this share.
_MISFIT = 2e-2
#: A pattern must explain a probe to this share, and a quadratic must be one to its square.
_EXPLAINED = 1e-3
#: Before a pattern is looked for, bands of these half-widths are tried.
_BANDS = (0, 1)
#: Entries can vanish by chance, so a pattern may be looked for this often.
_MOST_DETECTIONS = 4
#: The most entries of a quadratic's Hessian, which is measured one variable at a time.
_MOST_ENTRIES = 6_000_000
#: Constraints are measured again at once if that takes so many probes, and else by this budget.
_FREE_PROBES, _PROBES_PER_STEP = 24, 3


class OutOfReach(Exception):
    """A probe would leave the strict constraints, or met a value that is not finite."""


class Probes(NamedTuple):
    """Differences of first derivatives around one point."""

    change: Callable[[Array], Array]  # under a move of x; raises `OutOfReach`
    moves: Callable[[float], Array]  # one per variable, of this share of its scale
    noise: Array  # of each entry of a change
    precision: float  # the relative error of the derivatives

    def short_moves(self) -> Array:
        return self.moves(10 * self.precision**0.5)

    def real_change(self, move: Array) -> Array:
        change = self.change(move)
        return change * (np.abs(change) > self.noise)


def uneven(moves: Array) -> Array:
    """Moves whose effects do not cancel by symmetry."""
    return moves * (0.7 + 0.3 * scattered_signs(moves.size))


class FunctionHessian:
    """That of one function of many variables: diagonal, sparse, or else that of a quadratic."""

    def __init__(self, scales: Array, name: object = "", cache: Cache | None = None) -> None:
        self._scales, n = scales, scales.size
        #: The pattern that an earlier solve detected. It is tested like any other guess.
        self._earlier: list[ColouredHessian] = fetch(cache, ("Hessian pattern", name, n), list)
        self._pattern: ColouredHessian | None = None
        self._detections = 0
        self._is_dense = self._was_costly = False
        self._recalled: Entries | Array | None = None
        none = np.zeros(0, np.intp)
        self.matrix: Entries | Array = Entries(none, none, np.zeros(0))
        #: The variables that entered nonlinearly in the last test.
        self.curved = np.ones(n, bool)

    def save(self) -> dict[str, Array]:
        """The matrix, if it took more probes than a band does."""
        if not self._was_costly:
            return {}
        key = "dense_hessian" if isinstance(self.matrix, np.ndarray) else "sparse_hessian"
        saved = np.array(self.matrix, dtype=float)
        return {key: saved} if 0 < saved.size <= MOST_ENTRIES else {}

    def recall(self, saved: Mapping[str, Array]) -> None:
        """Try what `save` gave before measuring. One probe tests it."""
        n = self._scales.size
        if np.shape(matrix := saved.get("dense_hessian", ())) == (n, n):
            self._recalled = np.asarray(matrix, dtype=float)
        elif (entries := saved.get("sparse_hessian")) is not None and entries[:2].max() < n:
            rows, columns = entries[:2].astype(np.intp)
            self._recalled = Entries(rows, columns, entries[2])

    def predicts(self, step: Array, change: Array, noise: Array, share: float = _MISFIT) -> bool:
        weights = self._scales * (step != 0)
        missed = length_of((change - self._times(step)) * weights)
        return missed <= share * length_of(change * weights) + length_of(noise * weights)

    def _explains(self, step: Array, change: Array, noise: Array) -> bool:
        """Most entries by themselves too, since one variable in large units can fill the norm."""
        is_missed = np.abs(change - self._times(step)) > _MISFIT * np.abs(change) + noise
        are_few = 2 * np.count_nonzero(is_missed & (step != 0)) <= np.count_nonzero(change)
        return bool(are_few) and self.predicts(step, change, noise, _EXPLAINED)

    def _times(self, step: Array) -> Array:
        if isinstance(matrix := self.matrix, np.ndarray):
            return matrix.dot(step)
        return np.bincount(matrix.rows, matrix.values * step.take(matrix.columns), step.size)

    def measure_sparse(self, probes: Probes) -> bool:
        """False if that would take too many probes."""
        moves = probes.short_moves()
        test = uneven(moves)
        change = probes.real_change(test)
        self.curved = change != 0
        if self._is_dense:
            return False
        if self._pattern is None and not self.curved.any():
            return True
        if self._recalled is not None:
            self.matrix, self._recalled = self._recalled, None
            if self.predicts(test, change, probes.noise, _EXPLAINED**2):
                self._was_costly = True
                return True
        for pattern, is_detected in self._patterns(probes, moves):
            colours = range(pattern.count)
            changes = [probes.real_change(moves * (pattern.colours == k)) for k in colours]
            values = pattern.values(np.array(changes), moves)
            self.matrix = Entries(pattern.rows, pattern.columns, values)
            # What a detected pattern leaves unexplained is of third order.
            if is_detected or self._explains(test, change, pattern.count * probes.noise):
                self._pattern, self._was_costly = pattern, pattern.count > 2 * max(_BANDS) + 1
                return True
        return False

    def follow_products(self, product: Callable[[Array], Array]) -> bool:
        """Take the entries of a Hessian that gives only products. False if it is not sparse."""
        test, exact = uneven(self._scales), np.zeros(self._scales.size)
        if self.predicts(test, product(test), exact, _EXPLAINED**2):
            return True
        return self.measure_sparse(Probes(product, lambda _: self._scales, exact, EPS))

    def _patterns(self, probes: Probes, moves: Array) -> Iterator[tuple[ColouredHessian, bool]]:
        """Those to try, the cheapest first, and whether each was detected or is only a guess."""
        n, known = moves.size, self._pattern
        if known is not None:
            yield known, False
        else:
            yield from ((pattern, False) for pattern in self._earlier[:])
            yield from ((ColouredHessian(*band(n, width), n), False) for width in _BANDS)
        # Differences of differences are too costly to search with, and too rough.
        if probes.precision > EPS or self._detections == _MOST_DETECTIONS:
            return
        self._detections += 1
        found = detected_entries(lambda chosen: probes.real_change(uneven(moves) * chosen) != 0, n)
        if found is not None:
            rows, columns = (
                found if known is None else np.hstack((found, (known.rows, known.columns)))
            )
            if (pattern := ColouredHessian(rows, columns, n)).count <= LONGEST:
                self._earlier[:] = [pattern]
                yield pattern, True

    def measure_quadratic(self, probes: Probes) -> bool:
        """One variable at a time, which is worth it only once. False if it is no quadratic."""
        if self._is_dense or probes.precision > EPS:
            return False
        n, far = self._scales.size, uneven(probes.moves(_EXPLAINED))
        whole, half = probes.change(far), probes.change(far / 2)
        bend = (np.abs(whole - 2 * half) - 4 * probes.noise).clip(0) * self._scales
        if not length_of(bend) <= _EXPLAINED**2 * length_of(whole * self._scales):
            return False
        rows, values, count = [], [], 0
        for j in range(n):
            move = np.zeros(n)
            move[j] = far[j]
            column = probes.real_change(move) / far[j] if far[j] else move
            rows.append(column.nonzero()[0])
            values.append(column[rows[-1]])
            count += rows[-1].size
            if count * n > _MOST_ENTRIES * max(j + 1, 10):
                return False
        self._is_dense = self._was_costly = True
        starts = np.cumsum([0, *map(len, rows)])
        half = sparse.csr_array((np.concatenate(values) / 2, np.concatenate(rows), starts), (n, n))
        if count > n * n / 8:
            self.matrix = (dense := half.toarray()) + dense.T
        else:
            matrix = half + half.T
            self.matrix = Entries(row_of_each(matrix), matrix.indices.astype(np.intp), matrix.data)
        return True


class ElementHessians:
    """Those of the short constraints, for Jacobians of one pattern. `chosen` marks their rows."""

    def __init__(self, jacobian: Matrix, chosen: Array, scales: Array, cache: Cache | None) -> None:
        rows = row_of_each(jacobian)
        #: The places of these constraints' entries among those of the Jacobian.
        self.slots = chosen[rows].nonzero()[0]
        self._rows, self._columns = rows[self.slots], jacobian.indices[self.slots].astype(np.intp)
        self._scales = scales.take(self._columns)

        def colour() -> Array:
            places = self._rows, self._columns
            return colour_columns(sparse.csc_array((self._scales, places), shape=jacobian.shape))

        key = "colouring", jacobian.shape, cache and digest(self._rows, self._columns)
        self._colours = fetch(cache, key, colour)
        self._first, self._second = pairs_within_rows(self._rows)
        self._moved = self._columns.take(self._second)
        self._cells = self._colours.take(self._moved) * self.slots.size + self._first
        self._keep(np.zeros(self._first.size, bool))
        self._values = np.zeros(0)  # one per pair that is kept
        self._count, self._updates = self._colours.max() + 1, 0

    def entries(self, y: Array) -> Entries:
        halves = self._values * y.take(self._owners) / 2
        return Entries(*self._places, np.concatenate((halves, halves)))

    def predicts(self, step: Array, change: Array, noise: Array) -> bool:
        """`change` is that of the entries, and each constraint is judged by itself."""
        first, moved = self._kept_pairs
        predicted = np.bincount(first, self._values * step.take(moved), change.size)
        excess = np.abs(change - predicted) - _MISFIT * np.abs(change) - noise
        return not np.count_nonzero(np.bincount(self._rows, excess * self._scales) > 0)

    def is_worth_measuring(self) -> bool:
        """Where every variable meets every other, that takes a probe for each."""
        return self._count <= _FREE_PROBES + _PROBES_PER_STEP * self._updates

    def update(self, step: Array, change: Array) -> None:
        """Powell's symmetric secant update of each constraint, in the variables' scales."""
        (first, moved), second, rows = self._kept_pairs, self._second[self._kept], self._rows
        missed = change - np.bincount(first, self._values * step.take(moved), change.size)
        moves = step.take(self._columns) * (np.bincount(first, minlength=change.size) > 0)
        dual = moves / self._scales**2
        squares = np.bincount(rows, dual * moves)
        dual /= (squares + (squares == 0)).take(rows)
        half = missed - np.bincount(rows, missed * moves).take(rows) * dual / 2
        self._values = self._values + half[first] * dual[second] + dual[first] * half[second]
        self._updates += 1

    def measure(self, probes: Probes) -> None:
        moves, colours, self._updates = probes.short_moves(), self._colours, 0
        changes = np.array([probes.change(moves * (colours == k)) for k in range(self._count)])
        changes *= np.abs(changes) > probes.noise
        values = changes.take(self._cells) / moves.take(self._moved)
        values[~np.isfinite(values)] = 0.0
        if np.count_nonzero(values) > np.count_nonzero(values.take(self._kept)):
            curved = values != 0
            curved[self._kept] = True
            self._keep(curved)
        self._values = values.take(self._kept)

    def _keep(self, curved: Array) -> None:
        """Pairs that have never shown curvature stay out of the pattern."""
        self._kept = curved.nonzero()[0]
        self._kept_pairs = first, moved = self._first[self._kept], self._moved[self._kept]
        self._owners, columns = self._rows.take(first), self._columns.take(first)
        self._places = np.concatenate((columns, moved)), np.concatenate((moved, columns))
