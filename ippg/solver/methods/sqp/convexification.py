"""The Hessian that the subproblem gets: positive definite, and as near the true one as may be."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, dense_rows, largest, product
from ippg.hessians.convexify import convexify, is_definite
from ippg.hessians.curvature import Curvature
from ippg.solver.methods.sqp.model import Model


class Convexified(NamedTuple):
    hessian: Curvature
    #: Per constraint, the weight of its gradient's outer product, as in an augmented Lagrangian.
    augmentation: Array | None = None


def regularized(model: Model) -> Convexified:
    """With the least damping alone. If that is not convex, the subproblem's solver fails."""
    return Convexified(model.hessian.plus(model.least_damping))


def convexified(model: Model, y: Array, held: Array | None, elastic: bool) -> Convexified:
    """A dense Hessian, around the face of the multipliers y and of the `held` variables.

    By default those are the ones that the last step held.
    """
    scales, constraints, n = model.scales, model.constraints, model.scales.size
    of_g = model.iterate.g_curvature
    added = model.least_damping
    matrix = model.hessian.plus(added + of_g if of_g else added).explicit()
    diagonal = np.full(n, -of_g)  # the subproblem holds g itself
    if is_definite(matrix):
        return Convexified(Curvature(diagonal, matrix))

    active = (y != 0) | ~constraints.inequality
    active = (active & constraints.strict if elastic else active).nonzero()[0]
    normals = dense_rows(model.linear.jacobian, active) * scales
    lengths = np.add.reduce(normals * normals, 1) + 1e-300
    gram = product(normals.T / lengths, normals)
    gram.ravel()[:: n + 1] += model.term.held(model.iterate.last) if held is None else held
    squares = scales * scales[:, None]
    floor = -largest(-added * squares.diagonal())
    matrix, weight = convexify(matrix * squares, gram, floor, model.unexplored_curvature)
    augmentation = None
    if weight:
        augmentation = np.zeros(y.size)
        augmentation[active] = weight / lengths
    return Convexified(Curvature(diagonal, matrix / squares), augmentation)
