"""The steps of the proxes: one balance between x and the multipliers, times fixed scales."""

from __future__ import annotations

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ippg.arrays import Array, Step, length_of
from ippg.problem import matrices
from ippg.problem.point import Point
from ippg.solver.methods.splitting.form import Form
from ippg.solver.methods.splitting.model import Model, coarse
from ippg.solver.path import Start
from ippg.solver.settings import Settings
from ippg.term import Term

#: An equality is always active, so a solve weights it until it nearly holds.
_EQUALITY_WEIGHT = 1e4
#: Products with an operator that estimate the lengths of its columns, and twice that its norm.
_PROBES = 8


class Steps(NamedTuple):
    balance: float  # in the units of x over those of a subgradient
    curvature: Array  # the model's, to which they were fitted
    lengths: Array  # of the rows, in the variables' units
    primal: Step
    dual: Array  # per row; its prox takes the reciprocal
    of_images: list[Step]  # those reciprocals, as each image's prox takes them


class Stepper:
    """Without a factorisation, the steps must be short enough for the rows and the curvature."""

    def __init__(self, form: Form, model: Model, settings: Settings, by_products: bool) -> None:
        self.form, self.by_products = form, by_products
        self.longest = longest_step(form.term, settings)
        columns = _column_squares(form, model)
        self._in_images = np.full(columns.size, bool(form.images))
        self.units = _units(form.blocks.greatest(columns) * np.ones(columns.size))
        self._image_lengths = [
            image.blocks.greatest(_row_lengths(image.matrix, self.units)) for image in form.images
        ]
        self._image_norms = [
            _squared_norm(image.matrix, image.transposed, lengths, self.units) if by_products else 1
            for image, lengths in zip(form.images, self._image_lengths, strict=True)
        ]

    def fitted(self, model: Model, balance: float, old: Steps | None = None) -> Steps:
        """`old` itself if it still serves, since new steps restart the acceleration."""
        form, curvature = self.form, model.hessian.diagonal
        same = old is not None and old.balance == balance and old.curvature is curvature
        if old is not None and same and not model.curved:
            return old
        own = _row_lengths(model.jacobian, self.units)
        if old is not None and same and np.allclose(own, old.lengths[: form.m], 0.5, 0.0):
            return old

        primal, own_units = self._primal(model, balance)
        lengths, dual = np.empty(form.size), np.ones(form.size)
        lengths[: form.m], lengths[form.m : form.clipped] = own, np.sqrt(own_units[form.bounded])
        if self.by_products:
            balance_used = np.max(primal / own_units)
            dual[: form.m] /= _squared_norm(model.jacobian, model.jacobian.T, own, self.units)
            kinds = len(form.images) + bool(form.m) + bool(form.bounded.size)
            share = 1 / (max(kinds, 1) * balance_used)
        else:
            dual[: form.clipped][form.lower == form.upper] = _EQUALITY_WEIGHT
            share = 1 / balance
        dual[: form.clipped] *= share / lengths[: form.clipped] ** 2
        of_images = []
        for image, length, norm in zip(
            form.images, self._image_lengths, self._image_norms, strict=True
        ):
            of_images.append(np.minimum(norm * length**2 / share, image.term.max_step / 2))
            lengths[image.rows], dual[image.rows] = length, 1 / of_images[-1]
        return Steps(balance, curvature, lengths, primal, dual, of_images)

    def _primal(self, model: Model, balance: float) -> tuple[Step, Array]:
        """The steps, and the units behind them. Where no column shows a block's unit, its
        curvature does. One that has no bounded copy either takes a plain proximal gradient step."""
        form, blocks = self.form, self.form.blocks
        in_rows = blocks.greatest(self._in_images + abs(model.jacobian).T @ np.ones(form.m)) > 0
        curvature = blocks.greatest(model.hessian.diagonal)
        inverse, units = 1 / np.asarray(curvature), self.units
        if np.all(curvature) and not (blocks.is_whole or np.all(in_rows)):
            units = np.where(in_rows, units, coarse(inverse))
        step = balance * blocks.greatest(units)
        if self.by_products:
            step = np.minimum(step, inverse)
        has_copy = blocks.greatest(np.bincount(form.bounded, minlength=units.size)) > 0
        is_alone = ~np.asarray(in_rows | has_copy) & (curvature > 0)
        if model.hessian.matrix is None:
            step = np.where(is_alone, inverse, step)
        return np.minimum(step, self.longest), units


