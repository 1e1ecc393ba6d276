"""One term on each row of a matrix."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ippg.arrays import Array
from ippg.maps import Map, Products
from ippg.prox._base import Operator
from ippg.prox._blocks import Blocks
from ippg.prox._builtin import Builtin
from ippg.prox._combination import Scaled
from ippg.prox._composed import Composed
from ippg.prox._euclidean import L2Norm
from ippg.prox._foreign import as_operator
from ippg.prox._groups import GroupL2
from ippg.prox._parameters import PerEntry, matrix_shape
from ippg.prox._rowwise import KERNELS, RowWise
from ippg.prox._shifted import Shifted
from ippg.prox._sum import Restated, Sum


@dataclass(frozen=True, eq=False, repr=False)
class Rows(Restated):
    """A term on each row of a matrix, ``g(x) = sum(op(row) for row in x.reshape(shape))``.

    All rows are treated at once, unless `op` acts on a spectrum or is a prox of your own, which
    is called for each row.

    Parameters
    ----------
    op : operator or callable
        An operator of this module, or a prox in any form that `minimize_ip` takes. Its
        parameters are those of one row.
    shape : (int, int)
        The numbers of rows and columns. x holds the matrix row by row.

    Examples
    --------
    Each row holds the shares of one item in three classes:

    >>> from ippg.prox import Rows, Simplex
    >>> shares = Rows(Simplex(), (2, 3))
    >>> shares([1.0, 0.0, 0.0, 0.2, 0.3, 0.5])
    0.0
    >>> shares.prox([1.0, 0.5, -0.25, 0.0, 3.0, 0.0], step=1.0).reshape(2, 3)
    array([[0.75, 0.25, 0.  ],
           [0.  , 1.  , 0.  ]])
    """

    op: Any
    shape: tuple[int, int]
    _inner: Operator = field(init=False)

    def __post_init__(self) -> None:
        inner, shape = as_operator(self.op, "op"), matrix_shape(self.shape)
        try:
            inner._check_size(shape[1])
        except ValueError as error:
            raise ValueError(f"`op` acts on rows of {shape[1]} entries: {error}") from None
        self._store(shape=shape, _inner=inner)

    @property
    def _children(self) -> Sequence[Operator]:
        return (self._inner,)

    def _with_children(self, children: Sequence[Operator]) -> Operator:
        return Rows(children[0], self.shape)

    def _check_size(self, n: int) -> None:
        if self.shape[0] * self.shape[1] != n:
            raise ValueError(
                f"`shape` of Rows is {self.shape}, which has {self.shape[0] * self.shape[1]} "
                f"entries, but it acts on {n} variables. Change the shape, or pick out the matrix "
                "with `Blocks`."
            )

    def _summands(self) -> list[Operator]:
        return self._flat._summands()

    @cached_property
    def _flat(self) -> Operator:
        return _on_rows(self._inner, *self.shape)


def _on_rows(op: Operator, count: int, length: int) -> Operator:
    """The operator on the whole matrix that applies `op` to each of its rows."""
    summands, entries = op._summands(), np.arange(count * length).reshape(count, length)
    if len(summands) != 1:
        return Sum([_on_rows(summand, count, length) for summand in summands])
    op = summands[0]
    if type(op) in KERNELS:
        return RowWise(op, (count, length))
    if isinstance(op, RowWise):
        return RowWise(op.op, (count * op.shape[0], op.shape[1]))
    if isinstance(op, L2Norm):
        return GroupL2(entries, op.weight)
    if isinstance(op, GroupL2):
        members = entries[:, op._members].ravel()
        return GroupL2._of(members, np.tile(op._sizes, count), _tiled(op.weight, count))
    if isinstance(op, Shifted):
        return Shifted(_on_rows(op._inner, count, length), _tiled(op.center, count))
    if isinstance(op, Scaled):
        return _on_rows(op.op, count, length)._times(op.factor)
    if isinstance(op, Blocks):
        parts = [(entries[:, where], part) for where, part in op._parts]
        return Blocks([(where.ravel(), _on_rows(part, *where.shape)) for where, part in parts])
    if isinstance(op, Composed) and op._map is not None:
        inner = _on_rows(op._inner, count, op._map.shape[0])
        return Composed(inner, _repeated(op._map, count), _tiled(op.offset, count))
    if op._separable and isinstance(op, Builtin):
        return type(op)(*(_tiled(value, count) for value in op._arguments().values()))
    return Blocks([(slice(first, first + length), op) for first in entries[:, 0].tolist()])


def _tiled(value: PerEntry, count: int) -> PerEntry:
    return np.tile(value, count) if np.ndim(value) else value


def _repeated(matrix: Map, count: int) -> Map:
    """The block-diagonal map with `count` copies."""
    if not isinstance(matrix, Products):
        return sparse.kron(sparse.identity(count), sparse.csr_array(matrix), "csr")

    def on_each(product: Any, flat: Array) -> Array:
        return np.concatenate([product(row) for row in flat.reshape(count, -1)])

    shape = count * matrix.shape[0], count * matrix.shape[1]
    return Products(
        shape, lambda x: on_each(matrix.forward, x), lambda y: on_each(matrix.backward, y)
    )
