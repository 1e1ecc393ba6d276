"""A term behind a linear map or a smooth function."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from ippg.arrays import Array, Matrix, Step, length_of, scattered_signs
from ippg.jacobians import Jacobian
from ippg.maps import Map, Products
from ippg.prox._base import Operator
from ippg.prox._combination import Wrapper
from ippg.prox._foreign import as_operator
from ippg.prox._parameters import PerEntry, per_entry, read_only, reals, require

#: `rmatvec` may differ from the transpose by this much, relatively. Single precision does.
_ADJOINT_TOL = 1e-4


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Composed(Wrapper):
    """A term that acts on an image of x: ``op(A @ x + offset)``, or ``op(r(x))``.

    It has no prox of its own, so its method ``prox`` raises a `TypeError`. `minimize_ip` solves
    with extra variables for the image, on which `op` acts, and leaves them out of the result.

    Parameters
    ----------
    op : operator or callable
        An operator of this module, or a prox in any form that `minimize_ip` takes.
    A : array_like, sparse matrix or LinearOperator, shape (k, n); or callable
        The linear map. Of a `LinearOperator`, only ``matvec`` and ``rmatvec`` are used. Or else
        a smooth function ``r(x)`` that returns k values, and is called only where `fun` may be.
    offset : float or array_like, shape (k,), default 0
        Added to the image.
    jac : callable or {"2-point", "3-point", "cs"}, optional
        For a function, its Jacobian, in any form that a `NonlinearConstraint` takes. It may be
        given in the place of `offset`.
    r : callable, optional
        The function, by keyword, in the place of `A`.

    Examples
    --------
    A line of least absolute deviations passes an outlier by:

    >>> import numpy as np
    >>> from ippg import minimize_ip
    >>> from ippg.prox import L1, Composed
    >>> times, data = np.arange(5.0), np.array([1.0, 3.0, 50.0, 7.0, 9.0])
    >>> misfit = Composed(L1(), np.column_stack([np.ones(5), times]), offset=-data)
    >>> misfit([1.0, 2.0])
    45.0
    >>> minimize_ip(lambda x: 0.0, np.zeros(2), misfit).x.round(6)
    array([1., 2.])
    """

    op: Any
    A: Any
    offset: PerEntry = 0.0
    jac: Any = None
    _inner: Operator = field(init=False)
    _map: Map | None = field(init=False)  # None for a function

    _plain = _separable = _takes_step_arrays = False

    def __init__(
        self, op: Any, A: Any = None, offset: Any = 0.0, jac: Any = None, *, r: Any = None
    ) -> None:
        if (A is None) == (r is None):
            raise TypeError("Composed needs either a matrix `A` or a function `r`.")
        if isinstance(A, Operator):
            raise TypeError(
                f"`A` must be a matrix or a smooth function, but got the term {type(A).__name__}. "
                "The term comes first: Composed(op, A)."
            )
        self._store(op=op, A=r if A is None else A, offset=offset, jac=jac)
        self._store(_inner=as_operator(op, "op"), _map=None)
        if callable(self.A) and not hasattr(self.A, "matvec"):
            if jac is None and (offset is None or callable(offset) or isinstance(offset, str)):
                self._store(offset=0.0, jac=offset)
        elif jac is not None:
            raise ValueError("`jac` is for a function `r`, but `A` is linear. Leave `jac` out.")
        elif hasattr(self.A, "matvec"):
            self._store(_map=_read_products(self.A))
        else:
            matrix = _read_matrix(self.A)
            columns = getattr(self.A, "columns", None)
            self.__dict__.update(A=matrix, _map=matrix)
            self._labelled(**({} if columns is None else {"A": list(columns)}))
        self._store(offset=per_entry(self.offset, "offset"))
        require(abs(self.offset) < np.inf, self.offset, "offset", "finite")
        if self._map is not None:
            self._check_rows(self._map.shape[0], "rows of `A`")

    def _check_rows(self, k: int, what: str) -> None:
        if np.ndim(self.offset) and len(self.offset) != k:
            raise ValueError(
                f"`offset` has {len(self.offset)} entries, but there are {k} {what}. Give a "
                "single number, or one for each."
            )
        try:
            self._inner._check_size(k)
        except ValueError as error:
            raise ValueError(f"`op` acts on the {k} {what}: {error}") from None

    @property
    def _convex(self) -> bool:
        return self._map is not None and self._inner._convex

    @property
    def _finite(self) -> bool:
        return all(leaf._finite for leaf in self._inner._leaves())

    def _leaves(self) -> Iterator[Operator]:
        yield self

    def _arguments(self) -> dict[str, Any]:
        arguments = super()._arguments()
        if self.jac is None:
            del arguments["jac"]
            if not np.ndim(self.offset) and not self.offset:
                del arguments["offset"]
        return arguments

    def _check_size(self, n: int) -> None:
        if self._map is not None and self._map.shape[1] != n:
            raise ValueError(
                f"`A` of Composed has shape {self._map.shape}, but it acts on {n} variables. "
                "Give it one column per variable."
            )

    def _value(self, x: Array) -> float | None:
        if self._map is not None:
            return self._inner._value(self._map @ x + self.offset)
        values = reals(self.A(x.copy()), "r(x)").ravel()
        self._check_rows(len(values), "values of `r`")
        return self._inner._value(values + self.offset)

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        raise TypeError(
            "`Composed` has no prox of its own, and nor has a combination that holds one. "
            "Pass it to `minimize_ip` as `prox`, which solves with extra variables."
        )


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or 0 in shape:
        raise ValueError(
            f"`A` has shape {shape}, but a matrix with rows and columns is needed. "
            "Write a single row as [[...]]."
        )


def _read_matrix(value: Any) -> Matrix:
    if type(value) is np.ndarray and value.base is None and not value.flags.writeable:
        matrix = value.astype(float, copy=False)  # nobody changes it, so it can be shared
    else:
        matrix = value if sparse.issparse(value) else reals(value, "A")
    _check_shape(matrix.shape)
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


def _read_products(given: Any) -> Products:
    """A user's operator, on copies: its functions may write to their input, or return it."""
    _check_shape(tuple(given.shape))
    k, n = map(int, given.shape)

    def forward(x: Array) -> Array:
        return np.array(given.matvec(x.copy()), dtype=float).reshape(k)

    def backward(y: Array) -> Array:
        return np.array(given.rmatvec(y.copy()), dtype=float).reshape(n)

    if np.dtype(getattr(given, "dtype", None)).kind == "c":
        raise ValueError("`A` must be real. Stack its real and imaginary parts as rows.")
    x = scattered_signs(n) * np.cos(np.arange(n))
    try:
        image = forward(x)
        y = image + length_of(image) / k**0.5 * scattered_signs(k)
        pulled = backward(y) if hasattr(given, "rmatvec") else None
    except NotImplementedError:
        pulled = None
    except ValueError as error:
        raise ValueError(f"The products of `A` do not fit its shape {(k, n)}: {error}") from error
    if pulled is None:
        raise ValueError(
            "`A` has no `rmatvec`, but products with its transpose are needed too. "
            "Give the LinearOperator both `matvec` and `rmatvec`."
        )
    there, back = y.dot(image), x.dot(pulled)
    if not abs(there - back) <= _ADJOINT_TOL * length_of(image) * length_of(y):
        raise ValueError(
            f"`rmatvec` of `A` is not the transpose of its `matvec`: for test vectors x and y, "
            f"y @ matvec(x) is {there:.6g}, but x @ rmatvec(y) is {back:.6g}."
        )
    return Products((k, n), forward, backward)