def longest_step(term: Term, settings: Settings) -> float:
    return min(term.max_step, settings.max_step or np.inf) / 2


def natural_step(
    form: Form, point: Point, units: Array, scales: Array, curvature: Array | float = 0.0
) -> float:
    """The step at which f and g would move x by about the length of a solution."""
    root, steepest = np.sqrt(units), np.max(curvature * units)
    slope, size = length_of(point.gradient * root), length_of(point.x / root)
    outside = point.c - np.clip(point.c, form.lower[: form.m], form.upper[: form.m])
    if outside.any():
        size = max(size, length_of(outside / _row_lengths(point.jacobian, units)))
    size = max(size, slope / steepest if steepest else 0.0) or length_of(scales / root)
    x = point.x if point.x.any() else scattered(root * (size * np.sqrt(2 / root.size)))
    values = [form.term.value(x), *(image.term.value(image.matrix @ x) for image in form.images)]
    slope += sum(abs(g) for g in values if g is not None and g < np.inf) / size
    return size / slope if slope > 0 else 1.0


def measured_diagonal(start: Start) -> Array | None:
    """That of the Hessian, if the verdict has measured it and it is nowhere 0."""
    if (hessian := start.hessian) is None:
        return None
    diagonal = np.abs(hessian if hessian.ndim == 1 else hessian.diagonal())
    return diagonal if diagonal.all() else None


def scattered(scales: Array) -> Array:
    """A point of these magnitudes, without ties or a pattern."""
    return scales * np.cos(np.arange(scales.size) ** 2)


def _is_explicit(matrix: Any) -> bool:
    return isinstance(matrix, np.ndarray) or sparse.issparse(matrix)


def _column_squares(form: Form, model: Model) -> Array:
    """Those of the linear constraints and of the maps, each on a scale where 1 is typical."""
    squares = np.zeros(form.problem.n)
    if form.problem.linear.any():
        entries = abs(model.jacobian[form.problem.linear.nonzero()[0]])
        entries = matrices.scale_rows(entries, 1 / matrices.largest(entries, 1, 1e-300))
        squares = matrices.largest(entries, 0, 0.0) ** 2
    for image in form.images:
        own = _row_squares(image.transposed, np.ones(image.matrix.shape[0]))
        squares += own / np.median(own[own > 0]) if own.any() else 0.0
    return squares


def _units(squares: Array) -> Array:
    """Each variable's unit, squared, from the squares of its column."""
    units = np.ones(squares.size)
    if squares.any():
        units[squares > 0] = coarse(1 / squares[squares > 0])
    return units


def _row_squares(matrix: Any, units: Array) -> Array:
    if _is_explicit(matrix):
        return (matrix * matrix) @ units
    rng, root = np.random.default_rng(0), np.sqrt(units)
    probes = (root * rng.choice((-1.0, 1.0), root.size) for _ in range(_PROBES))
    return reduce(np.add, ((matrix @ probe) ** 2 for probe in probes)) / _PROBES


def _row_lengths(matrix: Any, units: Array) -> Array:
    """Positive. Those of an operator's rows are too uncertain to tell them apart."""
    squares = _row_squares(matrix, units)
    typical = squares.mean() if squares.any() else 1.0
    return np.sqrt(np.where((squares > 0) & _is_explicit(matrix), squares, typical))


def _squared_norm(matrix: Any, transposed: Any, lengths: Step, units: Array) -> float:
    """That of the matrix with rows of length 1, in the variables' units, by the power method."""
    if matrix.shape[0] <= 1:
        return 1.0
    root, weights = np.sqrt(units), 1 / lengths**2
    v, norm = scattered(np.ones(units.size)), 1.0
    for _ in range(2 * _PROBES):
        v = root * (transposed @ (weights * (matrix @ (root * v / length_of(v)))))
        if not (norm := length_of(v)) > 0:
            return 1.0
    return norm
