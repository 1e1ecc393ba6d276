"""The Hessians of short constraints, from differences of their sparse Jacobian.

Variables that share no constraint are moved together, so a trajectory of any length takes about
as many Jacobians as one constraint has variables. One quasi-Newton matrix for the sum of thousands
of constraints would take thousands of steps.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ippg.arrays import EPS, Array, Matrix
from ippg.problem.differences.colouring import colour_columns
from ippg.problem.differences.region import Region
from ippg.problem.problem import Problem
from ippg.solver.methods.interior.form import Linearization

#: A constraint on more variables than this would need too many probes.
LONGEST = 40
#: The Hessians are kept while they predict the change of the Jacobian to this share.
_MISFIT = 1e-3
#: Relative steps for a Jacobian that the user gives, and for one that is itself differenced.
_STEP, _STEP_ON_DIFFERENCES = EPS**0.5, EPS**0.25


def probe_moves(problem: Problem, x: Array, scales: Array, relative_step: float) -> Array:
    """Each variable's step, to the side on which its bounds leave more room."""
    lb, ub = problem.lb[: x.size], problem.ub[: x.size]
    steps = relative_step * np.maximum(scales, np.abs(x))
    return np.clip(x + np.where(ub - x >= x - lb, steps, -steps), lb, ub) - x


class Pattern:
    """The entries of some rows of the Jacobian, and each pair of them that shares a row."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, n = matrix, matrix.shape[1]
        lengths = np.diff(matrix.indptr)
        self.rows, self.columns = np.repeat(np.arange(lengths.size), lengths), matrix.indices
        self.colours = colour_columns(sparse.csc_array(matrix))
        self._keys = self.rows * n + self.columns
        partners = lengths[self.rows]
        self.first = np.repeat(np.arange(matrix.nnz), partners)
        offsets = matrix.indptr[self.rows] - (np.cumsum(partners) - partners)
        self.second = np.arange(self.first.size) + offsets[self.first]

    def entries_of(self, jacobian: Matrix) -> Array | None:
        """Its values on the pattern; None if it has entries elsewhere."""
        m, n = jacobian.shape
        keys = np.repeat(np.arange(m), np.diff(jacobian.indptr)) * n + jacobian.indices
        if np.array_equal(keys, self._keys):
            return jacobian.data
        places = np.searchsorted(self._keys, keys)
        if not np.array_equal(np.append(self._keys, -1)[places], keys):
            return None
        return np.bincount(places, jacobian.data, self._keys.size)


class ElementHessians:
    """Serves the `chosen` constraints, for as long as they turn out to be short."""

    def __init__(self, problem: Problem, chosen: Array, scales: Array) -> None:
        self._problem, self._scales = problem, scales
        self.rows = chosen.nonzero()[0]
        self._pattern = Pattern(sparse.csr_array((self.rows.size, scales.size)))
        self._last: Linearization | None = None
        self._first = self._second = np.zeros(0, np.intp)
        self._values = np.zeros(0)  # one per curved pair of entries

    def at(self, at: Linearization, y: Array) -> Matrix:
        if not self._still_fits(at):
            while not self._measure(at):
                pass
        self._last, pattern = at, self._pattern
        terms = self._values * y[self.rows][pattern.rows[self._first]] / 2
        places = pattern.columns[self._first], pattern.columns[self._second]
        half = sparse.csr_array((terms, places), shape=(self._scales.size,) * 2)
        return half + half.T

    def _still_fits(self, at: Linearization) -> bool:
        if self._last is None:
            return False
        pattern, n = self._pattern, self._scales.size
        before, after = (pattern.entries_of(a.jacobian[self.rows]) for a in (self._last, at))
        if before is None or after is None:
            return False
        step = (at.point.x - self._last.point.x)[:n][pattern.columns[self._second]]
        predicted = np.bincount(self._first, self._values * step, after.size)
        scales, precision = self._scales[pattern.columns], self._relative_step() ** 2
        missed = np.abs(after - before - predicted) * scales
        allowed = (_MISFIT * np.abs(predicted) + 10 * precision * np.abs(after)) * scales
        return bool((np.bincount(pattern.rows, missed - allowed) <= 0).all())

    def _measure(self, at: Linearization) -> bool:
        """False if the pattern had to grow first: an entry that is zero may have been left out."""
        pattern, x = self._pattern, at.point.x[: self._scales.size]
        here = self._entries_or_grow(at.jacobian)
        if here is None:
            return False
        moves = probe_moves(self._problem, x, self._scales, self._relative_step())
        changes = np.zeros((pattern.colours.max() + 1, here.size))
        for colour in range(len(changes)):
            there = self._entries_or_grow(self._jacobian(x + moves * (pattern.colours == colour)))
            if there is None:
                return False
            changes[colour] = there - here
        changes[~(np.abs(changes) > 4 * self._relative_step() ** 2 * np.abs(here))] = 0.0
        moved = pattern.columns[pattern.second]
        values = changes[pattern.colours[moved], pattern.first] / moves[moved]
        curved = np.isfinite(values) & (values != 0)
        self._first, self._second = pattern.first[curved], pattern.second[curved]
        self._values = values[curved]
        return True

    def _entries_or_grow(self, jacobian: Matrix) -> Array | None:
        part = jacobian[self.rows]
        entries = self._pattern.entries_of(part)
        if entries is None:
            ones = sparse.csr_array((np.ones(part.nnz), part.indices, part.indptr), part.shape)
            union = self._pattern.matrix + ones
            union.sort_indices()
            short = (np.diff(union.indptr) <= LONGEST).nonzero()[0]
            self.rows, self._pattern = self.rows[short], Pattern(union[short])
        return entries

    def _relative_step(self) -> float:
        return _STEP_ON_DIFFERENCES if self._problem.constraints.differenced else _STEP

    def _jacobian(self, x: Array) -> Matrix:
        problem, constraints = self._problem, self._problem.constraints
        problem.budget.check()
        lb, ub = problem.lb[: x.size], problem.ub[: x.size]
        x = np.clip(x, lb, ub)
        c = constraints.values(x) if constraints.differenced else np.zeros(constraints.m)
        box = Region(x, lb, ub)
        return sparse.csr_array(constraints.linearize(x, c, box, self._scales).jacobian)
