"""Sums of terms, and the base of the operators that a solve restates."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ippg.arrays import Array, Step
from ippg.jacobians import Jacobian
from ippg.prox._base import Operator
from ippg.prox._blocks import Blocks, total
from ippg.prox._combination import Combination
from ippg.prox._foreign import as_operator
from ippg.prox._normal_form import split


class Restated(Combination):
    """The sum of its `_summands`. It has a prox if they merge into one."""

    _plain = False

    @cached_property
    def _merged(self) -> dict[int, Operator | None]:
        """By the number of entries."""
        return {}

    def _with_prox(self, n: int) -> Operator:
        if n not in self._merged:
            direct, mapped, curved = split(self, n)
            self._merged[n] = None if mapped or curved else direct or Blocks([])
        merged = self._merged[n]
        if merged is None:
            raise TypeError(
                f"This {type(self).__name__} has no prox of its own, since none is known in "
                "closed form. Pass it to `minimize_ip` as `prox`, which solves with extra "
                "variables."
            )
        return merged

    def _value(self, x: Array) -> float | None:
        return total([op._value(x) for op in self._summands()])

    def _prox(self, v: Array, step: Step) -> Array:
        return self._with_prox(len(v))._prox(v, step)

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        return self._with_prox(len(v))._linearize(v, step)


@dataclass(frozen=True, eq=False, repr=False)
class Sum(Restated):
    """The sum of any terms. ``op1 + op2`` gives one too, and ``c * op`` a multiple.

    `minimize_ip` takes every sum, and returns an x that lies exactly on the kinks and in the
    sets of all terms that act on x itself. The method ``prox`` works where a closed form is
    known, as for `L1` with `GroupL2`, and raises a `TypeError` elsewhere.

    Parameters
    ----------
    terms : sequence of operators or callables
        Each is an operator of this module, or a prox in any form that `minimize_ip` takes.

    Examples
    --------
    The sparse group lasso removes whole groups, and single entries of the others:

    >>> from ippg.prox import L1, GroupL2
    >>> g = L1() + 2.5 * GroupL2([[0, 1, 2], [3, 4]])
    >>> g([3.0, 4.0, 0.0, 0.0, 0.0])
    19.5
    >>> g.prox([4.0, 5.0, 0.5, 2.0, 2.0], step=1.0)
    array([1.5, 2. , 0. , 0. , 0. ])
    """

    terms: Any
    _terms: tuple[Operator, ...] = field(init=False)

    def __post_init__(self) -> None:
        if not isinstance(self.terms, Iterable):
            raise TypeError(
                "`terms` must be a list of operators, as in Sum([L1(), Simplex()]), but got "
                f"{reprlib.repr(self.terms)}."
            )
        terms = tuple(self.terms)
        operators = tuple(as_operator(op, f"terms[{i}]") for i, op in enumerate(terms))
        self._store(terms=terms, _terms=operators)

    @property
    def _children(self) -> Sequence[Operator]:
        return self._terms

    def _with_children(self, children: Sequence[Operator]) -> Operator:
        return Sum(children)

    def _summands(self) -> list[Operator]:
        return [summand for op in self._terms for summand in op._summands()]

    def _check_size(self, n: int) -> None:
        for op in self._terms:
            op._check_size(n)
