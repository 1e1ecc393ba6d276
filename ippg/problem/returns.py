"""Check what the user's functions return, and convert it to arrays of our own.

Each reader takes the returned value and the dtype of x, which is complex for a complex step.
Arrays are always copied, because a function may reuse its buffer.
"""

from __future__ import annotations

import reprlib
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ippg.arrays import EPS, Array, Matrix, dense
from ippg.conversion import as_numbers
from ippg.problem.matrices import SMALL_HESSIAN, check_dense_size, own_csr

FLOAT = np.dtype(float)


def precision_of(returned: Any) -> float:
    """The relative rounding error that the type of a returned value implies."""
    if isinstance(returned, float):
        return EPS
    if isinstance(returned, list | tuple):
        return max(map(precision_of, returned[:100]), default=EPS)
    dtype = np.asarray(returned).dtype
    return max(float(np.finfo(dtype).eps), EPS) if dtype.kind == "f" else EPS


def as_array(name: str, returned: Any, dtype: Any = FLOAT) -> Array:
    """A new array of any shape."""
    if type(returned) is np.ndarray and returned.dtype == dtype:
        return returned.copy()
    if isinstance(returned, float) or (type(returned) is list and _are_floats(returned)):
        return np.array(returned, dtype)
    return as_numbers(name, returned, dtype)


def _are_floats(values: list[Any]) -> bool:
    return {float, np.float64}.issuperset(map(type, values))


def as_scalar(name: str, returned: Any, dtype: Any = FLOAT) -> Any:
    if isinstance(returned, float):
        return float(returned)
    array = as_array(name, returned, dtype)
    if array.size != 1:
        mend = "Sum its terms, say."
        if name == "fun" and isinstance(returned, tuple | list) and len(returned) == 2:
            mend = "If it returns the gradient too, pass `jac=True`."
        raise ValueError(f"`{name}` must return a scalar, but returned {array.size} values. {mend}")
    return array.item()


def as_vector(name: str, size: int, per: str, returned: Any, dtype: Any = FLOAT) -> Array:
    if isinstance(returned, float) and size == 1:
        return np.array((returned,), dtype)
    array = as_array(name, returned, dtype)
    if array.shape == (size,):
        return array
    if array.size != size or np.squeeze(array).ndim > 1:
        raise ValueError(
            f"`{name}` returned shape {array.shape}, but {(size,)} is needed. "
            f"Return a flat array with one entry per {per}."
        )
    return array.reshape(size)


def as_value_and_gradient(n: int, returned: Any, dtype: Any = FLOAT) -> tuple[Any, Array]:
    try:
        value, gradient = returned
    except (TypeError, ValueError):
        raise ValueError(
            f"With `jac=True`, `fun` must return (value, gradient), but it returned "
            f"{reprlib.repr(returned)}. Return both, or leave `jac` out."
        ) from None
    gradient = as_vector("fun(x)[1]", n, "variable, as `jac=True` promises", gradient, dtype)
    return as_scalar("fun(x)[0]", value, dtype), gradient


def as_jacobian(name: str, shape: tuple[int, int], returned: Any, dtype: Any = FLOAT) -> Matrix:
    if isinstance(returned, LinearOperator):
        check_dense_size(shape, f"The operator from `{name}`", "Return a sparse matrix.")
        returned = returned @ np.eye(returned.shape[1])
    matrix = _as_matrix(name, shape, returned, dtype)
    if matrix.shape == shape:
        return matrix
    if matrix.shape == shape[::-1]:
        mend = "It looks transposed: return its `.T`."
    else:
        mend = "Return one row per constraint value and one column per variable."
    raise ValueError(f"`{name}` returned shape {matrix.shape}, but {shape} is needed. {mend}")


def as_hessian(name: str, n: int, returned: Any, dtype: Any = FLOAT) -> Any:
    """A dense array, a csr_array or the user's own LinearOperator."""
    matrix = returned
    if not isinstance(returned, LinearOperator):
        matrix = _as_matrix(name, (n, n), returned, dtype)
        matrix = dense(matrix) if n <= SMALL_HESSIAN else matrix
    if matrix.shape != (n, n):
        raise ValueError(
            f"`{name}` returned shape {matrix.shape}, but {(n, n)} is needed. "
            "Return one row and one column per variable."
        )
    return matrix


def _as_matrix(name: str, shape: tuple[int, int], returned: Any, dtype: Any) -> Matrix:
    size = shape[0] * shape[1]
    if type(returned) is not np.ndarray and sparse.issparse(returned):
        return own_csr(returned, dtype)
    array = as_array(name, returned, dtype)
    if array.size == size and min(shape) <= 1:  # a single row or column cannot be misread
        return array.reshape(shape)
    return array
