"""Derivatives from PyTorch, in double precision and without a change to its default dtype."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

from ippg.arrays import Array
from ippg.autodiff.function import Differentiable, Library, left_the_library, not_numbers

#: These give a value without its derivative. That is harmless if it is only printed or logged.
_DETACHING = frozenset(["__float__", "item", "tolist"])
_TO_NUMPY = frozenset(["numpy", "__array__"])
_NUMPY_DATA = " If x meets a numpy array, make that a tensor, or pass it in `args`."
_CASTS = frozenset(["float", "to", "type"])
_SINGLE = (torch.float32, torch.float16, torch.bfloat16)


class _InDouble(TorchFunctionMode):
    """While the user's code runs in this thread, whatever meets x is promoted to float64.

    PyTorch refuses a float32 matrix times x, and rounds a float32 vector times x[0] to float32.
    """

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name, self.detached = name, False

    def __torch_function__(
        self, func: Any, types: Any, args: tuple = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs, operation = kwargs or {}, getattr(func, "__name__", "")
        inputs = list(_arrays((args, tuple(kwargs.values()))))
        tensors = [one for one in inputs if isinstance(one, torch.Tensor)]
        tracked = any(one.requires_grad for one in tensors)
        if tracked and operation in _TO_NUMPY and not kwargs.get("force"):
            raise TypeError(left_the_library(self.name, "PyTorch", "torch") + _NUMPY_DATA)
        self.detached |= tracked and (operation in _DETACHING or operation in _TO_NUMPY)
        single = any(one.dtype in _SINGLE for one in tensors)
        double = any(one.dtype == torch.float64 for one in tensors)
        if (single and double) or (tensors and len(tensors) < len(inputs)):
            if tracked and _writes(operation) and args[0].dtype in _SINGLE:
                raise TypeError(
                    f"`{self.name}` writes into a float32 tensor, which rounds the values. Make "
                    "that tensor inside the function, or with `dtype=torch.float64`."
                )
            first = int(_writes(operation))
            args, kwargs = args[:first] + _promoted(args[first:]), _promoted(kwargs)
        result = func(*args, **kwargs)
        if tracked and _is_cut_off(result) and "like" not in operation and "new" not in operation:
            self.detached = True
        if single or getattr(result, "dtype", None) not in _SINGLE:
            return result
        if operation in _CASTS:
            return args[0].double()
        return _again_in_double(func, args, kwargs, result)


def _again_in_double(func: Any, args: tuple, kwargs: dict[str, Any], single: Any) -> Any:
    """An operation that gave float32 from no float32 took that from the default dtype."""
    with suppress(TypeError):  # as in torch.linspace(0, 1, n)
        return func(*args, **{**kwargs, "dtype": torch.float64})
    with suppress(TypeError, RuntimeError):  # as in torch.arange(n) / n
        return func(*_promoted(args, whole_numbers=True), **kwargs)
    with suppress(TypeError, RuntimeError):  # as in torch.where(x > 0, 0.1, 0.0)
        double = partial(torch.tensor, dtype=torch.float64)
        return func(*(double(one) if isinstance(one, float) else one for one in args), **kwargs)
    return single.double()


def _is_cut_off(result: Any) -> bool:
    is_real = isinstance(result, torch.Tensor) and result.is_floating_point()
    return is_real and not result.requires_grad


class TorchFunction(Differentiable):
    """The graph of the last call is kept, so that all derivatives at a point take one call."""

    def __init__(
        self, name: str, function: Callable[..., Any], args: tuple, x: Array, often: bool
    ) -> None:
        self.name, self.function, self.args = name, function, _promoted(args)
        self.suspect, self.has_hessian, self._batched = False, often, True
        self._key = b""
        self.m = self.values(x).size
        if often:
            try:
                self.second(x, np.ones(self.m), np.ones((1, len(x))))
            except RuntimeError:  # some operations have first derivatives only
                self.has_hessian = False

    def values(self, x: Array) -> Array:
        self._run(x)
        return self._output.detach().numpy()

    def values_and_gradient(self, x: Array, weights: Array) -> tuple[Array, Array]:
        return self.values(x), self.reverse(x, weights[None])[0]

    def reverse(self, x: Array, seeds: Array) -> Array:
        self._run(x)
        return self._products(self._output, self._input, seeds)

    def forward(self, x: Array, seeds: Array) -> Array:
        """The gradient is linear in the weights, so its derivative by them is the Jacobian."""
        with _recording():
            weights = torch.zeros(self.m, dtype=torch.float64, requires_grad=True)
        try:
            return self._products(self._gradient(x, weights), weights, seeds)
        except RuntimeError:  # that needs second derivatives
            return seeds @ self.reverse(x, np.eye(self.m)).T

    def second(self, x: Array, weights: Array, seeds: Array) -> Array:
        return self._products(self._gradient(x, torch.tensor(weights)), self._input, seeds)

    def _run(self, x: Array) -> None:
        if (key := x.tobytes()) == self._key:
            return
        with _recording():
            leaf = torch.tensor(x, dtype=torch.float64, requires_grad=True)
            with _InDouble(self.name) as mode:
                returned = self.function(leaf.clone(), *self.args)  # which may write to its x
            output = _flat(self.name, returned)
        self._input, self._output, self._key = leaf, output, key
        self.suspect |= mode.detached or not output.requires_grad

    def _gradient(self, x: Array, weights: torch.Tensor) -> torch.Tensor:
        """Of the weighted sum, with a graph of its own."""
        self._run(x)
        gradient = None
        if self._output.requires_grad:
            with _recording():
                (gradient,) = torch.autograd.grad(
                    self._output, self._input, weights.clone(), create_graph=True, allow_unused=True
                )
        return torch.zeros(len(x), dtype=torch.float64) if gradient is None else gradient

    def _products(self, output: torch.Tensor, source: torch.Tensor, seeds: Array) -> Array:
        """The seeds times the Jacobian of `output` by `source`."""

        def backward(seed: Array) -> Array:
            found = None
            if output.requires_grad:
                (found,) = torch.autograd.grad(
                    output,
                    source,
                    torch.tensor(seed),
                    retain_graph=True,
                    allow_unused=True,
                    is_grads_batched=seed.ndim > 1,
                )
            return np.zeros((*seed.shape[:-1], len(source))) if found is None else found.numpy()

        if self._batched and len(seeds) > 1:
            try:
                return backward(seeds)
            except RuntimeError:  # some operations cannot be batched
                self._batched = False
        return np.array([backward(seed) for seed in seeds])


@contextmanager
def _recording() -> Iterator[None]:
    """The caller may have switched gradients off."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def _writes(operation: str) -> bool:
    in_place = ("__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__")
    return operation in in_place or (operation.endswith("_") and not operation.endswith("__"))


