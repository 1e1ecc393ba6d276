"""The KKT system of a solution on its active face, factored and tested for singularity."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ippg.analysis.active import ActiveSet, find_active_set, normal_lengths
from ippg.analysis.hessian import Hessian, rough_diagonal
from ippg.analysis.solution import Solution
from ippg.arrays import Array, largest, length_of
from ippg.hessians.curvature import Curvature
from ippg.jacobians import Diagonal, LowRank
from ippg.kkt import Solve
from ippg.solver.optimality.face import Face

#: This share of the diagonal keeps most singular systems finite, and biases no other.
_RIDGE = 1e-15
#: The system is singular if the Hessian's error is this share of its least curvature on the face.
_SINGULAR = 0.1
#: The factors let constraints give a little. Refinement ends once they give less than this share.
_REFINED, _MOST_REFINEMENTS = 1e-10, 3
#: A prox that couples all entries leaves a sparse Hessian to conjugate gradients, which can fail.
#: Up to this size a dense factorisation takes a second or two, and cannot.
_LARGEST_DENSE = 2000


class System(NamedTuple):
    solution: Solution
    active_set: ActiveSet
    hessian: Hessian
    solve: Solve  # as `Face.factor` describes
    ridge: Array  # what that adds to the Hessian's diagonal
    undetermined: Array  # the variables that take part in a direction without curvature


def free_variables(solution: Solution) -> Array:
    """Those whose column of the Hessian is needed."""
    still = find_active_set(solution, rough_diagonal(solution)).still
    return ~still & (solution.problem.lb < solution.problem.ub)


def factor_system(solution: Solution, active_set: ActiveSet, hessian: Hessian) -> System:
    """A singular system is regularised by the Hessian's error, so that it can still be solved."""
    face, matrix = active_set.face, hessian.matrix
    structured = isinstance(face.g.jacobian, Diagonal | LowRank)
    if sparse.issparse(matrix) and not structured and matrix.shape[0] <= _LARGEST_DENSE:
        matrix = matrix.toarray()

    def with_ridge(ridge: Array) -> Solve:
        return _factor(face, Curvature(ridge, matrix, None, hessian.diagonal))

    solve = with_ridge(ridge := _RIDGE * hessian.diagonal)
    share, direction = _weakest_direction(solve, face, hessian.error)
    if share < _SINGULAR:
        return System(solution, active_set, hessian, solve, ridge, np.zeros(direction.size, bool))
    solve = with_ridge(ridge := 2 * hessian.error)
    direction = np.abs(_weakest_direction(solve, face, hessian.error)[1])
    direction[solution.size :] = 0.0
    involved = ~(direction <= 0.1 * largest(direction)) & ~active_set.still
    return System(solution, active_set, hessian, solve, ridge, involved)


def factor_normals(face: Face) -> Solve:
    """A solver that finds short moves along the face, at no product with the Hessian."""
    return _factor(face, Curvature(np.ones(face.diagonal.size) / face.g.gamma))


def dependent_limits(face: Face, normals: Solve) -> Array:
    """Which active limits cannot move on their own, because others or g fix them already."""
    lengths = normal_lengths(face)
    wanted = lengths * np.random.default_rng(0).uniform(1, 2, lengths.size)
    move = normals(np.zeros(face.diagonal.size), wanted)[0]
    return np.abs(face.normals @ move - wanted) > 1e-4 * lengths


def _factor(face: Face, hessian: Curvature) -> Solve:
    """With iterative refinement, so that the constraints hold to rounding if they can."""
    solve = face.factor(hessian) or (lambda a, b: (a * np.nan, b * np.nan))
    lengths, root = normal_lengths(face), np.sqrt(face.diagonal)

    def refined(a: Array, b: Array) -> tuple[Array, Array]:
        d, y = solve(a, b)
        for _ in range(_MOST_REFINEMENTS if b.size else 0):
            missed = b - face.normals @ d
            if not largest(np.abs(missed) / lengths) > _REFINED * largest(np.abs(d) * root):
                break
            more_d, more_y = solve(np.zeros(a.size), missed)
            d, y = d + more_d, y + more_y
        return d, y

    return refined


def _weakest_direction(solve: Solve, face: Face, error: Array) -> tuple[float, Array]:
    """By inverse iteration: the error's share in the least curvature, and that direction."""
    root, none = np.sqrt(error), np.zeros(face.normals.shape[0])
    first = root * solve(root * np.random.default_rng(0).normal(size=root.size), none)[0]
    if length_of(first) < 1e-4 * _SINGULAR:  # a random start is seldom that near to orthogonal
        return 0.0, first
    second = root * solve(root * first, none)[0]
    return length_of(second) / length_of(first), second
