"""The variables and rows of the interior method: the user's, and those that g's structure adds.

The variables are x and the structure's extra ones. The rows are the user's constraints, then each
linear function of the variables on which a kink acts, and last those of the cones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ippg.arrays import Array, Matrix, dense
from ippg.hessians.curvature import Curvature, resized
from ippg.kkt.pattern import Assembler, Entries, Reader
from ippg.problem.lifted import LiftedProblem
from ippg.problem.matrices import with_entries
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.methods.interior.cones import Cones
from ippg.structure import Structure

#: A Jacobian with a greater share of nonzeros is kept as an array.
_DENSE_SHARE = 0.3


class Jacobian(NamedTuple):
    matrix: Matrix
    transposed: Matrix
    magnitudes: Matrix  # of the entries
    transposed_magnitudes: Matrix


class Linearization(NamedTuple):
    """Values and first derivatives at some variables."""

    point: Point | None  # of the problem; None where the values come from a quadratic model
    own: Point | None  # the same in the user's variables and rows
    f: float
    c: Array
    gradient: Array
    jacobian: Jacobian

    def residual(self, w: Array) -> Array:
        return self.c - w[self.gradient.size :]

    def lagrangian_gradient(self, y: Array) -> Array:
        return self.gradient + self.jacobian.transposed @ y

    def moved(self, move: Array, hessian: Curvature) -> Linearization:
        """The values that the quadratic model gives after a move of the variables."""
        change = hessian.times(move)
        f = self.f + float((self.gradient + change / 2).dot(move))
        c = self.c + self.jacobian.matrix @ move
        return Linearization(None, None, f, c, self.gradient + change, self.jacobian)


def own_point(problem: Problem, point: Point) -> Point:
    """In the user's variables and rows."""
    return problem.unlifted(point) if isinstance(problem, LiftedProblem) else point


