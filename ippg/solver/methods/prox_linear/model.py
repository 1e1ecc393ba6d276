"""The model at an iterate, the metric of the trust region, and a step."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, lapack

from ippg.arrays import Array, Matrix, largest
from ippg.hessians.curvature import Correction, Curvature
from ippg.problem.fit.problem import FitPoint, Tangent
from ippg.solver.monitor import Monitor
from ippg.solver.state import State

#: A variable counts for at least this share of the most telling one, each moved by its magnitude.
#: Otherwise one that hardly matters at the start can run off to where it never will.
_LEAST_WEIGHT = 0.03


class Model(NamedTuple):
    """own gradient @ d + d @ secant @ d / 2 + the terms at z + J d, and damping in the metric."""

    point: FitPoint
    g: float | None  # with its terms of z at z itself, not at the lifted variables
    is_feasible: bool  # whether the constraints hold, and x is known to be in the domain of g
    secant: Curvature | None
    metric: Array  # a step's squared length is d @ (metric * d)


class Step(NamedTuple):
    x: Array  # where it ends, with any lifted variables
    d: Array  # without them
    length: float
    predicted: float  # the fall of the model, without the damping
    damping: float
    g: float | None = 0.0  # at its end, with the lifted variables standing for z
    g_change: float = 0.0  # from the model's g to that


class Subproblem(Protocol):
    """A solver of one model after another. None means that it failed."""

    #: Whether a step's multipliers hold only where it ends, so that even the last must be taken.
    ends_with_step: bool
    #: The model's, or what takes its place where that would leave negative curvature.
    secant: Curvature | None

    def set_model(self, model: Model) -> None: ...

    def within(self, radius: float) -> Step | None:
        """The model's least, with as much damping as keeps it to about the radius."""

    def corrected(self, step: Step, z: Array) -> Step | None:
        """The same with that step's damping, and with another constant in z + J d."""

    def has_converged(self, step: Step, monitor: Monitor) -> bool: ...

    def state(self, point: FitPoint, g: float | None, may_be_final: bool) -> State:
        """With the multipliers and the curvature of the last step that `within` found."""


class Metric:
    """Each variable's greatest effect on z so far, which makes steps the same in any units."""

    def __init__(self, tangent: Tangent, g_of_z: float) -> None:
        """`g_of_z` is the value of the terms that are not smooth."""
        z, slopes, weights = tangent.z, tangent.slopes, tangent.weights
        self._rows: Array | None = None
        if np.count_nonzero(weights) < z.size:
            # Where a term has no curvature, take that of a square with a like value and slope.
            rest = z[slopes.size :]
            of_slopes = slopes * slopes * (slopes.size / (2 * abs(tangent.value) or 1.0))
            of_rest = np.full(rest.size, abs(g_of_z) / (rest.dot(rest) or 1.0) or 1.0)
            self._rows = np.concatenate([np.where(weights > 0, weights, of_slopes), of_rest])
        self._greatest: Array | float = 0.0

    def at(self, tangent: Tangent, magnitudes: Array) -> Array:
        if self._rows is None:
            columns = tangent.gauss_newton.absolute_diagonal()
        else:
            columns = _column_squares(tangent.jacobian, self._rows)
        self._greatest = greatest = np.maximum(self._greatest, columns)
        squares = magnitudes * magnitudes
        level = largest(greatest * squares)
        level = level or largest(np.abs(tangent.own.gradient) * magnitudes) or 1.0
        return np.maximum(greatest, _LEAST_WEIGHT**2 * level / squares)


def _column_squares(matrix: Matrix, weights: Array) -> Array:
    return weights @ (matrix * matrix)


def summed(one: Curvature, other: Curvature | None) -> Curvature:
    """Neither may be an operator."""
    if other is None:
        return one
    if one.is_dense:
        return Curvature(one.diagonal, one.matrix + other.explicit())
    if other.is_dense:
        return summed(other, one)
    if one.matrix is None:
        one = one._replace(matrix=sparse.csr_array(2 * one.diagonal.shape))
    matrix = one.matrix if other.matrix is None else one.matrix + other.matrix
    correction = one.correction or other.correction
    if one.correction and other.correction:
        factors, cores, inverses = zip(one.correction, other.correction, strict=True)
        correction = Correction(np.vstack(factors), block_diag(*cores), block_diag(*inverses))
    rough = one.absolute_diagonal() + other.absolute_diagonal()
    diagonal = one.diagonal + other.diagonal
    return Curvature(diagonal, matrix, correction, rough - diagonal)


def convexified(model: Model) -> Curvature | None:
    """The secant term, with the model's negative curvature mirrored."""
    secant = model.secant
    if secant is None or not secant.is_dense:
        return secant
    scales = np.sqrt(model.metric * model.metric[:, None])
    matrix = secant.explicit()
    values, vectors, _ = lapack.dsyevd(
        (model.point.tangent.gauss_newton.explicit() + matrix) / scales
    )
    raised = (vectors * np.maximum(-2 * values, 0.0)).dot(vectors.T) * scales
    return Curvature(np.zeros(len(matrix)), matrix + raised)
