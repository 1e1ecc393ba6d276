"""A term behind a linear map, and its restatement with extra variables."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ippg.arrays import Array, Matrix, Step
from ippg.jacobians import Jacobian
from ippg.prox._base import Operator
from ippg.prox._blocks import Blocks
from ippg.prox._builtin import Builtin
from ippg.prox._foreign import as_operator, max_step_of
from ippg.prox._parameters import read_only, reals
from ippg.prox._shifted import Shifted

#: Pairs (A, h), each standing for h(A x), where h has a prox.
Images: TypeAlias = list[tuple[Matrix, Operator]]

#: A dense matrix on under this share of the variables is sparse as a matrix on all of them.
DENSE_SHARE = 0.25


@dataclass(frozen=True, eq=False, repr=False)
class Composed(Builtin):
    """A term that acts on a linear image of x, ``g(x) = op(A @ x)``.

    It has no prox of its own, so its method ``prox`` raises a `TypeError`. `minimize_ip` solves
    with extra variables ``u = A @ x``, on which `op` acts, and leaves them out of the result.

    Parameters
    ----------
    op : operator or callable
        An operator of this module, or a prox in any form that `minimize_ip` takes.
    A : array_like or sparse matrix, shape (k, n)
        The linear map.

    Examples
    --------
    Total variation penalises the differences between neighbours, which merges similar ones:

    >>> import numpy as np
    >>> from ippg import minimize_ip
    >>> from ippg.prox import L1, Composed
    >>> g = Composed(L1(0.5), np.diff(np.eye(3), axis=0))
    >>> g([1.0, 1.0, -2.0])
    1.5
    >>> signal = np.array([1.0, 0.8, -2.0])
    >>> res = minimize_ip(lambda x: np.sum((x - signal) ** 2) / 2, np.zeros(3), g)
    >>> res.x.round(4)
    array([ 0.65,  0.65, -1.5 ])
    """

    op: Any
    A: Matrix
    _inner: Operator = field(init=False)

    _has_prox = False

    def __post_init__(self) -> None:
        inner, matrix = as_operator(self.op, "op"), _read_matrix(self.A)
        try:
            inner._check_size(matrix.shape[0])
        except ValueError as error:
            raise ValueError(f"`op` acts on the {matrix.shape[0]} rows of `A`: {error}") from None
        self._store(A=matrix, _inner=inner)

    @property
    def max_step(self) -> float:
        return max_step_of(self._inner)

    @property
    def _convex(self) -> bool:
        return self._inner._convex

    def _check_size(self, n: int) -> None:
        if self.A.shape[1] != n:
            raise ValueError(
                f"`A` of Composed has shape {self.A.shape}, but it acts on {n} variables. "
                "Give it one column per variable."
            )

    def _map_parts(self, function: Callable[[Any], Operator]) -> Operator:
        return Composed(self._inner._map_parts(function), self.A)

    def _value(self, x: Array) -> float | None:
        return self._inner._value(self.A @ x)

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        raise TypeError(
            "`Composed` has no prox of its own, and nor has a combination that holds one. "
            "Pass it to `minimize_ip` as `prox`, which solves with extra variables."
        )


def _read_matrix(value: Any) -> Matrix:
    if isinstance(value, LinearOperator):
        raise TypeError(
            "`A` is a LinearOperator, but its entries are needed. Give an array or a sparse matrix."
        )
    matrix = value if sparse.issparse(value) else reals(value, "A")
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(
            f"`A` has shape {matrix.shape}, but a matrix with rows and columns is needed. "
            "Write a single row as [[...]]."
        )
    if sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix, copy=True)
        matrix.data = reals(matrix.data, "A")
        matrix.sum_duplicates()  # now, or scipy would try it later on the read-only arrays
        stored = [matrix.data, matrix.indices, matrix.indptr]
    else:
        stored = [matrix]
    if not np.isfinite(stored[0]).all():
        raise ValueError("`A` must be finite, but it holds NaN or inf.")
    for array in stored:
        read_only(array)
    return matrix


def lift(op: Any, n: int) -> tuple[Matrix | None, Operator]:
    """A (k, n) matrix A, and an operator with a prox on (x, u) that equals `op` when u = A x.

    A term that has a prox already comes back as (None, op).
    """
    op = getattr(op, "operator", op)  # TRANSITION
    direct, images = _split(op, n)
    if not images:
        return None, op
    parts = [] if direct is None else [(slice(0, n), direct)]
    start = n
    for matrix, term in images:
        parts.append((slice(start, start + matrix.shape[0]), term))
        start += matrix.shape[0]
    matrices = [matrix for matrix, _ in images]
    if any(map(sparse.issparse, matrices)):
        stacked = sparse.vstack([sparse.csr_array(matrix) for matrix in matrices])
        return sparse.csr_array(stacked, copy=True), Blocks(parts)
    return np.vstack(matrices), Blocks(parts)


def _split(op: Operator, n: int) -> tuple[Operator | None, Images]:
    """Write `op` as a term with a prox in x, if any is left, plus terms in images of x."""
    if op._has_prox:
        return op, []
    if isinstance(op, Composed):
        direct, images = _split(op._inner, op.A.shape[0])
        chained = [(matrix @ op.A, term) for matrix, term in images]
        return None, chained if direct is None else [(op.A, direct), *chained]
    if isinstance(op, Shifted):
        direct, images = _split(op._inner, n)
        center = np.full(n, op.center)
        moved: Images = [(matrix, Shifted(term, matrix @ center)) for matrix, term in images]
        return None if direct is None else Shifted(direct, op.center), moved
    assert isinstance(op, Blocks)
    return _split_blocks(op, n)


def _split_blocks(op: Blocks, n: int) -> tuple[Operator | None, Images]:
    parts, widened = [], []
    everything = np.arange(n)
    for where, part in op._parts:
        columns = everything[where]
        direct, images = _split(part, len(columns))
        if direct is not None:
            parts.append((where, direct))
        widened += [(_widen(matrix, columns, n), term) for matrix, term in images]
    return Blocks(parts) if parts else None, widened


def _widen(matrix: Matrix, columns: Array, n: int) -> Matrix:
    """The matrix with n columns that has these at `columns` and zeros elsewhere."""
    shape = (matrix.shape[0], n)
    if sparse.issparse(matrix) or len(columns) < DENSE_SHARE * n:
        rows, inner, values = sparse.find(matrix)
        return sparse.csr_array((values, (rows, columns[inner])), shape=shape)
    wide = np.zeros(shape)
    wide[:, columns] = matrix
    return wide
