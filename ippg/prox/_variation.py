"""Total variation."""

from __future__ import annotations

import math
import reprlib
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from ippg.arrays import Array, Matrix, Step, clip
from ippg.jacobians import Jacobian, averaging
from ippg.prox import _structures
from ippg.prox._base import Operator
from ippg.prox._box import Boxed, strictly_inside
from ippg.prox._builtin import Builtin
from ippg.prox._composed import Composed
from ippg.prox._groups import GroupL2
from ippg.prox._parameters import number, whole_number
from ippg.prox._separable import L1
from ippg.prox._taut import flat_runs
from ippg.structure import Structure


@dataclass(frozen=True, eq=False, repr=False)
class TotalVariation(Builtin):
    """The total variation of a signal, a picture or a volume.

    Each cell of ``x.reshape(shape)`` has a forward difference along each axis, which is 0 at the
    far side. g is `weight` times the sum over the cells of the Euclidean norm of these
    differences, or else of their absolute values. It is convex, and favours flat regions with
    sharp edges. Only in one dimension has it a prox of its own; `minimize_ip` takes any.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of the array, which x holds row by row.
    weight : float, default 1
        The nonnegative weight.
    isotropic : bool, default True
        Whether a cell adds the norm of its differences. If not, it adds their absolute values,
        which favours edges along the axes.

    Examples
    --------
    >>> from ippg.prox import TotalVariation
    >>> picture = [0.0, 3.0, 4.0, 4.0]
    >>> TotalVariation((2, 2))(picture), TotalVariation((2, 2), isotropic=False)(picture)
    (6.0, 8.0)
    >>> TotalVariation(4).prox(picture, step=1.0).round(4)
    array([1. , 3. , 3.5, 3.5])
    """

    shape: Any
    weight: float = 1.0
    isotropic: bool = True

    _convex = True
    _linear_in = ("weight",)

    def __post_init__(self) -> None:
        if not isinstance(self.isotropic, bool | np.bool_):
            raise TypeError(f"`isotropic` must be True or False, but got {self.isotropic!r}.")
        shape, weight = _read_shape(self.shape), number(self.weight, "weight")
        self._store(shape=shape, weight=weight, isotropic=bool(self.isotropic))

    @property
    def _plain(self) -> bool:  # type: ignore[override]
        return max(self.shape) == math.prod(self.shape)

    def _check_size(self, n: int) -> None:
        if math.prod(self.shape) != n:
            raise ValueError(
                f"`shape` of TotalVariation is {self.shape}, which has {math.prod(self.shape)} "
                f"cells, but it acts on {n} variables. Change the shape, or pick out the array "
                "with `Blocks`."
            )

    def _value(self, x: Array) -> float:
        if self._plain:
            return float(self._row_values(x[None])[0])
        return self._composed._value(x) or 0.0

    def _row_values(self, rows: Array) -> Array:
        return self.weight * np.abs(np.diff(rows, axis=1)).sum(axis=1)

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        if not self._plain:
            raise TypeError(
                "TotalVariation has no prox of its own in more than one dimension. Pass it to "
                "`minimize_ip` as `prox`, which solves with extra variables."
            )
        point, jacobian = self._linearize_rows(v[None], step)
        return point[0], jacobian

    def _linearize_rows(self, rows: Array, step: Step) -> tuple[Array, Jacobian]:
        pull = step * self.weight
        point, runs = flat_runs(rows, -pull, pull)
        return point, averaging(runs.ravel(), np.ones(rows.size))

    def _join_box(self, lb: Array, ub: Array) -> Operator | None:
        uniform = (lb == lb[0]).all() and (ub == ub[0]).all()
        return ClippedVariation(self, lb, ub) if uniform else None

    def _summands(self) -> list[Operator]:
        return [self if self._plain else self._composed]

    def _structure(self, n: int) -> Structure | None:
        if not self._plain:
            return None
        if n == 1 or not self.weight:
            return Structure()
        kinks = _structures.kinks(n + np.arange(n - 1), 0.0, -self.weight, self.weight)
        return Structure(kinks, matrix=_differences((n,))[0])

    @cached_property
    def _composed(self) -> Composed:
        matrix, cells = _differences(self.shape)
        if not self.isotropic:
            return Composed(L1(self.weight), matrix)
        sizes = np.bincount(cells)
        return Composed(GroupL2._of(np.arange(len(cells)), sizes[sizes > 0], self.weight), matrix)


class ClippedVariation(Boxed):
    """Clipping all entries alike keeps their order, and so the subgradients of the variation."""

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        point, jacobian = self.op._linearize(v, step)
        free = strictly_inside(point, self.lb, self.ub)
        return clip(point, self.lb, self.ub), jacobian.scaled(1.0 * free)


def _differences(shape: tuple[int, ...]) -> tuple[Matrix, Array]:
    """The forward differences that are not 0 by definition, cell by cell, and the cell of each."""
    n = math.prod(shape)
    has_next = np.array(shape) - 1 > np.indices(shape).reshape(len(shape), n).T
    cells, axes = has_next.nonzero()
    strides, rows = n // np.cumprod(shape), np.arange(len(cells))
    entries = [(rows, cells, -1), (rows, cells + strides[axes], 1)]
    return _structures.rows_of(entries, (len(cells), n)), cells


def _read_shape(value: Any) -> tuple[int, ...]:
    sides = [value] if isinstance(value, Real) else list(value) if np.iterable(value) else []
    if not sides:
        raise ValueError(
            f"`shape` must be a length or a tuple of them, but got {reprlib.repr(value)}."
        )
    return tuple(whole_number(side, f"shape[{i}]", least=1) for i, side in enumerate(sides))
