"""The user's code is traced once, and each derivative is compiled from that trace."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np

from ippg.autodiff.function import Request, not_numbers
from ippg.autodiff.in_jax import jaxprs
from ippg.autodiff.in_jax.arguments import Arguments
from ippg.cache import Identity, fetch

in_double = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64

#: What tracing raises for code that branches on x, or whose shapes depend on it.
_NEEDS_VALUES = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


class Data(NamedTuple):
    """As arguments, these stay out of the compiled code, which they would slow down."""

    constants: list[Any]  # what the function closes over
    inputs: list[Any]  # the leaves of `args` that may change from solve to solve


class Kernels(NamedTuple):
    """Each takes the data and x, and then what the method of `ByProducts` takes."""

    values: Callable[..., Any]
    paired: Callable[..., Any]
    reverse: Callable[..., Any]
    forward: Callable[..., Any]
    second: Callable[..., Any]


def kernels_of(values: Callable[[Data, Any], Any], reversible: bool = True) -> Kernels:
    def paired(data: Data, x: Any, weights: Any) -> tuple[Any, Any]:
        if not reversible:
            jacobian, found = jax.jacfwd(lambda x: (values(data, x),) * 2, has_aux=True)(x)
            return found, weights @ jacobian
        found, pullback = jax.vjp(partial(values, data), x)
        return found, pullback(weights.astype(found.dtype))[0]

    def reverse(data: Data, x: Any, seeds: Any) -> Any:
        return jax.vmap(lambda seed: paired(data, x, seed)[1])(seeds)

    def forward(data: Data, x: Any, seeds: Any) -> Any:
        return jax.vmap(lambda seed: jax.jvp(partial(values, data), (x,), (seed,))[1])(seeds)

    def second(data: Data, x: Any, weights: Any, seeds: Any) -> Any:
        def gradient(x: Any) -> Any:
            return paired(data, x, weights)[1]

        return jax.vmap(lambda seed: jax.jvp(gradient, (x,), (seed,))[1])(seeds)

    return Kernels(values, paired, reverse, forward, second)


class Program:
    """A trace and its derivatives, which solves may share. Use it in double precision."""

    def __init__(self, trace: Any, inputs: tuple[int, ...]) -> None:
        self.jaxpr, self.inputs, self.m = trace.jaxpr, inputs, trace.out_avals[0].size
        self.constants = [jnp.array(constant) for constant in trace.consts]
        self.primitives = frozenset(jaxprs.primitives(trace.jaxpr))
        #: Whether some solve has asked for `compiled`.
        self.is_compiled = False
        self._x, *self._input_shapes = trace.in_avals
        self._weights = np.ones(self.m)

    @cached_property
    def kernels(self) -> Kernels:
        kernels = kernels_of(self._values)
        # A `while_loop` has forward derivatives only.
        if "while" in self.primitives and not self._has_rules(kernels.paired, self._weights):
            return kernels_of(self._values, reversible=False)
        return kernels

    @cached_property
    def compiled(self) -> Kernels:
        self.is_compiled = True
        return Kernels(*map(jax.jit, self.kernels))

    @cached_property
    def has_forward(self) -> bool:
        """A `custom_vjp`, such as `odeint`, has reverse derivatives only."""
        return self._has_rules(self.kernels.forward, np.ones((1, self._x.size)))

    @cached_property
    def has_second(self) -> bool:
        return self._has_rules(self.kernels.second, self._weights, np.ones((1, self._x.size)))

    def takes_inputs(self) -> bool:
        """Callbacks and custom rules run after the trace, and may have closed over an input."""
        if any("callback" in name and "debug" not in name for name in self.primitives):
            return False
        is_custom = any("custom" in name for name in self.primitives)
        return not is_custom or self._has_rules(self.kernels.paired, self._weights)

    def _values(self, data: Data, x: Any) -> Any:
        return jax.core.eval_jaxpr(self.jaxpr, data.constants, x, *data.inputs)[0]

    def _has_rules(self, kernel: Callable[..., Any], *arrays: Any) -> bool:
        try:
            data = Data(self.constants, self._input_shapes)
            trace = jax.make_jaxpr(kernel)(data, self._x, *arrays)
        except Exception:  # rules are the user's code too, and may raise anything
            return False
        return not any(isinstance(constant, jax.core.Tracer) for constant in trace.consts)


def find_program(request: Request, arguments: Arguments) -> tuple[Program | None, Data]:
    """From the cache if it is there. None if the code cannot be traced."""
    traced = cache(partial(_trace, request, arguments))
    known = None if request.cache is None else _from_cache(request, arguments, traced)
    program = source = known or traced(())
    if program is not None and not request.often:
        # `sensitivity` must see a parameter that reaches the function through shared state.
        source = traced(program.inputs) or traced(())
        if source is not program and not (source and str(source.jaxpr) == str(program.jaxpr)):
            program = source
    if program is None or source is None:
        return None, Data([], [])
    return program, Data(source.constants, arguments.values(source.inputs))


def _from_cache(
    request: Request, arguments: Arguments, traced: Callable[[tuple[int, ...]], Program | None]
) -> Program | None:
    key = Identity(request.function), len(request.x), arguments.shapes()
    choose = partial(arguments.choose_inputs, lambda inputs: traced(inputs) is not None)
    inputs = fetch(request.cache, ("inputs for JAX", key), choose)
    if (contents := arguments.contents(inputs)) is None:
        return None
    return fetch(request.cache, ("program of JAX", key, inputs, contents), lambda: traced(inputs))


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
    return program if not inputs or program.takes_inputs() else None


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
