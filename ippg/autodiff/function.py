"""A function of the user's, with the derivatives that a library gives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from ippg.arrays import Array, Matrix
from ippg.cache import Cache

Jacobian: TypeAlias = Callable[[Array], Matrix]
#: Takes x and weights, and gives the Hessian of the weighted sum of the values.
Hessian: TypeAlias = Callable[[Array, Array], Matrix]


class Request(NamedTuple):
    """A function to differentiate."""

    name: str  # for messages
    function: Callable[..., Any]
    args: tuple
    x: Array  # a point at which it may be called
    often: bool  # false if it is evaluated at one point only
    cache: Cache | None


class Differentiable(ABC):
    """From n variables to m values. All that goes in and comes out is numpy's or scipy's."""

    m: int
    #: Whether it may have taken a value out of the library, which loses that value's derivative.
    suspect = False

    def linear_rows(self) -> Array | bool:
        """Which values are linear in x, if the library can tell."""
        return False

    @abstractmethod
    def values(self, x: Array) -> Array: ...

    @abstractmethod
    def values_and_gradient(self, x: Array, weights: Array) -> tuple[Array, Array]:
        """From one pass: the values, and the gradient of their weighted sum."""

    @abstractmethod
    def jacobian(self, pattern: Matrix | None) -> Jacobian:
        """`pattern` is the user's own, if there is one."""

    @abstractmethod
    def hessian(self, x: Array) -> Hessian | None:
        """None if it does not exist, or would cost more than a quasi-Newton model loses."""


class Library(NamedTuple):
    differentiable: Callable[[Request], Differentiable]
    #: Calls a function on the library's arrays, in float64, and returns numpy's.
    call: Callable[[Callable[..., Any], tuple[Array, ...], tuple], Any]
    #: What the user can do about a value that leaves the library.
    advice: str
    #: Whether it forms a Hessian as an expression, and not from a product for each column.
    is_symbolic: bool = False


def left_the_library(name: str, advice: str) -> TypeError:
    return TypeError(f"`{name}` takes a value that depends on x out of {advice} Or give its `jac`.")


def not_numbers(name: str, returned: Any) -> ValueError:
    mend = "Is a `return` missing?" if returned is None else "Return numbers only."
    return ValueError(f"`{name}` returned {type(returned).__name__}. {mend}")
