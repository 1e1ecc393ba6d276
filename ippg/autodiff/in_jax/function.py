"""A function that is written in JAX, as one solve sees it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from ippg.arrays import Array, Matrix
from ippg.autodiff.function import Request, left_the_library
from ippg.autodiff.in_jax.arguments import Arguments
from ippg.autodiff.in_jax.program import in_double, kernels_of
from ippg.autodiff.in_jax.tracing import Programs, flat
from ippg.autodiff.products import ByProducts

ADVICE = (
    "JAX, so `autodiff` cannot differentiate it. Use the functions of `jax.numpy` in place of "
    "those of numpy, scipy and `math`, join values with `stack`, and avoid `float()`, `.item()` "
    "and `stop_gradient`."
)
#: asdex takes all outputs of these to depend on all inputs, even across a batch, or it unrolls
#: them. On a large problem that fills the memory.
_TOO_COARSE = frozenset(["lu", "cholesky", "qr", "svd", "eigh", "pure_callback", "scan", "while"])


class JaxFunction(ByProducts):
    """Code that cannot be traced, or that is called only once or twice, is not compiled."""

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        with in_double(True):
            arguments = Arguments(request.args)
            program, self._data, compiled = Programs(request, arguments).find()
            self._program = program
            if program is not None:
                self._kernels = program.compiled if compiled else program.kernels
                self.m, self.suspect = program.m, "stop_gradient" in program.primitives
                return
        name, function, args = request.name, request.function, arguments.rebuilt()
        self._kernels = kernels_of(lambda _, x: flat(name, function(jnp.asarray(x), *args)))
        self.m, self.suspect = self.values(request.x).size, True

    def values(self, x: Array) -> Array:
        return self._run(self._kernels.values, x)

    def values_and_gradient(self, x: Array, weights: Array) -> tuple[Array, Array]:
        return self._run(self._kernels.paired, x, weights)

    def reverse(self, x: Array, seeds: Array) -> Array:
        return self._run(self._kernels.reverse, x, seeds)

    def forward(self, x: Array, seeds: Array) -> Array:
        return self._run(self._kernels.forward, x, seeds)

    def second(self, x: Array, weights: Array, seeds: Array) -> Array:
        return self._run(self._kernels.second, x, weights, seeds)

    def has_forward(self, x: Array) -> bool:
        if self._program is not None:
            with in_double(True):
                return self._program.has_forward
        try:
            self.forward(x, np.ones((1, self.n)))
        except TypeError:
            return False
        return True

    def has_second(self, x: Array) -> bool:
        with in_double(True):
            return self._program is not None and self._program.has_second

    def jacobian_pattern(self) -> Matrix | None:
        return self._pattern(lambda kernels, x, _: kernels.values(self._data, x))

    def hessian_pattern(self) -> Matrix | None:
        return self._pattern(lambda kernels, x, weights: kernels.paired(self._data, x, weights)[1])

    def _run(self, kernel: Callable[..., Any], *arrays: Array) -> Any:
        try:
            with in_double(True):
                return _to_numpy(kernel(self._data, *arrays))
        except jax.errors.JAXTypeError as error:
            raise left_the_library(self.request.name, ADVICE) from error

    def _pattern(self, output: Callable[..., Any]) -> Matrix | None:
        if (program := self._program) is None or not _TOO_COARSE.isdisjoint(program.primitives):
            return None
        try:
            import asdex

            with in_double(True):
                found = asdex.jacobian_sparsity(
                    lambda x, weights: output(program.kernels, x, weights),
                    np.zeros(self.n),
                    np.ones(self.m),
                )
        except Exception:  # it needs Python 3.11, and raises all kinds where it lacks a rule
            return None
        return sparse.csr_array((np.ones(found.nnz, bool), (found.rows, found.cols)), found.shape)


def _to_numpy(returned: Any) -> Any:
    if isinstance(returned, list | tuple):
        return tuple(map(_to_numpy, returned))
    return np.asarray(returned) if isinstance(returned, jax.Array) else returned


def call(function: Callable[..., Any], arrays: tuple[Array, ...], args: tuple) -> Any:
    with in_double(True):
        return _to_numpy(function(*map(jnp.asarray, arrays), *Arguments(args).rebuilt()))
