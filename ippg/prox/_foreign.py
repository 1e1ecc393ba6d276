"""A user's own prox: which forms it takes, and how it joins a combination."""

from __future__ import annotations

import reprlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ippg.answers import read_answer, value_at
from ippg.arrays import Array, Step
from ippg.jacobians import Jacobian
from ippg.prox._base import Operator
from ippg.prox._builtin import Builtin


def as_operator(part: Any, name: str) -> Operator:
    if isinstance(part, Operator):
        return part
    check_form(part, name)
    return Foreign(part)


def check_form(source: Any, name: str, hint: str = "") -> None:
    if isinstance(source, type):
        kind = source.__name__
        raise TypeError(f"`{name}` is the class {kind}. Call it: `{kind}(...)`.")
    if not callable(functions_of(source)[0]):
        raise TypeError(
            f"`{name}` must be an operator of `ippg.prox`, an object with `.prox(v, step)` or a "
            f"function `(v, step)`, but got {reprlib.repr(source)}.{hint}"
        )


def functions_of(source: Any) -> tuple[Any, Callable[[Array], Any] | None]:
    """The prox, and the function that gives g if there is one."""
    # An operator is callable too, so its method has to be looked for first.
    if not callable(getattr(source, "prox", None)):
        return source, None
    return source.prox, source if callable(source) else None


def max_step_of(op: Any) -> float:
    limit = getattr(op, "max_step", None)
    if limit is None:
        return np.inf
    if not limit > 0:
        raise ValueError(f"`prox.max_step` must be positive, but got {limit!r}.")
    return float(limit)


@dataclass(frozen=True, eq=False, repr=False)
class Foreign(Builtin):
    """Serves the public `prox` and value of a combination.

    Before a solve, `_map_parts` swaps it for an operator that can also be differentiated.
    """

    source: Any

    _foreign = True

    @property
    def max_step(self) -> float:
        return max_step_of(self.source)

    def _map_parts(self, function: Callable[[Any], Operator]) -> Operator:
        return function(self.source)

    def _prox(self, v: Array, step: Step) -> Array:
        # On a copy, since some operators write to their input.
        return read_answer(functions_of(self.source)[0](v.copy(), float(step)), v)[0]

    def _value(self, x: Array) -> float | None:
        return value_at(functions_of(self.source)[1], x.copy())

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        raise TypeError("A user's prox has no Jacobian until `_map_parts` has wrapped it.")
