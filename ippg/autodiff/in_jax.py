"""Derivatives from JAX. Double precision is switched on for each call, in this thread alone."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from ippg.arrays import Array, Matrix
from ippg.autodiff.function import Differentiable, Library, left_the_library, not_numbers

_in_double = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64

#: What tracing raises for code that branches on x, or whose shapes depend on it.
_NEEDS_VALUES = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
#: asdex takes all outputs of these to depend on all inputs, even across a batch, or it unrolls
#: them. On a large problem that fills the memory.
_TOO_COARSE = frozenset(["lu", "cholesky", "qr", "svd", "eigh", "pure_callback", "scan", "while"])


class JaxFunction(Differentiable):
    """The user's code is traced once, and each derivative is compiled from that trace.

    Code that cannot be traced, or that is called only once or twice, runs as it is.
    """

    def __init__(
        self, name: str, function: Callable[..., Any], args: tuple, x: Array, often: bool
    ) -> None:
        self.name, self.n = name, len(x)
        self._trace: Any = None
        self._reversible = True
        with _in_double(True):
            args = tuple(map(_doubled, args))
            self._user = lambda x: _flat(name, function(x, *args))
            self._constants: list[Any] = []
            try:
                trace = jax.make_jaxpr(self._user)(x)
            except _NEEDS_VALUES:
                self.m, self.suspect = self._run(self._values, x).size, True
            else:
                _refuse_single_precision(name, trace.jaxpr)
                self._trace, self.m, self.suspect = trace, trace.out_avals[0].size, False
                # As arguments, the data stay out of the compiled code, which they would slow down.
                self._constants = [jnp.asarray(constant) for constant in trace.consts]
            weights = np.ones(self.m)
            # A `while_loop` has forward derivatives only.
            self._reversible = self.suspect or self._traces(self._paired, x, weights)
            compiled = often and not self.suspect
            self.has_hessian = compiled and self._traces(self._second, x, weights, x[None])
        kernels = (self._values, self._paired, self._reverse, self._forward, self._second)
        self._kernels = {k.__name__: jax.jit(k) if compiled else k for k in kernels}

    def values(self, x: Array) -> Array:
        return self._run(self._kernels["_values"], x)

    def values_and_gradient(self, x: Array, weights: Array) -> tuple[Array, Array]:
        return self._run(self._kernels["_paired"], x, weights)

    def reverse(self, x: Array, seeds: Array) -> Array:
        return self._run(self._kernels["_reverse"], x, seeds)

    def forward(self, x: Array, seeds: Array) -> Array:
        return self._run(self._kernels["_forward"], x, seeds)

    def second(self, x: Array, weights: Array, seeds: Array) -> Array:
        return self._run(self._kernels["_second"], x, weights, seeds)

    def jacobian_pattern(self) -> Matrix | None:
        return self._pattern(lambda constants, x, _: self._values(constants, x))

    def hessian_pattern(self) -> Matrix | None:
        return self._pattern(lambda constants, x, weights: self._paired(constants, x, weights)[1])

    def _values(self, constants: list[Any], x: Any) -> Any:
        if self._trace is None:
            return self._user(jnp.asarray(x))
        return jax.core.eval_jaxpr(self._trace.jaxpr, constants, x)[0]

    def _paired(self, constants: list[Any], x: Any, weights: Any) -> tuple[Any, Any]:
        function = partial(self._values, constants)
        if not self._reversible:
            jacobian, values = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
            return values, weights @ jacobian
        values, pullback = jax.vjp(function, x)
        return values, pullback(weights.astype(values.dtype))[0]

    def _reverse(self, constants: list[Any], x: Any, seeds: Any) -> Any:
        return jax.vmap(lambda seed: self._paired(constants, x, seed)[1])(seeds)

    def _forward(self, constants: list[Any], x: Any, seeds: Any) -> Any:
        function = partial(self._values, constants)
        return jax.vmap(lambda seed: jax.jvp(function, (x,), (seed,))[1])(seeds)

    def _second(self, constants: list[Any], x: Any, weights: Any, seeds: Any) -> Any:
        def gradient(x: Any) -> Any:
            return self._paired(constants, x, weights)[1]

        return jax.vmap(lambda seed: jax.jvp(gradient, (x,), (seed,))[1])(seeds)

    def _run(self, kernel: Callable[..., Any], *arrays: Array) -> Any:
        try:
            with _in_double(True):
                return _to_numpy(kernel(self._constants, *arrays))
        except jax.errors.JAXTypeError as error:
            raise TypeError(left_the_library(self.name, "JAX", "jax.numpy")) from error

    def _traces(self, kernel: Callable[..., Any], *arrays: Array) -> bool:
        """Whether JAX has the rules that this derivative needs."""
        try:
            jax.eval_shape(kernel, self._constants, *arrays)
        except (TypeError, ValueError, NotImplementedError):
            return False
        return True

    def _pattern(self, kernel: Callable[..., Any]) -> Matrix | None:
        if self._trace is None or not _TOO_COARSE.isdisjoint(_primitives(self._trace.jaxpr)):
            return None
        try:
            import asdex

            with _in_double(True):
                arguments = np.zeros(self.n), np.ones(self.m)
                found = asdex.jacobian_sparsity(partial(kernel, self._constants), *arguments)
        except (ImportError, NotImplementedError):  # it needs Python 3.11, and lacks some rules
            return None
        return sparse.csr_array((np.ones(found.nnz, bool), (found.rows, found.cols)), found.shape)


def _refuse_single_precision(name: str, jaxpr: Any) -> None:
    """JAX promotes float32 data that meets x, but not an array that x is cast or written into."""
    from_x = {id(variable) for variable in jaxpr.invars}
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


def _primitives(jaxpr: Any) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for parameter in equation.params.values():
            for part in parameter if isinstance(parameter, tuple) else (parameter,):
                if hasattr(inner := getattr(part, "jaxpr", part), "eqns"):
                    yield from _primitives(inner)


def _flat(name: str, returned: Any) -> Any:
    if isinstance(returned, list | tuple):
        return jnp.concatenate([jnp.zeros(0), *(_flat(name, part) for part in returned)])
    if returned is None or isinstance(returned, str | dict):
        raise not_numbers(name, returned)
    values = jnp.ravel(jnp.asarray(returned))
    return values if jnp.issubdtype(values.dtype, jnp.inexact) else values.astype(float)


def _doubled(argument: Any) -> Any:
    is_single = isinstance(argument, np.ndarray | jax.Array) and argument.dtype == np.float32
    return argument.astype(np.float64) if is_single else argument


def _to_numpy(returned: Any) -> Any:
    if isinstance(returned, list | tuple):
        return tuple(map(_to_numpy, returned))
    return np.asarray(returned) if isinstance(returned, jax.Array) else returned


def _call(function: Callable[..., Any], arrays: tuple[Array, ...], args: tuple) -> Any:
    with _in_double(True):
        return _to_numpy(function(*map(jnp.asarray, arrays), *map(_doubled, args)))


LIBRARY = Library(JaxFunction, _call)
