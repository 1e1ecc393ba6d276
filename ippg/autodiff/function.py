"""A function of the user's, with the products that automatic differentiation gives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from ippg.arrays import Array, Matrix

#: Takes seeds (k, n) or (k, m), and gives a row for each.
Products: TypeAlias = Callable[[Array], Array]


class Differentiable(ABC):
    """From n variables to m values. All that goes in and comes out is numpy's."""

    m: int
    #: Whether it has second derivatives that are quick enough to be worth using.
    has_hessian: bool
    #: Whether it may have taken a value out of the library, which loses that value's derivative.
    suspect: bool

    @abstractmethod
    def values(self, x: Array) -> Array: ...

    @abstractmethod
    def values_and_gradient(self, x: Array, weights: Array) -> tuple[Array, Array]:
        """From one pass: the values, and the gradient of their weighted sum."""

    @abstractmethod
    def reverse(self, x: Array, seeds: Array) -> Array:
        """seeds @ Jacobian."""

    @abstractmethod
    def forward(self, x: Array, seeds: Array) -> Array:
        """seeds @ Jacobian.T."""

    @abstractmethod
    def second(self, x: Array, weights: Array, seeds: Array) -> Array:
        """seeds @ the Hessian of the weighted sum of the values."""

    def jacobian_pattern(self) -> Matrix | None:
        """A pattern that holds at every x, if the library can tell it from the code."""
        return None

    def hessian_pattern(self) -> Matrix | None:
        return None


class Library(NamedTuple):
    #: From a name for messages, a function, its extra arguments, a point at which it may be
    #: called, and whether it will be called often.
    differentiable: Callable[[str, Callable[..., Any], tuple, Array, bool], Differentiable]
    #: Calls a function on the library's arrays, in float64, and returns numpy's.
    call: Callable[..., Any]


def left_the_library(name: str, library: str, module: str) -> str:
    return (
        f"`{name}` takes a value that depends on x out of {library}, so `autodiff` cannot "
        f"differentiate it. Use the functions of `{module}` in place of those of numpy, scipy and "
        "`math`, join values with `stack`, and avoid `float()` and `.item()`. Or give its `jac`."
    )


def not_numbers(name: str, returned: Any) -> ValueError:
    mend = "Is a `return` missing?" if returned is None else "Return numbers only."
    return ValueError(f"`{name}` returned {type(returned).__name__}. {mend}")
