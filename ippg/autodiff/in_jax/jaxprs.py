"""What a trace shows of the user's code."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp


def primitives(jaxpr: Any) -> Iterator[str]:
    """The names of all operations, those within loops and calls included."""
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for parameter in equation.params.values():
            for part in parameter if isinstance(parameter, tuple) else (parameter,):
                if hasattr(inner := getattr(part, "jaxpr", part), "eqns"):
                    yield from primitives(inner)


def refuse_single_precision(name: str, jaxpr: Any) -> None:
    """JAX promotes float32 data that meets x, but not an array that x is cast or written into."""
    from_x = {id(jaxpr.invars[0])}
    for equation in jaxpr.eqns:
        if from_x.isdisjoint(map(id, equation.invars)):
            continue
        for variable in equation.outvars:
            dtype = getattr(variable.aval, "dtype", bool)
            if not jnp.issubdtype(dtype, jnp.inexact):
                continue
            if jnp.finfo(dtype).bits < 64:
                raise TypeError(
                    f"`{name}` rounds a value that depends on x to {dtype}, but `autodiff` works "
                    "in float64. Drop the cast, or make the array that takes the value inside "
                    "the function."
                )
            from_x.add(id(variable))
