"""The user's code runs in float64, and is watched for values that leave PyTorch."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

from ippg.autodiff.function import left_the_library

ADVICE = (
    "PyTorch, so `autodiff` cannot differentiate it. Use the functions of `torch` in place of "
    "those of numpy, scipy and `math`, join values with `stack`, and avoid `float()`, `.item()`, "
    "`.detach()` and `torch.tensor(x)`. Take a derivative with `create_graph=True`, and run a "
    "module on parameters from x with `torch.func.functional_call`."
)
#: These give a value without its derivative. That is harmless if it is only printed or logged.
_DETACHING = frozenset(["__float__", "item", "tolist"])
_TO_NUMPY = frozenset(["numpy", "__array__"])
_NUMPY_DATA = " If x meets a numpy array, make that a tensor, or pass it in `args`."
_CASTS = frozenset(["float", "to", "type"])
_SINGLE = (torch.float32, torch.float16, torch.bfloat16)


class InDouble(TorchFunctionMode):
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
        # The `forward` of a custom function runs with gradients off, and may use numpy.
        recorded = tracked and torch.is_grad_enabled()
        if recorded and operation in _TO_NUMPY and not kwargs.get("force"):
            raise left_the_library(self.name, ADVICE + _NUMPY_DATA)
        if func is torch.autograd.grad and any(one.dtype in _SINGLE for one in _arrays(args[1:2])):
            self._refuse_single_points(args[0])
        self.detached |= tracked and (operation in _DETACHING or operation in _TO_NUMPY)
        single = any(one.dtype in _SINGLE for one in tensors)
        double = any(one.dtype == torch.float64 for one in tensors)
        if (single and double) or (tensors and len(tensors) < len(inputs)):
            # A write into a module's parameter cuts the value off, which `verify.py` reports.
            rounds = tracked and _writes(operation) and args[0].dtype in _SINGLE
            if rounds and not isinstance(args[0], torch.nn.Parameter):
                raise TypeError(
                    f"`{self.name}` writes into a float32 tensor, which rounds the values. Make "
                    "that tensor inside the function, or with `dtype=torch.float64`."
                )
            first = int(_writes(operation))
            args, kwargs = args[:first] + promoted(args[first:]), promoted(kwargs)
        result = func(*args, **kwargs)
        if tracked and _is_cut_off(result) and "like" not in operation and "new" not in operation:
            self.detached = True
        if single or getattr(result, "dtype", None) not in _SINGLE:
            return result
        if operation in _CASTS:
            return args[0].double()
        return _again_in_double(func, args, kwargs, result)

    def _refuse_single_points(self, outputs: Any) -> None:
        if any(one.dtype == torch.float64 for one in _arrays([outputs])):
            raise TypeError(
                f"`{self.name}` takes a derivative by a float32 tensor, which rounds it, but "
                "`autodiff` works in float64. Make that tensor inside the function, or with "
                "`dtype=torch.float64`."
            )


def _again_in_double(func: Any, args: tuple, kwargs: dict[str, Any], single: Any) -> Any:
    """An operation that gave float32 from no float32 took that from the default dtype."""
    with suppress(TypeError):  # as in torch.linspace(0, 1, n)
        return func(*args, **{**kwargs, "dtype": torch.float64})
    with suppress(TypeError, RuntimeError):  # as in torch.arange(n) / n
        return func(*promoted(args, whole_numbers=True), **kwargs)
    with suppress(TypeError, RuntimeError):  # as in torch.where(x > 0, 0.1, 0.0)
        double = partial(torch.tensor, dtype=torch.float64)
        return func(*(double(one) if isinstance(one, float) else one for one in args), **kwargs)
    return single.double()


def _is_cut_off(result: Any) -> bool:
    tensors = (one for one in _arrays([result]) if isinstance(one, torch.Tensor))
    return any(one.is_floating_point() and not one.requires_grad for one in tensors)


def _writes(operation: str) -> bool:
    in_place = ("__set__", "__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__")
    return operation in in_place or (operation.endswith("_") and not operation.endswith("__"))


def _arrays(nested: Any) -> Iterator[Any]:
    for part in nested:
        if isinstance(part, torch.Tensor | np.ndarray):
            yield part
        elif isinstance(part, list | tuple):
            yield from _arrays(part)


def promoted(nested: Any, whole_numbers: bool = False) -> Any:
    """Arrays as tensors, and floats as float64."""
    if type(nested) in (list, tuple):
        return type(nested)(promoted(part, whole_numbers) for part in nested)
    if type(nested) is dict:
        return {key: promoted(part, whole_numbers) for key, part in nested.items()}
    if isinstance(nested, np.ndarray) and nested.dtype.kind in "fiub":
        shareable = nested.flags.writeable and min(nested.strides, default=0) >= 0
        nested = torch.from_numpy(nested if shareable else nested.copy())
    if isinstance(nested, torch.Tensor) and (whole_numbers or nested.dtype in _SINGLE):
        return nested.double()
    return nested
