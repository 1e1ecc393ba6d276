"""The model at an iterate, a step, and what a solver of the subproblem offers."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, lapack

from ippg.arrays import Array, any_of
from ippg.hessians.curvature import Correction, Curvature
from ippg.problem.fit.problem import FitPoint
from ippg.solver.monitor import Monitor
from ippg.solver.state import State


class Model(NamedTuple):
    """own gradient @ d + d @ secant @ d / 2 + the terms at z + J d, and damping in the metric."""

    point: FitPoint
    g: float | None  # with its terms of z at z itself, not at the lifted variables
    is_feasible: bool  # whether the constraints hold, and x is known to be in the domain of g
    secant: Curvature | None
    metric: Array  # a step's squared length is d @ (metric * d)
    extent: float  # the length of a move of each variable by its magnitude
    size: float  # of the objective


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

    def slopes(self, point: FitPoint) -> Array:
        """The objective's by z, at the end of the last step."""

    def state(self, point: FitPoint, g: float | None, may_be_final: bool) -> State:
        """With the multipliers and the curvature of the last step that `within` found."""


def summed(one: Curvature, other: Curvature | None) -> Curvature:
    """Neither may be an operator."""
    if other is None:
        return one
    if one.is_dense:
        is_plain = other.is_dense and other.correction is None and not any_of(other.diagonal)
        return Curvature(
            one.diagonal, one.matrix + (other.matrix if is_plain else other.explicit())
        )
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
