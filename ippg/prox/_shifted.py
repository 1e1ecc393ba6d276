"""A term moved to another center."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ippg.arrays import EPS, Array, Step, clip
from ippg.jacobians import Jacobian
from ippg.prox import _structures
from ippg.prox._base import Operator
from ippg.prox._blocks import total
from ippg.prox._box import Boxed
from ippg.prox._combination import Wrapper
from ippg.prox._foreign import as_operator
from ippg.prox._parameters import PerEntry, check_length, per_entry, require
from ippg.prox._pieces import Pieces
from ippg.structure import Structure


@dataclass(frozen=True, eq=False, repr=False)
class Shifted(Wrapper):
    """A term that is moved to a new centre, ``g(x) = op(x - center)``.

    Where the prox of `op` gives a zero, this one gives exactly the entry of `center`.

    Parameters
    ----------
    op : operator or callable
        An operator of this module, or a prox in any form that `minimize_ip` takes.
    center : float or array_like, shape (n,)
        The point that takes the place of the origin.

    Examples
    --------
    Charge for each change from the current holdings. A small change is not worth making:

    >>> from ippg.prox import L1, Shifted
    >>> g = Shifted(L1(0.25), center=[1.0, 2.0])
    >>> g([1.0, 4.0])
    0.5
    >>> g.prox([1.1, 4.0], step=1.0)
    array([1.  , 3.75])
    """

    op: Any
    center: PerEntry
    _inner: Operator = field(init=False)

    def __post_init__(self) -> None:
        inner, center = as_operator(self.op, "op"), per_entry(self.center, "center")
        require(np.isfinite(center), center, "center", "finite")
        if np.ndim(center):
            inner._check_size(len(center))
        self._store(center=center, _inner=inner)

    def _check_size(self, n: int) -> None:
        check_length(self.center, n, "center", self)
        self._inner._check_size(n)

    def _pieces(self, n: int) -> Pieces | None:
        pieces = self._inner._pieces(n)
        return None if pieces is None else pieces.shifted(self.center)

    def _structure(self, n: int) -> Structure | None:
        return _structures.shifted(self._inner._structure(n), self.center, n)

    def _value(self, x: Array) -> float | None:
        if not self._inner._plain:
            return total([self._value_of(op, x) for op in self._inner._summands()])
        return self._value_of(self._inner, x)

    def _value_of(self, op: Operator, x: Array) -> float | None:
        offset = x - self.center
        value = op._value(offset)
        if value == np.inf and op._plain:
            # Adding the center and taking it off again may have rounded the point out of a set.
            nearest, there = op._evaluate(offset, EPS**2)
            if np.abs(nearest - offset).max() <= 8 * EPS * np.abs(x).max():
                return 0.0 if there == np.inf else there
        return value

    def _prox(self, v: Array, step: Step) -> Array:
        return self._inner._prox(v - self.center, step) + self.center

    def _evaluate(self, v: Array, step: Step) -> tuple[Array, float | None]:
        offset, value = self._inner._evaluate(v - self.center, step)
        return offset + self.center, value

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        offset, jacobian = self._inner._linearize(v - self.center, step)
        return offset + self.center, jacobian

    def _join_box(self, lb: Array, ub: Array) -> Operator | None:
        low, high = lb - self.center, ub - self.center
        joint = self._inner._within(low, high)
        return None if joint is None else ShiftedInBox(self, lb, ub, joint, low, high)


def centered(op: Operator, center: PerEntry) -> Operator:
    """`Shifted`, unless the center is the origin."""
    return Shifted(op, center) if np.count_nonzero(center) else op


@dataclass(frozen=True, eq=False, repr=False)
class ShiftedInBox(Boxed):
    """`joint` is the unshifted term within `low` and `high`, the box as seen from the center."""

    op: Shifted
    joint: Operator
    low: Array
    high: Array

    def _restore(self, offset: Array) -> Array:
        # (lb - center) + center need not be lb, so the entries at a bound are set to it.
        point = clip(offset + self.op.center, self.lb, self.ub)
        np.copyto(point, self.lb, where=offset == self.low)
        np.copyto(point, self.ub, where=offset == self.high)
        return point

    def _evaluate(self, v: Array, step: Step) -> tuple[Array, float | None]:
        offset, value = self.joint._evaluate(v - self.op.center, step)
        return self._restore(offset), value

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        offset, jacobian = self.joint._linearize(v - self.op.center, step)
        return self._restore(offset), jacobian
