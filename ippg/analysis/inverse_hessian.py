"""`res.hess_inv`: the inverse of a method's last Hessian model, on the active face."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from inspect import isfunction
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator

from ippg.analysis.active import held_still
from ippg.arrays import Array, largest
from ippg.hessians.convexify import is_definite
from ippg.hessians.curvature import Correction, Curvature
from ippg.kkt import Solve
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.optimality.face import active_face
from ippg.solver.state import Multipliers, State
from ippg.term import Term

#: Up to this many variables the inverse is an array, which takes milliseconds to form.
LARGEST_ARRAY = 300
#: This share of the diagonal is added, so that a model without curvature has an inverse.
_RIDGE = 1e-14


class _Limits(NamedTuple):
    """What `active_face` reads of a problem. A result must not keep the user's functions alive."""

    n: int
    term: Term | None
    lb: Array
    ub: Array
    c_lb: Array
    c_ub: Array


@dataclass
class Model:
    """A method's last model, and all that is needed to find the active face."""

    size: int  # without the variables that `Composed` adds
    hessian: Callable[[], Curvature] | Curvature
    limits: _Limits
    point: Point
    multipliers: Multipliers
    solved: bool

    def curvature(self) -> Curvature:
        return _explicit(self.hessian()) if callable(self.hessian) else self.hessian

    def diagonal(self) -> Array:
        """That of the model, in absolute value."""
        hessian = self.curvature()
        diagonal = hessian.diagonal + (0 if hessian.matrix is None else hessian.matrix.diagonal())
        if hessian.correction is not None:
            factor, _, inverse = hessian.correction
            diagonal = diagonal - (factor * (inverse @ factor)).sum(axis=0)
        return np.abs(diagonal)


def last_model(problem: Problem, state: State, multipliers: Multipliers, solved: bool) -> Model:
    """This only gathers references. Before its first step, a method's model is the identity."""
    limits = _Limits(problem.n, problem.term, problem.lb, problem.ub, problem.c_lb, problem.c_ub)
    hessian = state.hessian or Curvature(np.ones(problem.n))
    # A method or a partial has work to put off. A lambda has none, and may refer to the functions.
    if isfunction(hessian):
        hessian = _explicit(hessian())
    point = state.point  # whose other fields refer to the functions
    point = Point(point.x, point.f, point.c, point.gradient, point.jacobian)
    return Model(problem.n - problem.n_auxiliary, hessian, limits, point, multipliers, solved)


class InverseHessianArray(np.ndarray):
    """An array, as BFGS returns, that also has the methods of what L-BFGS-B returns."""

    def todense(self) -> Array:
        return np.array(self)

    def matvec(self, vector: Any) -> Array:
        return np.asarray(self) @ vector

    matmat = __call__ = matvec

    def dot(self, other: Any, out: Any = None) -> Any:
        return np.asarray(self).dot(other, out)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """Arithmetic gives plain arrays and numbers."""
        array = array.view(np.ndarray)
        return array[()] if array.ndim == 0 else array


class InverseHessian(LinearOperator):
    """An operator, as L-BFGS-B returns, that numpy also takes for an array.

    Nothing is computed before its first product.
    """

    def __init__(self, model: Model, as_array: bool | None = None) -> None:
        super().__init__(np.dtype(float), (model.size, model.size))
        self.model = model
        self.as_array = model.size <= LARGEST_ARRAY if as_array is None else as_array

    def shown(self) -> InverseHessian | InverseHessianArray:
        """What a user gets."""
        return self._array if self.as_array else self

    def todense(self) -> Array:
        with np.errstate(all="ignore"):
            columns = [self._matvec(self._axis(j)) for j in range(self.shape[0])]
            return _mirrored(np.array(columns))

    def diagonal(self) -> Array:
        return np.array([self._matvec(self._axis(j))[j] for j in range(self.shape[0])])

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self.todense(), dtype)

    def _matvec(self, vector: Array) -> Array:
        size, (solve, active) = self.shape[0], self._factored
        padded = np.zeros(self.model.limits.n)
        padded[:size] = np.ravel(vector)
        with np.errstate(all="ignore"):
            return solve(padded, np.zeros(active))[0][:size]

    def _adjoint(self) -> InverseHessian:
        return self

    def _axis(self, j: int) -> Array:
        return np.eye(1, self.shape[0], j)[0]

    @cached_property
    def _array(self) -> InverseHessianArray:
        return self.todense().view(InverseHessianArray)

    @cached_property
    def _factored(self) -> tuple[Solve, int]:
        """The solver on the face, and the number of its constraints."""
        model = self.model
        with np.errstate(all="ignore"):
            hessian = model.curvature()
            diagonal = _positive(hessian.absolute_diagonal())
            if not model.solved and model.size > LARGEST_ARRAY:
                hessian = _convexified(hessian, diagonal)
            face = active_face(
                cast(Problem, model.limits), model.point, model.multipliers, diagonal
            )
            solve = face.factor(hessian.plus(_RIDGE * diagonal)) or face.factor(Curvature(diagonal))
        return solve or (lambda a, b: (a * np.nan, b)), face.normals.shape[0]

    def __reduce__(self) -> Any:
        """Plain arrays and catalogue operators only, so that any later release can load them."""
        model = self.model
        foreign = model.limits.term is not None and model.limits.term.foreign
        if foreign and model.size <= LARGEST_ARRAY:
            return self._array.__reduce__()
        with np.errstate(all="ignore"):
            model = _without_term(model) if foreign else model
            diagonal, matrix, correction, _ = model.curvature()
        point, (n, term, *limits) = model.point, model.limits
        return restore, (
            model.size,
            (diagonal, matrix, correction and tuple(correction)),
            (n, None if term is None else term.operator, *limits),
            (point.x, point.f, point.c, point.gradient, point.jacobian),
            tuple(model.multipliers),
            model.solved,
            self.as_array,
        )