def _arrays(nested: Any) -> Iterator[Any]:
    for part in nested:
        if isinstance(part, torch.Tensor | np.ndarray):
            yield part
        elif isinstance(part, list | tuple):
            yield from _arrays(part)


def _promoted(nested: Any, whole_numbers: bool = False) -> Any:
    """Arrays as tensors, and floats as float64."""
    if type(nested) in (list, tuple):
        return type(nested)(_promoted(part, whole_numbers) for part in nested)
    if type(nested) is dict:
        return {key: _promoted(part, whole_numbers) for key, part in nested.items()}
    if isinstance(nested, np.ndarray) and nested.dtype.kind in "fiub":
        shareable = nested.flags.writeable and min(nested.strides, default=0) >= 0
        nested = torch.from_numpy(nested if shareable else nested.copy())
    if isinstance(nested, torch.Tensor) and (whole_numbers or nested.dtype in _SINGLE):
        return nested.double()
    return nested


def _flat(name: str, returned: Any) -> torch.Tensor:
    if isinstance(returned, list | tuple):
        empty = torch.zeros(0, dtype=torch.float64)
        return torch.cat([empty, *(_flat(name, part) for part in returned)])
    if returned is None or isinstance(returned, str | dict):
        raise not_numbers(name, returned)
    return torch.as_tensor(returned, dtype=torch.float64).reshape(-1)


def _to_numpy(returned: Any) -> Any:
    if isinstance(returned, list | tuple):
        return tuple(map(_to_numpy, returned))
    return returned.detach().to_dense().numpy() if isinstance(returned, torch.Tensor) else returned


def _call(function: Callable[..., Any], arrays: tuple[Array, ...], args: tuple) -> Any:
    with _recording():
        arguments = (*map(torch.tensor, arrays), *_promoted(args))
        with _InDouble("A derivative"):
            returned = function(*arguments)
    return _to_numpy(returned)


LIBRARY = Library(TorchFunction, _call)
