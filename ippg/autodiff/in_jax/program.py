"""The user's code is traced once, and each derivative is compiled from that trace."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np

from ippg.autodiff.in_jax import jaxprs

in_double = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64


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
        self.has_callback = not self.primitives.isdisjoint(["pure_callback", "io_callback"])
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
        return Kernels(*map(jax.jit, self.kernels))

    @cached_property
    def has_forward(self) -> bool:
        """A `custom_vjp`, such as `odeint`, has reverse derivatives only."""
        return self._has_rules(self.kernels.forward, np.ones((1, self._x.size)))

    @cached_property
    def has_second(self) -> bool:
        return self._has_rules(self.kernels.second, self._weights, np.ones((1, self._x.size)))

    @property
    def has_gradient(self) -> bool:
        return self._has_rules(self.kernels.paired, self._weights)

    def takes_inputs(self) -> bool:
        """Callbacks and custom rules run after the trace, and may have closed over an input."""
        is_custom = any("custom" in name for name in self.primitives)
        return not self.has_callback and (not is_custom or self.has_gradient)

    def _values(self, data: Data, x: Any) -> Any:
        return jax.core.eval_jaxpr(self.jaxpr, data.constants, x, *data.inputs)[0]

    def _has_rules(self, kernel: Callable[..., Any], *arrays: Any) -> bool:
        try:
            data = Data(self.constants, self._input_shapes)
            trace = jax.make_jaxpr(kernel)(data, self._x, *arrays)
        except Exception:  # rules are the user's code too, and may raise anything
            return False
        return not any(isinstance(constant, jax.core.Tracer) for constant in trace.consts)
