"""The program for a function and its `args`: from the cache, or from a new trace."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ippg.autodiff.function import Request, not_numbers
from ippg.autodiff.in_jax import jaxprs
from ippg.autodiff.in_jax.arguments import Arguments
from ippg.autodiff.in_jax.program import Data, Program, in_double
from ippg.cache import Identity, fetch, peek

#: What tracing raises for code that branches on x, or whose shapes depend on it.
_NEEDS_VALUES = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
#: Two programs differ by no more than the rounding of float32 data if they are the same code.
_SAME = 1e-6


class Programs:
    """Those of one call. Use it in double precision."""

    def __init__(self, request: Request, arguments: Arguments) -> None:
        self._request, self._arguments = request, arguments
        #: The program that takes these leaves of `args` as inputs; None if it cannot be traced.
        self._taking = cache(partial(_trace, request, arguments))

    def find(self) -> tuple[Program | None, Data, bool]:
        """The program, its data, and whether to run it compiled."""
        request = self._request
        if request.often:
            program = source = self._cached(fetch) or self._taking(())
        else:
            # `sensitivity` must see a parameter that reaches the function through shared state.
            program = self._cached(lambda cache, key, _: peek(cache, key))
            source = (program and self._taking(program.inputs)) or self._taking(())
            if not (program and source and str(source.jaxpr) == str(program.jaxpr)):
                program = source
        data = Data([], []) if source is None else self._data(source)
        return program, data, request.often or program is not source

    def _cached(self, get: Callable[[Any, Hashable, Callable[[], Any]], Any]) -> Program | None:
        request, arguments = self._request, self._arguments
        if request.cache is None:
            return None
        key = Identity(request.function), len(request.x), arguments.shapes()
        inputs = get(request.cache, ("inputs for JAX", key), self._choose_inputs)
        if inputs is None or (contents := arguments.contents(inputs)) is None:
            return None
        key_of_program = "program of JAX", key, inputs, contents
        return get(request.cache, key_of_program, partial(self._taking, inputs))

    def _choose_inputs(self) -> tuple[int, ...]:
        if (plain := self._taking(())) is None:
            return ()
        return self._arguments.choose_inputs(partial(self._agrees_with, plain))

    def _agrees_with(self, plain: Program, inputs: tuple[int, ...]) -> bool:
        """Code that asks for an argument's type may take another branch for a tracer."""
        if (general := self._taking(inputs)) is None or general.m != plain.m:
            return False
        if general is plain:
            return True
        weights = np.random.default_rng(0).uniform(1, 2, plain.m)
        found, expected = (
            np.concatenate(one.compiled.paired(self._data(one), self._request.x, weights))
            for one in (general, plain)
        )
        allowed = _SAME * np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
        return np.allclose(found, expected, rtol=0, atol=allowed, equal_nan=True)

    def _data(self, program: Program) -> Data:
        return Data(program.constants, self._arguments.values(program.inputs))


def _trace(request: Request, arguments: Arguments, inputs: tuple[int, ...]) -> Program | None:
    def function(x: Any, values: list[Any]) -> Any:
        return flat(request.name, request.function(x, *arguments.rebuilt(inputs, values)))

    try:
        trace = jax.make_jaxpr(function)(request.x, arguments.values(inputs))
    except Exception as error:
        if inputs or isinstance(error, _NEEDS_VALUES):
            return None
        if isinstance(error, TypeError | ValueError) and _traces_in_single(function, request.x):
            raise TypeError(
                f"`{request.name}` fails in float64, in which `autodiff` works: {error}\n"
                "An array of 32 bits from outside the function is the likely cause. Make it "
                "inside the function, or pass it in `args`."
            ) from error
        raise
    jaxprs.refuse_single_precision(request.name, trace.jaxpr)
    program = Program(trace, inputs)
    if inputs:
        return program if program.takes_inputs() else None
    if program.has_callback and not (program.has_gradient or program.has_forward):
        raise TypeError(
            f"`{request.name}` passes a value that depends on x to a callback, which JAX cannot "
            "differentiate. Give the callback a `custom_jvp`, or give the function its `jac`."
        )
    return program


def _traces_in_single(function: Callable[..., Any], x: Any) -> bool:
    try:
        with in_double(False):
            jax.eval_shape(function, x.astype(np.float32), [])
    except Exception:
        return False
    return True


def flat(name: str, returned: Any) -> Any:
    if isinstance(returned, list | tuple):
        return jnp.concatenate([jnp.zeros(0), *(flat(name, part) for part in returned)])
    if returned is None or isinstance(returned, str | dict):
        raise not_numbers(name, returned)
    values = jnp.ravel(jnp.asarray(returned))
    return values if jnp.issubdtype(values.dtype, jnp.inexact) else values.astype(float)
