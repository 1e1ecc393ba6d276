"""The smooth half of the splitting: f and the constraints, expanded at one point."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ippg.arrays import Array, Matrix, length_of
from ippg.problem.point import Point

#: A derivative that the model predicts to this share is taken to be the model's own: rounding
#: or the noise of differences would otherwise keep changing the map, which then never converges.
_ROUNDING, _DIFFERENCES = 1e-13, 1e-7
#: A diagonal Hessian is adopted once it predicts the change of the gradient to this share.
_SEPARABLE = 1e-4
#: The map is stable if the model's curvature is over half the true one.
_UNDERESTIMATE = 1.5
#: A bound on the curvature is lowered once it is this many times what the moves have met.
_OVERESTIMATE = 4.0
#: Below this density, a Jacobian that came as an array is factored as a sparse matrix.
_SPARSE = 0.1


class Model(NamedTuple):
    point: Point  # where it is expanded
    gradient: Array
    jacobian: Matrix
    norms: Array  # of the Jacobian's rows
    curvature: Array  # the Lagrangian's diagonal Hessian, or else a bound on it in every entry
    secant: Array  # the diagonal that explains the last move
    steepest: float = 0.0  # the largest curvature along a move since `relaxed`
    separable: bool = False  # whether `curvature` is the diagonal Hessian
    curved: bool = False  # whether the Jacobian has ever changed
    exact: bool = False  # whether it predicted the derivatives at `point`

    def at(self, x: Array) -> tuple[Array, Array]:
        """The gradient of f and the values of the constraints, as predicted."""
        move = x - self.point.x
        return self.gradient + self.curvature * move, self.point.c + self.jacobian @ move


def first_model(point: Point) -> Model:
    zeros = np.zeros(point.x.size)
    return Model(point, point.gradient, *_with_norms(point.jacobian), zeros, zeros)


def moved(model: Model, point: Point, y: Array, differenced: bool) -> Model:
    """The model at a new point. A part that is unchanged stays the same object."""
    old, move = model.point, point.x - model.point.x
    if not move.any():
        return model
    noise = _DIFFERENCES if differenced else _ROUNDING
    linear = point.jacobian is old.jacobian or _agree(point.jacobian, old.jacobian, noise)
    predicted = model.gradient + model.curvature * move
    error = noise * (length_of(point.gradient) + length_of(model.curvature * point.x))
    if point.gradient_error is not None:
        error += 2 * length_of(point.gradient_error)
    if linear and length_of(point.gradient - predicted) <= error:
        return model._replace(point=point, gradient=predicted, exact=True)

    change = point.gradient - old.gradient
    if not linear:
        change = change + point.jacobian.T @ y - old.jacobian.T @ y
        jacobian, norms = _with_norms(point.jacobian)
        model = model._replace(jacobian=jacobian, norms=norms, curved=True)
    model = model._replace(point=point, gradient=point.gradient, exact=False)
    return _learnt(model, move, change) if length_of(change) > 10 * error else model


def relaxed(model: Model) -> Model:
    """Let go of a bound on the curvature that no recent move has come near."""
    if not model.separable and 0 < _OVERESTIMATE * model.steepest < model.curvature[0]:
        model = model._replace(curvature=np.full_like(model.curvature, 2 * model.steepest))
    return model._replace(steepest=0.0)


def _learnt(model: Model, move: Array, change: Array) -> Model:
    """Change the curvature only when it is far off, since that restarts the acceleration."""
    size = length_of(change)
    steepness = size / length_of(move)
    separable = length_of(model.secant * move - change) <= _SEPARABLE * size
    adequate = length_of(model.curvature * np.abs(move) - np.abs(change)) <= size / 2
    secant = np.where(move != 0, change / move, model.secant)
    model = model._replace(secant=secant, steepest=max(model.steepest, steepness))
    if separable and not (model.separable and adequate):
        return model._replace(curvature=np.abs(secant), separable=True)
    if not adequate and (model.separable or steepness > _UNDERESTIMATE * model.curvature[0]):
        return model._replace(curvature=np.full(move.size, model.steepest), separable=False)
    return model


def _agree(new: Matrix, old: Matrix, noise: float) -> bool:
    return bool(not new.size or abs(new - old).max() <= noise * abs(old).max())


def _with_norms(jacobian: Matrix) -> tuple[Matrix, Array]:
    if isinstance(jacobian, np.ndarray) and np.count_nonzero(jacobian) < _SPARSE * jacobian.size:
        jacobian = sparse.csr_array(jacobian)
    return jacobian, np.sqrt((jacobian * jacobian) @ np.ones(jacobian.shape[1]))
