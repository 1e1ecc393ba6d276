"""Exact sparse derivatives of sums of elementwise formulas, for the large benchmarks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

Array = np.ndarray


class Jet:
    """An array with its derivatives by a few numbered arguments; `second` may be off."""

    __array_ufunc__ = None  # so that ``array * jet`` comes here

    def __init__(self, value: Any, first: dict[int, Any], second: dict[Any, Any] | None) -> None:
        self.value, self.first, self.second = value, first, second

    def __add__(self, other: Any) -> Jet:
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.first, self.second)
        second = None if self.second is None else merged(self.second, other.second)
        return Jet(self.value + other.value, merged(self.first, other.first), second)

    def __mul__(self, other: Any) -> Jet:
        if not isinstance(other, Jet):
            second = None if self.second is None else scaled(self.second, other)
            return Jet(self.value * other, scaled(self.first, other), second)
        first = merged(scaled(self.first, other.value), scaled(other.first, self.value))
        second = None
        if self.second is not None:
            second = merged(
                scaled(self.second, other.value),
                scaled(other.second, self.value),
                outer(self.first, other.first),
                outer(other.first, self.first),
            )
        return Jet(self.value * other.value, first, second)

    __radd__ = __add__
    __rmul__ = __mul__

    def __sub__(self, other: Any) -> Jet:
        return self + other * -1.0

    def __rsub__(self, other: Any) -> Jet:
        return self * -1.0 + other

    def __pow__(self, p: float) -> Jet:
        v = self.value
        return self.through(v**p, p * v ** (p - 1), p * (p - 1) * v ** (p - 2))

    def through(self, value: Array, slope: Array, bend: Array) -> Jet:
        """The chain rule, given a function's value and two derivatives at `self.value`."""
        second = None
        if self.second is not None:
            second = merged(scaled(self.second, slope), outer(scaled(self.first, bend), self.first))
        return Jet(value, scaled(self.first, slope), second)


def scaled(parts: Any, factor: Any) -> dict[Any, Any]:
    return {key: part * factor for key, part in parts.items()}


def merged(*summands: Any) -> dict[Any, Any]:
    total: dict[Any, Any] = {}
    for parts in summands:
        for key, part in parts.items():
            total[key] = total[key] + part if key in total else part
    return total


def outer(a: dict[int, Any], b: dict[int, Any]) -> dict[Any, Any]:
    """The lower triangle of the outer product."""
    return {(i, j): a[i] * b[j] for i in a for j in b if i >= j}


def exp(a: Any) -> Any:
    return a.through(e := np.exp(a.value), e, e) if isinstance(a, Jet) else np.exp(a)


def sin(a: Any) -> Any:
    return a.through(s := np.sin(a.value), np.cos(a.value), -s) if isinstance(a, Jet) else np.sin(a)


def cos(a: Any) -> Any:
    return sin(a + np.pi / 2) if isinstance(a, Jet) else np.cos(a)


class Term:
    """Adds ``formula(x[columns[0]], x[columns[1]], ...)`` to `rows`, entry by entry."""

    def __init__(self, rows: Any, columns: Sequence[Any], formula: Callable[..., Any]) -> None:
        self.rows, *self.columns = (a.ravel() for a in np.broadcast_arrays(rows, *columns))
        self.formula = formula

    def jet(self, x: Array, second: bool) -> Jet:
        seeds = [Jet(x[c], {i: 1.0}, {} if second else None) for i, c in enumerate(self.columns)]
        return self.formula(*seeds)


class Pattern:
    """Sums the entries at fixed positions into a sparse matrix of a fixed structure."""

    def __init__(self, entries: list[tuple[Array, Array, Any]], shape: tuple[int, int]) -> None:
        flat = np.concatenate([np.zeros(0, int)] + [i * shape[1] + j for i, j, _ in entries])
        places, self.slot = np.unique(flat, return_inverse=True)
        self.rows, self.columns = np.divmod(places, shape[1])
        self.starts = np.searchsorted(self.rows, np.arange(shape[0] + 1))
        self.shape = shape

    def data(self, entries: list[tuple[Array, Array, Any]]) -> Array:
        values = [np.zeros(0)] + [np.broadcast_to(v, i.shape) for i, _, v in entries]
        return np.bincount(self.slot, np.concatenate(values), len(self.rows)).astype(float)

    def matrix(self, entries: list[tuple[Array, Array, Any]]) -> sparse.csr_array:
        parts = (self.data(entries), self.columns, self.starts)
        return sparse.csr_array(parts, self.shape, copy=True)


class Smooth:
    """`m` functions, each a sum of terms, with their sparse derivatives."""

    def __init__(self, m: int, x0: Array, terms: Sequence[Term]) -> None:
        self.m, self.terms = m, terms
        self.jacobian = Pattern(self.slopes(x0), (m, len(x0)))
        self.hessian = Pattern(self.bends(x0, np.ones(m)), (len(x0), len(x0)))

    def __call__(self, x: Array) -> Array:
        total = np.zeros(self.m)
        for t in self.terms:
            total += np.bincount(t.rows, t.formula(*(x[c] for c in t.columns)), self.m)
        return total

    def slopes(self, x: Array) -> list[tuple[Array, Array, Any]]:
        return [
            (t.rows, t.columns[i], part)
            for t in self.terms
            for i, part in t.jet(x, False).first.items()
        ]

    def bends(self, x: Array, weights: Array) -> list[tuple[Array, Array, Any]]:
        entries = []
        for t in self.terms:
            for (i, j), part in (t.jet(x, True).second or {}).items():
                value = part * weights[t.rows]
                entries.append((t.columns[i], t.columns[j], value))
                if i != j:
                    entries.append((t.columns[j], t.columns[i], value))
        return entries

    def jac(self, x: Array) -> sparse.csr_array:
        return self.jacobian.matrix(self.slopes(x))

    def hess(self, x: Array, weights: Array) -> sparse.csr_array:
        return self.hessian.matrix(self.bends(x, weights))
