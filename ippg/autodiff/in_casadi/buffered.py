"""A function of CasADi on numpy's arrays, without its conversions, which cost more than it does."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np

from ippg.arrays import Array, Matrix
from ippg.fixed_pattern import FixedPattern


class Buffered:
    """Takes and gives the nonzeros of each matrix. Threads may share one."""

    def __init__(self, function: Any) -> None:
        self.function, self._lock = function, threading.Lock()
        self._inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self._outputs = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        self._buffer, self._evaluate = function.buffer()
        for i, array in enumerate(self._inputs):
            self._buffer.set_arg(i, array.data)
        for i, array in enumerate(self._outputs):
            self._buffer.set_res(i, array.data)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.function,)

    def __call__(self, *inputs: Any) -> list[Array]:
        """NaN where the evaluation fails, as an integrator may, so that the step is shortened."""
        with self._lock:
            for array, values in zip(self._inputs, inputs, strict=True):
                array[:] = values
            try:
                self._evaluate()
                failed = self._buffer.ret()
            except RuntimeError as error:
                if "KeyboardInterrupt" in str(error):
                    raise KeyboardInterrupt from None
                failed = True
            return [np.full(a.size, np.nan) if failed else a.copy() for a in self._outputs]


class BufferedMatrix:
    """A function with one matrix as its output. With `mirrored`, that is one triangle."""

    def __init__(self, function: Any, mirrored: bool = False) -> None:
        self._values, self.sparsity = Buffered(function), function.sparsity_out(0)
        rows, columns = self.sparsity.get_triplet()
        self._pattern = FixedPattern(rows, columns, self.sparsity.shape, mirrored)

    def __call__(self, *inputs: Any) -> Matrix:
        return self._pattern.matrix(self._values(*inputs)[0])
