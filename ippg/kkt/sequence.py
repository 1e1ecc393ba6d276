"""A sequence of sparse KKT systems that share one ordering, with their inertia.

    [H    J.T   ] [d]   [a]
    [J    -delta] [y] = [b]

An infinite entry on the diagonal of H holds its variable still, and an infinite `delta` drops its
constraint, so one pattern serves the barrier's systems and those of every active face.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ippg.arrays import Array, Matrix
from ippg.hessians.curvature import Correction, Curvature
from ippg.kkt.ordering import CHEAP_BLOCK, graph_of, has_small_separators, kkt_order
from ippg.kkt.sparse_ldl import Factors, OrderedPattern, Regulariser, refine

#: What stays, so that dependent constraints share their multipliers.
_LEAST_DELTA = 1e-16


class TooMuchFill(Exception):
    """The factors of this pattern would be too costly."""


@dataclass(frozen=True)
class KKTFactors:
    """The factors of one system, which act on its equilibrated and permuted form."""

    times: Callable[[Array], Array]
    near: Factors
    pattern: OrderedPattern
    units: Array
    m: int

    @property
    def is_convex(self) -> bool:
        """Whether H is positive definite along the constraints."""
        return self.near.negative <= self.m

    def solve(self, a: Array, b: Array, tolerance: float = 1e-10) -> tuple[Array, Array]:
        rhs = np.concatenate((a, b))[self.pattern.order] * self.units
        solution, _ = refine(self.times, self.near.solve, rhs, tolerance)
        solution = (solution * self.units)[self.pattern.places]
        return solution[: a.size], solution[a.size :]


class KKTSystems:
    """Keeps the ordering for as long as no new entry appears."""

    def __init__(self, largest_block: float) -> None:
        self.largest_block = largest_block
        self._pattern: OrderedPattern | None = None
        self._structure: list[Array] = []
        self._slots = np.zeros(0, np.intp)
        self._regulariser: Callable[[Array], Array] = np.zeros_like

    def factor(
        self, hessian: Curvature, jacobian: Matrix, delta: Array, least: Array
    ) -> KKTFactors | None:
        """None if it is singular. Curvature under `least` counts as that much in the scaling.

        Both matrices are in compressed rows. Raises `TooMuchFill` before any costly work.
        """
        m, n = jacobian.shape
        matrix = sparse.csr_array((n, n)) if hessian.matrix is None else hessian.matrix
        pattern = self._pattern_for(matrix, jacobian)
        units = _equilibrate(hessian.diagonal, matrix, jacobian, delta, least)
        signs = np.concatenate((np.ones(n), -np.ones(m)))
        diagonal = np.concatenate((hessian.diagonal, -delta))
        diagonal = np.where(units > 0, diagonal * units * units, signs)
        diagonal[n:] -= _LEAST_DELTA
        units = units[pattern.order]

        entries = np.concatenate((matrix.data, jacobian.data, jacobian.data))
        values = np.bincount(self._slots, entries, pattern.rows.size).astype(float, copy=False)
        values *= units[pattern.rows] * units[pattern.columns]
        values[pattern.diagonal] += diagonal[pattern.order]
        shift = self._regulariser(values)
        values[pattern.diagonal] += shift
        regularised = pattern.matrix(values)
        near = pattern.factor(values)
        if near is None:
            return None

        def times(v: Array) -> Array:
            return regularised @ v - shift * v

        factors = KKTFactors(times, near, pattern, units, m)
        return factors if hessian.correction is None else _corrected(factors, hessian.correction)

    def _pattern_for(self, matrix: Matrix, jacobian: Matrix) -> OrderedPattern:
        structure = [matrix.indptr, matrix.indices, jacobian.indptr, jacobian.indices]
        pattern = self._pattern
        if pattern is not None and all(map(np.array_equal, structure, self._structure)):
            return pattern
        i, j = _entries(matrix, jacobian)
        slots = None if pattern is None else pattern.slots(i, j)
        if pattern is None or slots is None:
            # Entries come and go as they pass through zero, so keep all that were ever seen.
            seen = (i, j) if pattern is None else np.hstack(((i, j), pattern.entries()))
            graph = graph_of(seen[0], seen[1], sum(jacobian.shape))
            order = kkt_order(graph, jacobian.shape[1], self.largest_block)
            if order is None:
                raise TooMuchFill
            pattern = OrderedPattern(graph, order)
            self._regulariser = Regulariser(pattern, jacobian.shape[1])
            slots = pattern.slots(i, j)
            assert slots is not None
        self._pattern, self._structure, self._slots = pattern, structure, slots
        return pattern


def constraints_factor_cheaply(jacobian: Matrix) -> bool:
    """Whether the systems with this Jacobian and a diagonal H do."""
    nothing = sparse.csr_array((jacobian.shape[1],) * 2)
    graph = graph_of(*_entries(nothing, jacobian), sum(jacobian.shape))
    return has_small_separators(graph, CHEAP_BLOCK)


def _entries(matrix: Matrix, jacobian: Matrix) -> tuple[Array, Array]:
    """The rows and columns of the entries of H, J and J.T."""
    constraints, variables = _row_of_each(jacobian) + jacobian.shape[1], jacobian.indices
    return (
        np.concatenate((_row_of_each(matrix), constraints, variables)),
        np.concatenate((matrix.indices, variables, constraints)),
    )


def _row_of_each(matrix: Matrix) -> Array:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _equilibrate(
    diagonal: Array, matrix: Matrix, jacobian: Matrix, delta: Array, least: Array
) -> Array:
    """Factors that bring the diagonals of H and of its Schur complement to about 1."""
    compliance = 1 / (np.abs(diagonal) + np.abs(matrix.diagonal()) + least)
    squares = jacobian.data**2 * compliance[jacobian.indices]
    schur = np.bincount(_row_of_each(jacobian), squares, delta.size) + delta
    return np.sqrt(np.concatenate((compliance, np.where(schur > 0, 1 / schur, 0.0))))


def _corrected(factors: KKTFactors, correction: Correction) -> KKTFactors | None:
    """Take in the low-rank part of H by Woodbury's identity."""
    vectors, core, inverse = correction
    border = np.zeros((len(vectors), factors.units.size))
    border[:, factors.pattern.places[: vectors.shape[1]]] = vectors
    border *= factors.units
    images = factors.near.solve(border.T)
    capacitance = core - border @ images
    if not np.isfinite(capacitance).all():
        return None
    balance = 1 / np.sqrt(np.abs(core).max(axis=1))
    values, axes = np.linalg.eigh(capacitance * balance * balance[:, None])
    axes *= balance[:, None]
    negative = np.count_nonzero(values < 0) - np.count_nonzero(np.linalg.eigvalsh(core) < 0)

    def solve(rhs: Array) -> Array:
        first = factors.near.solve(rhs)
        return first + images @ (axes @ ((border @ first) @ axes / values))

    def times(v: Array) -> Array:
        return factors.times(v) - (inverse @ (border @ v)) @ border

    near = Factors(solve, factors.near.negative + int(negative))
    return KKTFactors(times, near, factors.pattern, factors.units, factors.m)
