"""A function that is written in PyTorch, with the products that its graph gives."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch.autograd.function import BackwardCFunction

from ippg.arrays import Array
from ippg.autodiff.function import Request, not_numbers
from ippg.autodiff.in_torch.precision import InDouble, promoted
from ippg.autodiff.products import ByProducts


class TorchFunction(ByProducts):
    """The graph of the last call is kept, so that all derivatives at a point take one call."""

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self._args, self._batched, self._key = promoted(request.args), True, b""
        try:
            self.m = self.values(request.x).size
        except (RuntimeError, ValueError) as error:
            if "float" not in str(error).lower() or not _runs_in_single(request):
                raise
            raise TypeError(
                f"`{request.name}` fails in float64, in which `autodiff` works: {error}\n"
                "Convert its modules and data with `.double()`."
            ) from error
        nodes = _nodes(self._output)
        # A leaf other than x may be a copy of it, such as a module's parameters.
        self.suspect |= any(getattr(n, "variable", self._input) is not self._input for n in nodes)
        # Differentiating the `backward` of a custom function may lose terms in silence.
        self._is_custom = any(isinstance(node, BackwardCFunction) for node in nodes)
        self._try_gradient(request.x)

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
        return self._products(self._gradient(x, weights), weights, seeds)

    def second(self, x: Array, weights: Array, seeds: Array) -> Array:
        return self._products(self._gradient(x, torch.tensor(weights)), self._input, seeds)

    def has_forward(self, x: Array) -> bool:
        return self._differentiates_twice(self.forward, x)

    def has_second(self, x: Array) -> bool:
        return self._differentiates_twice(self.second, x, np.ones(self.m))

    def _differentiates_twice(self, products: Callable[..., Array], *arrays: Array) -> bool:
        if self._is_custom:
            return False
        try:
            products(*arrays, np.ones((1, self.n)))
        except RuntimeError:  # some operations have first derivatives only
            return False
        return True

    def _try_gradient(self, x: Array) -> None:
        try:
            self.reverse(x, np.ones((1, self.m)))
        except RuntimeError as error:
            raise TypeError(
                f"PyTorch cannot differentiate `{self.request.name}` in float64, in which "
                f"`autodiff` works: {error}\nCode that runs in the backward pass, as under "
                "`checkpoint`, needs its data in float64, and a checkpoint needs "
                "`use_reentrant=False`. The function itself must not call `backward`."
            ) from error

    def _run(self, x: Array) -> None:
        if (key := x.tobytes()) == self._key:
            return
        with _recording():
            leaf = torch.tensor(x, dtype=torch.float64, requires_grad=True)
            with InDouble(self.request.name) as mode:
                returned = self.request.function(leaf.clone(), *self._args)  # it may write to x
            output = _flat(self.request.name, returned)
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


def _runs_in_single(request: Request) -> bool:
    try:
        request.function(torch.tensor(request.x, dtype=torch.float32), *request.args)
    except Exception:
        return False
    return True


def _nodes(output: torch.Tensor) -> set[Any]:
    """All operations and leaves of its graph."""
    nodes, waiting = set(), [output.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in nodes:
            nodes.add(node)
            waiting += [source for source, _ in node.next_functions]
    return nodes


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


def call(function: Callable[..., Any], arrays: tuple[Array, ...], args: tuple) -> Any:
    with _recording():
        arguments = (*map(torch.tensor, arrays), *promoted(args))
        with InDouble("A derivative"):
            returned = function(*arguments)
    return _to_numpy(returned)
