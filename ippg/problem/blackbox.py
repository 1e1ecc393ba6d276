"""A user's prox, with its Jacobian found by probing."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ippg.arrays import Array, Step
from ippg.prox._base import Operator
from ippg.prox._jacobians import Jacobian


class BlackBox(Operator):
    def __init__(
        self,
        evaluate: Callable[[Array, float], tuple[Array, float | None]],
        value: Callable[[Array], float | None] | None = None,
        jacobian: Callable[[Array, float], Any] | None = None,
        max_step: float = np.inf,
    ) -> None:
        self.evaluate, self.value, self.jacobian = evaluate, value, jacobian
        self.max_step = max_step

    def __call__(self, x: Any) -> float:
        value = self._value(x)
        return np.nan if value is None else value

    def prox(self, v: Any, step: Any) -> Array:
        return self.evaluate(v, float(step))[0]

    def _evaluate(self, v: Array, step: Step) -> tuple[Array, float | None]:
        return self.evaluate(v, float(step))

    def _value(self, x: Array) -> float | None:
        return None if self.value is None else self.value(x)

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        raise NotImplementedError
