"""What the operators that are made of others share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ippg.arrays import Array, Step
from ippg.jacobians import Jacobian
from ippg.prox._base import Operator
from ippg.prox._builtin import Builtin
from ippg.prox._foreign import max_step_of
from ippg.prox._pieces import Pieces


class Combination(Builtin):
    @property
    @abstractmethod
    def _children(self) -> Sequence[Operator]: ...

    @abstractmethod
    def _with_children(self, children: Sequence[Operator]) -> Operator:
        """The same combination of other operators."""

    @property
    def max_step(self) -> float:
        return min(map(max_step_of, self._children), default=np.inf)

    @property
    def _plain(self) -> bool:  # type: ignore[override]
        return all(op._plain for op in self._children)

    @property
    def _separable(self) -> bool:
        return all(op._separable for op in self._children)

    @property
    def _convex(self) -> bool:
        return all(op._convex for op in self._children)

    @property
    def _continuous_below(self) -> float:
        return min((op._continuous_below for op in self._children), default=np.inf)

    @cached_property
    def _foreign(self) -> bool:  # type: ignore[override]
        return any(op._foreign for op in self._children)

    @property
    def _noise(self) -> float:
        return max(op._noise for op in self._children) if self._foreign else super()._noise

    def _leaves(self) -> Iterator[Operator]:
        for op in self._children:
            yield from op._leaves()

    def _map_parts(self, function: Callable[[Any], Operator]) -> Operator:
        if not self._foreign:
            return self
        return self._with_children([op._map_parts(function) for op in self._children])

    def _times(self, factor: float) -> Operator:
        return self._with_children([op._times(factor) for op in self._children])


class Wrapper(Combination):
    """A combination with one operator, which the user gave as its field `op`."""

    _inner: Operator

    @property
    def _children(self) -> Sequence[Operator]:
        return (self._inner,)

    def _with_children(self, children: Sequence[Operator]) -> Operator:
        return self._with_fields(op=children[0])

    @property
    def _takes_step_arrays(self) -> bool:
        return self._inner._takes_step_arrays

    def _even_steps(self, steps: Array) -> Step:
        return self._inner._even_steps(steps)

    def _check_size(self, n: int) -> None:
        self._inner._check_size(n)


@dataclass(frozen=True, eq=False, repr=False)
class Scaled(Wrapper):
    """A positive multiple of an operator that has no weight to take the factor."""

    op: Operator
    factor: float
    _inner: Operator = field(init=False)

    def __post_init__(self) -> None:
        self._store(_inner=self.op)

    @property
    def max_step(self) -> float:
        return max_step_of(self.op) / self.factor

    @property
    def _continuous_below(self) -> float:
        return self.op._continuous_below / self.factor

    @property
    def _jumps(self) -> bool:
        return self.op._jumps

    def _times(self, factor: float) -> Operator:
        return self.op._times(factor * self.factor)

    def _pieces(self, n: int) -> Pieces | None:
        pieces = self.op._pieces(n)
        return None if pieces is None else pieces.times(self.factor)

    def _value(self, x: Array) -> float | None:
        return self._multiplied(self.op._value(x))

    def _prox(self, v: Array, step: Step) -> Array:
        return self.op._prox(v, step * self.factor)

    def _evaluate(self, v: Array, step: Step) -> tuple[Array, float | None]:
        point, value = self.op._evaluate(v, step * self.factor)
        return point, self._multiplied(value)

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        point, jacobian = self.op._linearize(v, step * self.factor)
        jacobian.value = self._multiplied(jacobian.value)
        return point, jacobian

    def _join_box(self, lb: Array, ub: Array) -> Operator | None:
        joint = self.op._within(lb, ub)
        return None if joint is None else Scaled(joint, self.factor)

    def _multiplied(self, value: float | None) -> float | None:
        return None if value is None else value * self.factor