def restore(
    size: int,
    hessian: tuple,
    limits: tuple,
    point: tuple,
    multipliers: tuple,
    solved: bool,
    as_array: bool,
) -> InverseHessian:
    """Pickles name this function, so its name and its arguments must stay."""
    diagonal, matrix, correction = hessian
    curvature = Curvature(diagonal, matrix, correction and Correction(*correction))
    n, operator, *ends = limits
    face = (
        _Limits(n, None if operator is None else Term(operator), *ends),
        Point(*point),
        Multipliers(*multipliers),
    )
    return InverseHessian(Model(size, curvature, *face, solved), as_array)


def _explicit(hessian: Curvature) -> Curvature:
    """An operator's products would call the user's code, so only its diagonal is kept."""
    return Curvature(hessian.absolute_diagonal()) if hessian.is_operator else hessian


def _without_term(model: Model) -> Model:
    """A user's prox cannot go into a pickle. The entries that it holds still become fixed."""
    limits, x = model.limits, model.point.x
    diagonal = _positive(model.curvature().absolute_diagonal())
    face = active_face(cast(Problem, limits), model.point, model.multipliers, diagonal)
    held = held_still(face)
    lb, ub = np.where(held, x, limits.lb), np.where(held, x, limits.ub)
    return replace(model, limits=limits._replace(term=None, lb=lb, ub=ub))


def _positive(diagonal: Array) -> Array:
    known = (diagonal > 0) & (diagonal < np.inf)
    return np.where(known, diagonal, np.median(diagonal[known]) if known.any() else 1.0)


def _convexified(hessian: Curvature, diagonal: Array) -> Curvature:
    """Away from a solution, an exact Hessian may be indefinite even on the face."""
    if hessian.is_dense:
        return Curvature(np.zeros(diagonal.size), _mirrored(hessian.explicit()))
    if not sparse.issparse(hessian.matrix):
        return hessian
    # By Gershgorin's theorem, a matrix is definite if its diagonal outweighs the rest of each row.
    own, root = hessian.matrix.diagonal(), np.sqrt(diagonal)
    rest = root * (abs(hessian.matrix) @ (1 / root)) - np.abs(own)
    return hessian.plus(np.maximum(1.01 * rest - own, 0.0) + np.maximum(-own, 0.0))


def _mirrored(matrix: Array) -> Array:
    """The symmetric part, with negative eigenvalues made positive. Rows of zeros stay zero."""
    matrix = (matrix + matrix.T) / 2
    if not np.isfinite(matrix).all():
        return matrix
    used = matrix.any(axis=0)
    block, root = np.ix_(used, used), np.sqrt(_positive(np.abs(matrix.diagonal()[used])))
    scaled = matrix[block] / root / root[:, None]
    rounding = 1e-12 * largest(np.abs(scaled).ravel())
    if used.any() and not is_definite(scaled + rounding * np.eye(len(scaled))):
        values, vectors = linalg.eigh(scaled)
        half = vectors * np.sqrt(np.abs(values)) * root[:, None]
        matrix[block] = half @ half.T
    np.fill_diagonal(matrix, np.abs(matrix.diagonal()))  # a zero may have rounded below 0
    return matrix