class Rows:
    """Lays out w = (variables, slacks of the rows), and evaluates the rows."""

    def __init__(self, problem: Problem, structure: Structure) -> None:
        self.problem, (kinks, norms, cones, extra, matrix) = problem, structure
        self.own_n, self.own_m = problem.n - problem.n_auxiliary, problem.m - problem.n_auxiliary
        self.n = self.own_n + extra
        inputs = problem.n + extra  # of the structure's matrix
        places = np.full(inputs + (0 if matrix is None else matrix.shape[0]), -1)
        places[: self.own_n], places[problem.n : inputs] = np.split(np.arange(self.n), [self.own_n])
        is_row = np.zeros(places.size, bool)
        is_row[kinks.entries] = True
        sources = (is_row & (places < 0)).nonzero()[0]
        places[sources] = self.n + self.own_m + np.arange(sources.size)
        #: The entry of w on which each of the structure's kinks acts.
        self.kinked = places[kinks.entries]
        is_head = np.zeros(cones.entries.size, bool)
        is_head[np.cumsum(cones.sizes) - cones.sizes] = True
        order = np.argsort(~is_head, kind="stable")
        self.cone_centers = np.concatenate((cones.center[order], norms.center))
        self.cones = None
        if self.cone_centers.size:
            self.cones = Cones(np.concatenate((cones.sizes - 1, norms.sizes)), norms.weight)
        #: Which entry of the structure's w each added row is.
        self.sources = np.concatenate((sources, cones.entries[order], norms.entries))
        self.m = self.own_m + self.sources.size
        self.size = self.n + self.m
        self.of_cones = slice(self.size - self.cone_centers.size, self.size)
        self._links = (self.sources >= self.own_n) & (self.sources < problem.n)
        #: The added rows as a function of (x, u, extra variables).
        self._selection = None
        self._added = problem.lifting
        if extra or not np.array_equal(self.sources, np.arange(self.own_n, problem.n)):
            self._selection, self._added = self._added_rows(matrix, inputs)
        #: Whether g has more to it than kinks on x and u.
        self.is_indirect = matrix is not None or self.cones is not None
        #: Marks the cones that act on x itself, where a zero has to be exact.
        self.is_direct_cone = self._direct_cones()
        self._is_dense: bool | None = None
        self._read, self._assemble = Reader(), Assembler((self.m, self.n))
        self._added_entries: list[Entries] = []
        self._last: Jacobian | None = None
        self.is_linear = bool(problem.linear.all())

    def _added_rows(self, matrix: Matrix | None, inputs: int) -> tuple[Matrix, Matrix]:
        problem, n = self.problem, self.own_n
        blocks = [sparse.identity(inputs, format="csr")] + ([] if matrix is None else [matrix])
        selection = sparse.csr_array(sparse.vstack(blocks, "csr"))[self.sources]
        direct = selection[:, np.r_[:n, problem.n : inputs]]
        if (lifting := problem.lifting) is None:
            return selection, direct
        if isinstance(lifting, np.ndarray) and self.cones is None and self.n <= 2 * n:
            added = direct.toarray()
            added[:, :n] += selection[:, n : problem.n] @ lifting
            return selection, added
        through = sparse.csr_array(selection[:, n : problem.n] @ sparse.csr_array(lifting))
        through.resize(direct.shape)
        return selection, sparse.csr_array(direct + through)

    def _direct_cones(self) -> Array:
        if self.cones is None:
            return np.zeros(0, bool)
        problem, is_direct = self.problem, np.zeros(self.sources.max() + self.problem.n, bool)
        is_direct[: self.own_n] = True
        for image in problem.images:
            is_direct[self.own_n : problem.n][image.rows] = image.copies
        return self.cones.sums(is_direct[self.sources[-self.cones.labels.size :]]) > 0

    def with_extra_scales(self, scales: Array, magnitudes: Matrix) -> Array:
        """An extra variable is as large as what it balances in its rows."""
        if self.n == self.own_n:
            return scales
        known = np.concatenate((scales, np.zeros(self.n - self.own_n)))
        moves = np.sqrt((magnitudes * magnitudes) @ (known * known))
        extra = (magnitudes.T @ moves / (magnitudes.T @ (moves > 0)))[self.own_n :]
        return np.concatenate((scales, np.where(extra > 0, extra, scales.mean())))

    def multipliers_of(self, y: Array) -> Array | None:
        """Those of the rows from those of the problem, unless g has rows that those leave open."""
        if self.is_indirect:
            return None
        return np.concatenate((y[: self.own_m], y[self.own_m + self.sources - self.own_n]))

    def problem_multipliers(self, y: Array) -> Array:
        return np.concatenate((y[: self.own_m], self.pulled_back(y)[self.own_n :]))

    def by_problem(self, hessian: Curvature) -> Curvature:
        """The Hessian by the problem's variables."""
        if self.n == self.own_n == self.problem.n:
            return hessian
        return resized(resized(hessian, self.own_n), self.problem.n)

    def variables_of(self, point: Point) -> Array:
        return np.concatenate((point.x[: self.own_n], np.zeros(self.n - self.own_n)))

    def lifted(self, w: Array) -> Array:
        """The problem's variables: x, and u at its slacks, or at A x where it has none."""
        x, lifting = w[: self.own_n], self.problem.lifting
        if lifting is None:
            return x
        slacks = w[self.n + self.own_m :]
        if self._selection is None:
            return np.concatenate((x, slacks))
        both = np.concatenate((x, lifting @ x))
        both[self.sources[self._links]] = slacks[self._links]
        return both

    def pulled_back(self, y: Array) -> Array:
        """What the multipliers of the added rows add to g's subgradient, on (x, u)."""
        if self._selection is None:
            return np.concatenate((np.zeros(self.own_n), y[self.own_m :]))
        return (self._selection.T @ y[self.own_m :])[: self.problem.n]

    def values(self, w: Array, of_problem: Array) -> Array:
        """Those of all rows, given those of the problem's constraints."""
        if self._added is None:
            return of_problem
        return np.concatenate((of_problem[: self.own_m], self._added @ w[: self.n]))

    def linearize(self, point: Point, c: Array) -> Linearization:
        own = own_point(self.problem, point)
        gradient = own.gradient
        if self.n > self.own_n:
            gradient = np.concatenate((gradient, np.zeros(self.n - self.own_n)))
        if self._last is None or not self.is_linear:
            self._last = self._jacobian(own.jacobian)
        return Linearization(point, own, point.f, c, gradient, self._last)

    def _jacobian(self, own: Matrix) -> Jacobian:
        if self._is_dense is None:
            self._choose_form(own)
        if self._is_dense:
            matrix = dense(own)
            if self._added is not None:
                padded = np.pad(matrix, ((0, 0), (0, self.n - self.own_n)))
                matrix = np.concatenate((padded, self._added)) if self.own_m else self._added
            magnitudes = np.abs(matrix)
            return Jacobian(matrix, matrix.T, magnitudes, magnitudes.T)
        matrix, last = self._assemble([self._read(own), *self._added_entries]), self._last
        is_known = last is not None and last.matrix.indices is matrix.indices
        transposed = last.transposed if last is not None and is_known else matrix.T
        sizes = np.abs(matrix.data)
        return Jacobian(
            matrix,
            with_entries(transposed, matrix.data),
            with_entries(matrix, sizes),
            with_entries(transposed, sizes),
        )

    def _choose_form(self, own: Matrix) -> None:
        parts = [own] if self._added is None else [own, self._added]
        filled = sum(np.count_nonzero(p) if isinstance(p, np.ndarray) else p.nnz for p in parts)
        self._is_dense = self.cones is None and bool(filled > _DENSE_SHARE * self.m * self.n)
        if self._added is not None and self._is_dense:
            self._added = dense(self._added)
        elif self._added is not None:
            rows, columns, values = Reader()(self._added)
            self._added_entries = [Entries(rows + self.own_m, columns, values)]
