"""A function that is written in CasADi, as one solve sees it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import casadi

from ippg.arrays import Array, Matrix
from ippg.autodiff.function import Differentiable, Hessian, Jacobian, Request
from ippg.autodiff.in_casadi.tracing import find_graph

Derivative = TypeVar("Derivative")


class CasadiFunction(Differentiable):
    def __init__(self, request: Request) -> None:
        self._name, (self._graph, self._p) = request.name, find_graph(request)
        self.m = self._graph.m

    def linear_rows(self) -> Array:
        return self._graph.linear_rows

    def values(self, x: Array) -> Array:
        return self._graph.values(x, self._p)[0]

    def values_and_gradient(self, x: Array, weights: Array) -> tuple[Array, Array]:
        values, gradient = self._required(self._graph.paired)(x, self._p, weights)
        return values, gradient

    def jacobian(self, pattern: Matrix | None) -> Jacobian:
        return lambda x: self._required(self._graph.jacobian)(x, self._p)

    def hessian(self, x: Array) -> Hessian | None:
        if (hessian := self._graph.hessian) is None:
            return None
        return lambda x, weights: hessian(x, self._p, weights)

    def _required(self, derivative: Derivative | None) -> Derivative:
        if derivative is None:
            raise TypeError(
                f"CasADi cannot differentiate `{self._name}`. If it calls a `Callback`, give that "
                'a Jacobian or the option `{"enable_fd": True}`.'
            )
        return derivative


def call(function: Callable[..., Any], arrays: tuple[Array, ...], args: tuple) -> Any:
    """CasADi's functions take numpy's arrays as they are."""
    return _to_numpy(function(*arrays, *args))


def _to_numpy(returned: Any) -> Any:
    if isinstance(returned, list | tuple):
        return tuple(map(_to_numpy, returned))
    if not isinstance(returned, casadi.DM):
        return returned
    return returned.full() if returned.is_dense() or returned.is_vector() else returned.sparse()
