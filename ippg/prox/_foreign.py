"""A user's own prox as a part of a combination."""

from __future__ import annotations

import reprlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ippg.arrays import Array, Step
from ippg.prox._base import Operator
from ippg.prox._builtin import Builtin
from ippg.prox._jacobians import Jacobian
from ippg.prox._parameters import reals


def as_operator(part: Any, name: str) -> Operator:
    if isinstance(part, Operator):
        return part
    if isinstance(part, type):
        raise TypeError(f"`{name}` is the class {part.__name__}. Call it: `{part.__name__}(...)`.")
    if not callable(getattr(part, "prox", part)):
        raise TypeError(
            f"`{name}` must be an operator, an object with `.prox(v, step)` or a function "
            f"`(v, step)`, but got {reprlib.repr(part)}."
        )
    return Foreign(part)


def max_step_of(op: Any) -> float:
    limit = getattr(op, "max_step", None)
    return np.inf if limit is None else limit


@dataclass(frozen=True, eq=False, repr=False)
class Foreign(Builtin):
    """Serves the public `prox` and value of a combination.

    Before a solve, `_map_parts` swaps it for an operator that can also be differentiated.
    """

    source: Any

    @property
    def max_step(self) -> float:
        return max_step_of(self.source)

    def _map_parts(self, function: Callable[[Any], Operator]) -> Operator:
        return function(self.source)

    def _prox(self, v: Array, step: Step) -> Array:
        # Copies both ways: some operators write to their input, or return it.
        answer = getattr(self.source, "prox", self.source)(v.copy(), float(step))
        # (point, value), unless it is a point of two numbers.
        is_pair = isinstance(answer, tuple | list) and len(answer) == 2
        if is_pair and (len(v) == 1 or np.size(answer[0]) > 1):
            answer = answer[0]
        point = reals(answer, "prox(v, step)").ravel()
        if len(point) != len(v):
            raise ValueError(
                f"The prox of {self.source!r} returned {len(point)} entries for {len(v)}. "
                "Return a point of the same size as v."
            )
        return point

    def _value(self, x: Array) -> float | None:
        if not (hasattr(self.source, "prox") and callable(self.source)):
            return None
        try:
            value = self.source(x.copy())
        except NotImplementedError:
            return None
        if isinstance(value, bool | np.bool_):  # membership of a set
            return 0.0 if value else np.inf
        return None if value is None else float(value)

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        raise TypeError("A user's prox has no Jacobian until `_map_parts` has wrapped it.")
