"""The smooth half of the splitting: f and the constraints, expanded at one point."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ippg.arrays import EPS, Array, Matrix, Step, length_of
from ippg.hessians.curvature import Curvature
from ippg.hessians.secant_diagonal import SecantDiagonal
from ippg.problem.matrices import SMALL_ENTRIES
from ippg.problem.point import Point
from ippg.term import Term

#: Derivatives that agree to this many roundings are the same.
_ROUNDINGS = 500.0
#: A change of the curvature restarts the acceleration. So it is raised only once a move has met
#: the first multiple of it, and lowered once no move has met the second.
_UNDERESTIMATE, _OVERESTIMATE = 1.25, 0.25
#: f looks separable if a diagonal predicts the change of its gradient to this share.
_SEPARABLE = 0.3
#: Squares of units that are within this factor of their median are taken to be one.
_ONE_UNIT = 100.0
#: A move that is taken back shortens the next by at most this factor.
_MOST_SHRINK = 100.0
#: Below this density, a Jacobian that came as an array is used as a sparse matrix.
_SPARSE = 0.1


class Model(NamedTuple):
    point: Point  # where it is expanded
    jacobian: Matrix
    #: The Lagrangian's: the matrix that the user gave, if any, plus a diagonal bound on the rest.
    hessian: Curvature
    error: float = np.inf  # of the gradient that it last predicted, per length of the move
    curved: bool = False  # whether the Jacobian has ever changed

    def gradient_at(self, x: Array) -> Array:
        point = self.point
        return point.gradient if x is point.x else point.gradient + self.hessian.times(x - point.x)

    def constraints_at(self, x: Array) -> Array:
        point = self.point
        return point.c if x is point.x else point.c + self.jacobian @ (x - point.x)


def first_model(point: Point) -> Model:
    return Model(point, _compact(point.jacobian), Curvature(np.zeros(point.x.size)))


class CurvatureBound:
    """Learns a diagonal that bounds the curvature along the moves: size / shape.

    Each method returns a model in which a part that is unchanged is still the same object.
    """

    def __init__(self, term: Term, prior: Array, guessed: bool) -> None:
        self._term = term
        self._fit = SecantDiagonal(prior, 0, guessed)
        self._shape = self._prior = self._fit.shape.copy()
        self._size = 0.0
        self._moves: list[tuple[Array, Array]] = []  # the steepest since `reviewed`, and the last
        self._steepest = 0.0
        self.is_concave = False  # whether a given Hessian has shown negative curvature

    def moved(self, model: Model, point: Point, y: Array) -> Model:
        """The model at a new point."""
        old, move = model.point, point.x - model.point.x
        change = point.gradient - old.gradient
        if not _has_same_jacobian(point, old):
            change = change + (point.jacobian.T @ y - old.jacobian.T @ y)
            model = model._replace(jacobian=_compact(point.jacobian), curved=True)
        if model.hessian.matrix is not None:
            explained = model.hessian.matrix @ move
            if move.dot(explained) < 0:  # the map would run away along this move
                self.is_concave, model = True, self.with_matrix(model, None)
            else:
                change = change - explained
        noise = _ROUNDINGS * EPS * length_of(point.gradient)
        if point.gradient_error is not None:
            noise += 2 * length_of(point.gradient_error)
        error = max(length_of(change - model.hessian.diagonal * move) - noise, 0.0)
        model = model._replace(point=point, error=error / length_of(move))
        if not (error and length_of(change) > 10 * noise):
            return model

        # An entry that g holds still says nothing of the curvature among the others.
        pair = move, change * (move != 0)
        if (along := float(move.dot(change))) > 0:
            self._fit.update(*pair, along)
        steepness = _steepness(pair, self._shape)
        is_steepest = not steepness < self._steepest
        self._moves = [pair if is_steepest else self._moves[0], pair]
        self._steepest = max(self._steepest, steepness)
        return self._refitted(model, 1.0) if steepness > _UNDERESTIMATE * self._size else model

    def stiffened(self, model: Model, move: Array, rise: float, steps: Step) -> Model:
        """After a move along which the Lagrangian rose by `rise` above its tangent."""
        square = move.dot(move / self._shape)
        present = self._size + move.dot(move / steps) / square
        self._size = self._steepest = min(2 * rise / square, _MOST_SHRINK * present)
        self._moves = [(move, self._size * move / self._shape)]
        return self._with_diagonal(model)

    def reviewed(self, model: Model) -> Model:
        """With a better shape, or a size that the recent moves have come near."""
        if self._moves and model.error:
            ratio = self._best_shape() / self._shape
            if self._steepest < _OVERESTIMATE * self._size:
                model = self._refitted(model, 2.0)
            elif _OVERESTIMATE * ratio.max() > ratio.min():
                model = self._refitted(model, 1.0)
        self._moves, self._steepest = [], 0.0
        return model

    def with_matrix(self, model: Model, matrix: Matrix | None) -> Model:
        """With a Hessian that the user gave, or without it again."""
        self._size, self._moves, self._steepest = 0.0, [], 0.0
        return model._replace(hessian=Curvature(np.zeros(self._shape.size), matrix), error=np.inf)

    def _refitted(self, model: Model, margin: float) -> Model:
        self._shape = self._best_shape()
        self._steepest = max(_steepness(pair, self._shape) for pair in self._moves)
        self._size = margin * self._steepest
        return self._with_diagonal(model)

    def _best_shape(self) -> Array:
        """The fitted one if f looks separable. Otherwise a fit is no safe bound, and tells
        only which blocks of a term are in other units."""
        shape, (move, change) = self._fit.shape, self._moves[-1]
        predicted = move / shape * _steepness((move, change), shape)
        miss = length_of((predicted - change) * np.sqrt(shape))
        is_separable = miss <= _SEPARABLE * length_of(change * np.sqrt(shape))
        if is_separable:
            return shape.copy()
        if self._term.separable:
            return self._prior
        return self._prior * coarse(
            self._term.even_steps(shape / self._prior) * np.ones(shape.size)
        )

    def _with_diagonal(self, model: Model) -> Model:
        return model._replace(hessian=Curvature(self._size / self._shape, model.hessian.matrix))


def coarse(units: Array) -> Array:
    """Squares of units, relative to their median; all 1 unless some are clearly apart."""
    relative = units / np.quantile(units, 0.5, method="higher")
    return relative if max(relative.max(), 1 / relative.min()) > _ONE_UNIT else np.ones(units.size)


def _steepness(pair: tuple[Array, Array], shape: Array) -> float:
    move, change = pair
    return float(np.sqrt(change.dot(change * shape) / move.dot(move / shape)))


def _has_same_jacobian(new: Point, old: Point) -> bool:
    """But for rounding and the error of differences, which would keep the map from settling."""
    if new.jacobian is old.jacobian or not new.c.size:
        return True
    noise = _ROUNDINGS * EPS * abs(old.jacobian).max()
    for point in (new, old):
        noise += 0.0 if point.jacobian_error is None else point.jacobian_error.max()
    return bool(abs(new.jacobian - old.jacobian).max() <= noise)


def _compact(jacobian: Matrix) -> Matrix:
    if isinstance(jacobian, np.ndarray) and np.count_nonzero(jacobian) < _SPARSE * jacobian.size:
        return sparse.csr_array(jacobian) if jacobian.size > SMALL_ENTRIES else jacobian
    return jacobian
