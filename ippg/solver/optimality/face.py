"""The active face at a point: the moves that the active constraints, the bounds and g allow."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ippg.arrays import Array, Matrix, largest
from ippg.hessians.curvature import Curvature
from ippg.jacobians import Diagonal
from ippg.kkt import Solve
from ippg.kkt.systems import Linearized, factor
from ippg.problem.matrices import stack
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.state import Multipliers
from ippg.term import Term

#: Lets dependent constraints share their multipliers; relative to each one's own compliance.
_DUAL_REGULARISATION = 1e-13
#: A prox that jumps returns to x only for a short step. Each try is this much shorter.
_SHORTER, _MOST_TRIES = 1e-2, 5


class Face(NamedTuple):
    active: Array  # the indices of the active constraints
    normals: Matrix  # their gradients, then those of active bounds that `g` does not hold
    g: Linearized  # the Jacobian of the prox, which has g's curvature and what it holds still
    diagonal: Array  # the rough, positive diagonal of the Hessian

    def factor(self, hessian: Curvature) -> Solve | None:
        """A solver of the KKT system on the face; None if no form of it fits in memory.

        It takes (a, b) to (d, y), with (hessian + g's curvature) d + normals.T y = a on the entries
        that g leaves free, and normals d = b.
        """
        jacobian = self.g.jacobian
        moves = jacobian.diagonal != 0 if isinstance(jacobian, Diagonal) else 1.0
        compliance = (self.normals * self.normals).dot(moves / self.diagonal)
        delta = np.where(compliance > 0, _DUAL_REGULARISATION * compliance, 1.0)
        return factor(hessian, self.g, self.normals, delta, self.diagonal)


def active_face(problem: Problem, point: Point, multipliers: Multipliers, diagonal: Array) -> Face:
    """A limit is active if its multiplier is not 0. `diagonal` must be positive."""
    y, subgradient, y_bounds = multipliers
    active = ((y != 0) | (problem.c_lb == problem.c_ub)).nonzero()[0]
    normals = point.jacobian if active.size == y.size else point.jacobian[active]
    held = (y_bounds != 0) | (problem.lb == problem.ub)
    if problem.term is None:
        return Face(active, normals, Linearized(Diagonal(1.0 - held), 1.0, False), diagonal)
    g = _linearized(problem.term, point.x, subgradient, diagonal)
    if isinstance(g.jacobian, Diagonal):
        g = g._replace(jacobian=Diagonal(g.jacobian.diagonal * ~held))
    elif held.any():
        axes = sparse.csr_array(sparse.identity(problem.n, format="csr"))[held.nonzero()[0]]
        normals = stack([normals, axes], problem.n)
    return Face(active, normals, g, diagonal)


def _linearized(term: Term, x: Array, subgradient: Array, diagonal: Array) -> Linearized:
    longest = min(term.max_step, term.continuous_below or np.inf) / 2
    step = term.even_steps(np.minimum(1 / diagonal, longest))
    for _ in range(_MOST_TRIES):
        move = step * subgradient
        back, jacobian = term.linearize(x + move, step)
        if term.convex or largest(np.abs(back - x)) <= 1e-3 * largest(np.abs(move)):
            break
        step = _SHORTER * step
    return Linearized(jacobian, step, False)
