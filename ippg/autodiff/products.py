"""Jacobians and Hessians from a library that gives products with them."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ippg.arrays import Array, Matrix
from ippg.autodiff.function import Differentiable, Hessian, Jacobian, Request
from ippg.autodiff.matrices import FromProducts, from_products
from ippg.autodiff.patterns import Products, probe_pattern, typical_row_count
from ippg.cache import Identity, fetch, pattern_key
from ippg.problem.matrices import SMALL_ENTRIES, SMALL_HESSIAN

#: A Jacobian with this few rows or columns takes about as few products as any sparse one.
_FEW = 16
#: A matrix is sparse if its typical row is filled to less than this share.
_SPARSE = 0.1
#: A Hessian with more entries in a typical row costs more than a quasi-Newton model loses.
_WIDEST_HESSIAN = 50


class ByProducts(Differentiable):
    """Patterns are cached whatever `args` holds, since each matrix is tested against its own."""

    def __init__(self, request: Request) -> None:
        self.request, self.n = request, len(request.x)

    @abstractmethod
    def reverse(self, x: Array, seeds: Array) -> Array:
        """seeds @ Jacobian."""

    @abstractmethod
    def forward(self, x: Array, seeds: Array) -> Array:
        """seeds @ Jacobian.T."""

    @abstractmethod
    def second(self, x: Array, weights: Array, seeds: Array) -> Array:
        """seeds @ the Hessian of the weighted sum of the values."""

    @abstractmethod
    def has_forward(self, x: Array) -> bool: ...

    @abstractmethod
    def has_second(self, x: Array) -> bool:
        """Whether `second` is right, and quick enough to be worth using."""

    def jacobian_pattern(self) -> Matrix | None:
        """A pattern that holds at every x, if the library can tell it from the code."""
        return None

    def hessian_pattern(self) -> Matrix | None:
        return None

    def jacobian(self, pattern: Matrix | None) -> Jacobian:
        """The pattern is sought at the first call, since some problems need only gradients."""
        matrices: FromProducts | None = None

        def jacobian(x: Array) -> Matrix:
            nonlocal matrices
            if matrices is None:
                given = None if pattern is None else pattern_key(pattern)
                kind = "jacobians", given, self.has_forward(x)
                matrices = self._cached(kind, partial(self._jacobians, x, pattern, kind[-1]))
            return matrices(partial(self.reverse, x), partial(self.forward, x))

        return jacobian

    def hessian(self, x: Array) -> Hessian | None:
        if not (self.m and self.request.often and self.has_second(x)):
            return None
        matrices = self._cached("hessians", partial(self._hessians, x))
        if matrices is None:
            return None

        last: tuple[bytes, Any] = b"", None

        def hessian(x: Array, weights: Array) -> Matrix:
            nonlocal last
            if self.n <= SMALL_HESSIAN and not weights.any():  # as for inactive constraints
                return np.zeros((self.n, self.n))
            if (key := x.tobytes() + weights.tobytes()) != last[0]:
                products = partial(self.second, x, weights)
                last = key, matrices(products, products)
            return last[1]

        return hessian

    def _cached(self, kind: Any, build: Callable[[], Any]) -> Any:
        key = kind, type(self), Identity(self.request.function), self.m, self.n
        return fetch(self.request.cache, key, build)

    def _jacobians(self, x: Array, pattern: Matrix | None, has_forward: bool) -> FromProducts:
        if pattern is None:
            pattern = self._find_pattern(partial(self.reverse, x))
        return from_products(pattern, (self.m, self.n), has_forward)

    def _find_pattern(self, reverse: Products) -> Matrix | None:
        m, n = self.m, self.n
        if m * n <= SMALL_ENTRIES or min(m, n) <= _FEW:
            return None
        if typical_row_count(reverse, m) > _SPARSE * n:
            return None
        pattern = self.jacobian_pattern()
        return probe_pattern(reverse, (m, n)) if pattern is None else pattern

    def _hessians(self, x: Array) -> FromProducts | None:
        """None unless the Hessian is small or sparse."""
        n, products = self.n, partial(self.second, x, np.ones(self.m))
        if n <= SMALL_HESSIAN:
            return from_products(None, (n, n))
        if typical_row_count(products, n) > min(_SPARSE * n, _WIDEST_HESSIAN):
            return None
        pattern = self.hessian_pattern()
        pattern = probe_pattern(products, (n, n)) if pattern is None else pattern
        return None if pattern is None else from_products(pattern, (n, n))
