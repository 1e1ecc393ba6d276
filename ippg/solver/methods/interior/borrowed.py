"""The Hessian of the objective and the long constraints, on the pattern of the short ones.

A running cost usually couples only variables that the dynamics couple too. Then a few differences
of its gradient give its whole Hessian, where limited memory would need thousands of steps. One
more probe tests that guess each time.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ippg.arrays import EPS, Array, Matrix, length_of, scattered_signs
from ippg.kkt.ordering import graph_of
from ippg.problem.differences.colouring import colour_columns
from ippg.problem.problem import Problem
from ippg.solver.methods.interior.elements import LONGEST, probe_moves
from ippg.solver.methods.interior.form import Linearization

#: Each colour costs a gradient per step.
_MOST_COLOURS = 60
#: The matrix must predict the change of the gradient along the extra probe to this share.
_MISFIT = 1e-3


class BorrowedPattern:
    def __init__(self, problem: Problem, jacobian: Matrix, scales: Array) -> None:
        self._problem, self._scales = problem, scales
        short = jacobian[(np.diff(jacobian.indptr) <= LONGEST).nonzero()[0]]
        links = sparse.csr_array((np.ones(short.nnz), short.indices, short.indptr), short.shape)
        # A variable in many constraints, such as a final time, would need a colour for every other.
        links = links * (links.sum(axis=0) <= LONGEST)
        rows, columns = (links.T @ links).nonzero()
        self._entries = graph_of(rows, columns, scales.size).tocoo()
        self._colours = colour_columns(sparse.csc_array(self._entries))
        #: False once the pattern has proved wrong or too costly.
        self.fits = bool(self._colours.max() < _MOST_COLOURS)

    def measure(
        self, at: Linearization, weights: Array, with_objective: bool, strict: Array
    ) -> Matrix | None:
        """The Hessian of the constraints under `weights`, and perhaps of the objective.

        None if the pattern does not fit, or a probe would leave the strict constraints.
        """
        problem, n, colours = self._problem, self._scales.size, self._colours
        x = at.point.x[:n]
        moves = probe_moves(problem, x, self._scales, EPS**0.5)
        test = moves * (0.7 + 0.3 * scattered_signs(n))
        probes = [moves * (colours == colour) for colour in range(colours.max() + 1)] + [test]
        here, changes = at.transposed @ weights + with_objective * at.gradient, []
        for move in probes:
            probe = np.concatenate(
                (np.clip(x + move, problem.lb[:n], problem.ub[:n]), at.point.x[n:])
            )
            values = problem.constraint_values(probe)
            if not problem.holds_strictly(values)[strict].all():
                return None
            point = problem.point(probe, at.point.f, values, strict, self._scales)
            changes.append(
                (point.jacobian.T @ weights + with_objective * point.gradient)[:n] - here
            )

        rows, columns = self._entries.row, self._entries.col
        entries = np.array(changes)[colours[columns], rows] / moves[columns]
        entries[(moves[rows] == 0) | ~np.isfinite(entries)] = 0.0
        half = sparse.csr_array((entries / 2, (rows, columns)), shape=(n, n))
        matrix, seen = half + half.T, self._scales * (moves != 0)
        missed = length_of((matrix @ test - changes[-1]) * seen)
        self.fits = missed <= _MISFIT * length_of(changes[-1] * seen)
        return matrix if self.fits else None
