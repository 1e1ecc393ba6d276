"""What the operators of the catalogue share: they are values, and they check their callers."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy import sparse

from ippg.arrays import Array, Step
from ippg.prox._base import Operator
from ippg.prox._parameters import check_length, per_entry, require, vector

#: A point is in a set if it misses by this fraction of the set's size. It is far above the
#: rounding of any projection, and far below what a user would call a violation.
MEMBERSHIP_TOL = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class Builtin(Operator):
    """An immutable operator that its dataclass fields describe in full.

    A subclass gives `_value` and `_linearize`, and `_prox` too if that is cheaper alone.
    """

    def __call__(self, x: Any) -> float:
        """Evaluate g.

        Parameters
        ----------
        x : array_like, shape (n,)
            The point.

        Returns
        -------
        value : float
            g(x). For a set it is 0 inside and ``inf`` outside.
        """
        x = vector(x, "x")
        self._check_size(len(x))
        with np.errstate(all="ignore"):
            value = self._value(x)
        if value is None:
            raise TypeError(
                f"The value of this {type(self).__name__} is unknown, because one of its parts "
                "gives only a prox. Make that part an object with `.prox` and `__call__`."
            )
        return float(value)

    def prox(self, v: Any, step: Any) -> Array:
        """Apply the proximal operator of g. For a set, it is the projection.

        Parameters
        ----------
        v : array_like, shape (n,)
            The point.
        step : float or array_like, shape (n,)
            The positive step. Only a term that treats each entry alone takes one per entry.

        Returns
        -------
        x : ndarray, shape (n,)
            A global minimiser of ``g(x) + norm(x - v)**2 / (2 * step)``.
        """
        v, step = vector(v, "v"), per_entry(step, "step")
        self._check_size(len(v))
        require((step > 0) & (step < np.inf), step, "step", "positive and finite")
        if np.ndim(step) and not self._separable:
            raise ValueError(
                f"`step` has {len(step)} entries, but {type(self).__name__} couples the "
                "variables. Give a single number."
            )
        check_length(step, len(v), "step", self)
        with np.errstate(all="ignore"):
            return self._prox(v, step)

    @abstractmethod
    def _value(self, x: Array) -> float | None: ...

    def _prox(self, v: Array, step: Step) -> Array:
        return self._linearize(v, step)[0]

    def _evaluate(self, v: Array, step: Step) -> tuple[Array, float | None]:
        point = self._prox(v, step)
        return point, self._value(point)

    def _store(self, **attributes: Any) -> None:
        """Set attributes of the frozen instance; for `__post_init__` only."""
        self.__dict__.update(attributes)

    def _arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self) if field.init}

    def __reduce__(self) -> tuple[Any, ...]:
        # Going through the constructor makes the arrays read-only again.
        return type(self), tuple(self._arguments().values())

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value!r}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({listed})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Builtin) or type(other) is not type(self):
            return NotImplemented
        return _same(tuple(self._arguments().values()), tuple(other._arguments().values()))

    def __hash__(self) -> int:
        numbers = [value for value in self._arguments().values() if isinstance(value, int | float)]
        return hash((type(self), *numbers))


class Set(Builtin):
    """The indicator of a set. Its prox is a projection, whatever the step."""

    _is_set = True

    @abstractmethod
    def _contains(self, x: Array) -> bool:
        """Membership up to rounding; false if x holds a NaN."""

    def _value(self, x: Array) -> float:
        return 0.0 if self._contains(x) else np.inf

    def _evaluate(self, v: Array, step: Step) -> tuple[Array, float]:
        return self._prox(v, step), 0.0


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(_same, one, other))
    if sparse.issparse(one) or sparse.issparse(other):
        return one.shape == other.shape and not (sparse.csr_array(one) != other).sum()
    if isinstance(one, np.ndarray) or isinstance(other, np.ndarray):
        return np.array_equal(one, other)
    return bool(one == other)
