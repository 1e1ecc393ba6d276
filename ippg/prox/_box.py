"""The box, and the base of the operators that have taken one in."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ippg.arrays import Array, Step, clip
from ippg.jacobians import Diagonal
from ippg.prox import _structures
from ippg.prox._base import Operator
from ippg.prox._builtin import Builtin, Set
from ippg.prox._parameters import PerEntry, check_length, per_entry, require
from ippg.prox._pieces import Pieces
from ippg.structure import Structure


def strictly_inside(x: Array, lb: PerEntry, ub: PerEntry) -> Array:
    return (lb < x) & (x < ub)


def in_box(x: Array, lb: PerEntry, ub: PerEntry) -> bool:
    return bool(((lb <= x) & (x <= ub)).all())


def read_limits(lb: PerEntry, ub: PerEntry) -> tuple[PerEntry, PerEntry]:
    lb = per_entry(-np.inf if lb is None else lb, "lb")
    ub = per_entry(np.inf if ub is None else ub, "ub")
    require(lb < np.inf, lb, "lb", "a number or -inf")
    require(ub > -np.inf, ub, "ub", "a number or inf")
    if np.ndim(lb) and np.ndim(ub) and len(lb) != len(ub):
        raise ValueError(
            f"`lb` has {len(lb)} entries and `ub` has {len(ub)}. Give them the same length."
        )
    ordered = lb <= ub
    require(ordered, np.broadcast_to(lb, np.shape(ordered)), "lb", "at most `ub`")
    return lb, ub


@dataclass(frozen=True, eq=False, repr=False)
class Box(Set):
    """The set ``lb <= x <= ub``.

    It is convex, and its prox clips each entry. Use it in a sum, `Blocks` or `Composed`. For
    plain limits on x, the argument `bounds` of `minimize_ip` is the better choice.

    Parameters
    ----------
    lb, ub : float, array_like of shape (n,), or None
        The lower and upper limits, for all entries or for each. An infinite value or None means
        no limit.

    Examples
    --------
    >>> from ippg.prox import Box
    >>> box = Box(0.0, [1.0, 2.0])
    >>> box([0.5, 1.5]), box([1.5, 1.5])
    (0.0, inf)
    >>> box.prox([-1.0, 3.0], step=1.0)
    array([0., 2.])
    """

    lb: PerEntry
    ub: PerEntry

    _separable = True
    _convex = True

    def __post_init__(self) -> None:
        lb, ub = read_limits(self.lb, self.ub)
        self._store(lb=lb, ub=ub)

    def _check_size(self, n: int) -> None:
        check_length(self.lb, n, "lb", self)
        check_length(self.ub, n, "ub", self)

    def _pieces(self, n: int) -> Pieces:
        return Pieces(lb=self.lb, ub=self.ub)

    def _contains(self, x: Array) -> bool:
        return in_box(x, self.lb, self.ub)

    def _prox(self, v: Array, step: Step) -> Array:
        return clip(v, self.lb, self.ub)

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Diagonal]:
        free = strictly_inside(v, self.lb, self.ub)
        return clip(v, self.lb, self.ub), Diagonal(free.astype(float))

    def _join_box(self, lb: Array, ub: Array) -> Operator | None:
        lb, ub = np.maximum(lb, self.lb), np.minimum(ub, self.ub)
        return Box(lb, ub) if (lb <= ub).all() else None


@dataclass(frozen=True, eq=False, repr=False)
class Boxed(Builtin):
    """`op` plus the indicator of a box. A subclass gives their joint prox."""

    op: Operator
    lb: Array
    ub: Array

    @property
    def _separable(self) -> bool:
        return self.op._separable

    @property
    def _takes_step_arrays(self) -> bool:
        return self.op._takes_step_arrays

    @property
    def _convex(self) -> bool:
        return self.op._convex

    @property
    def _continuous_below(self) -> float:
        return self.op._continuous_below

    def _leaves(self) -> Iterator[Operator]:
        yield from self.op._leaves()
        yield Box(self.lb, self.ub)

    def _pieces(self, n: int) -> Pieces | None:
        pieces = self.op._pieces(n)
        return None if pieces is None else pieces.plus(Pieces(lb=self.lb, ub=self.ub))

    def _structure(self, n: int) -> Structure | None:
        parts = self.op._structure(n), Pieces(lb=self.lb, ub=self.ub).structure(n)
        return _structures.added(n, [(np.arange(n), part) for part in parts])

    def _even_steps(self, steps: Array) -> Step:
        return self.op._even_steps(steps)

    def _check_size(self, n: int) -> None:
        check_length(self.lb, n, "lb", self)

    def _value(self, x: Array) -> float | None:
        return self.op._value(x) if in_box(x, self.lb, self.ub) else np.inf

    def _evaluate(self, v: Array, step: Step) -> tuple[Array, float | None]:
        point = self._prox(v, step)
        return point, 0.0 if self.op._is_set else self.op._value(point)
