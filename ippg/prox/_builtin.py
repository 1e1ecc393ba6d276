"""What the operators of the catalogue share: they are values, and they check their callers."""

from __future__ import annotations

import reprlib
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, ClassVar, TypeVar

import numpy as np
from scipy import sparse

from ippg.arrays import Array, Step
from ippg.labels import labels_of
from ippg.prox._base import Operator
from ippg.prox._parameters import check_length, per_entry, require, vector

#: A point is in a set if it misses by this fraction of the set's size. It is far above the
#: rounding of any projection, and far below what a user would call a violation.
MEMBERSHIP_TOL = 1e-9

Self = TypeVar("Self", bound="Builtin")


@dataclass(frozen=True, eq=False, repr=False)
class Builtin(Operator):
    """An immutable operator that its dataclass fields describe in full.

    A subclass gives `_value` and `_linearize`, and `_prox` too if that is cheaper alone.
    """

    #: The fields in proportion to which g grows.
    _linear_in: ClassVar[tuple[str, ...]] = ()
    #: The labels of the fields that were given as pandas objects.
    _index: ClassVar[Mapping[str, list[Any]]] = {}
    # This makes a numpy number leave `c * op` to the operator.
    __array_ufunc__ = None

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

    def __add__(self, other: Any) -> Builtin:
        return _sum(self, other)

    def __radd__(self, other: Any) -> Builtin:
        return _sum(other, self)

    def __mul__(self, factor: Any) -> Any:
        if isinstance(factor, np.ndarray) and not factor.ndim:
            factor = factor.item()
        if not isinstance(factor, Real):
            raise TypeError(
                f"An operator can be multiplied only by a number, but got {reprlib.repr(factor)}. "
                "A weight for each entry goes into the operator, as in L1(weights)."
            )
        if not 0 <= float(factor) < np.inf:
            raise ValueError(
                f"The multiple `c` in `c * op` must be finite and at least 0, but got {factor}. "
                "A negative multiple has no prox in general."
            )
        return self._times(float(factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Any:
        return self * (1 / divisor)

    def _times(self, factor: float) -> Operator:
        if not self._linear_in:
            return super()._times(factor)
        return self._with_fields(**{name: factor * getattr(self, name) for name in self._linear_in})

    @abstractmethod
    def _value(self, x: Array) -> float | None: ...

    def _prox(self, v: Array, step: Step) -> Array:
        return self._linearize(v, step)[0]

    def _evaluate(self, v: Array, step: Step) -> tuple[Array, float | None]:
        point = self._prox(v, step)
        return point, self._value(point)

    def _store(self, **attributes: Any) -> None:
        """Set attributes of the frozen instance; for `__post_init__` only."""
        for name in attributes:
            if (labels := labels_of(self.__dict__.get(name))) is not None:
                self._labelled(**{name: labels})
        self.__dict__.update(attributes)

    def _labelled(self: Self, **labels: list[Any]) -> Self:
        """Note labels, on an instance that nobody else has seen yet."""
        if labels:
            self.__dict__["_index"] = {**self._index, **labels}
        return self

    def _with_fields(self: Self, **changes: Any) -> Self:
        return type(self)(**{**self._arguments(), **changes})._labelled(**self._index)

    def _arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self) if field.init}

    def __reduce__(self) -> tuple[Any, ...]:
        # Going through the constructor makes the arrays read-only again.
        labels = {"_index": self._index} if self._index else None
        return type(self), tuple(self._arguments().values()), labels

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


def _sum(*terms: Any) -> Builtin:
    from ippg.prox._sum import Sum

    # Python's own `sum` starts from 0.
    listed = [term for term in terms if not (isinstance(term, Real) and term == 0)]
    if len(listed) == 1:
        return listed[0]
    return Sum([part for term in listed for part in (term.terms if type(term) is Sum else [term])])


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(_same, one, other))
    if callable(one) or callable(other):  # operators, functions and LinearOperators
        return type(one) is type(other) and bool(one == other)
    if sparse.issparse(one) or sparse.issparse(other):
        return one.shape == other.shape and not (sparse.csr_array(one) != other).sum()
    if isinstance(one, np.ndarray) or isinstance(other, np.ndarray):
        return np.array_equal(one, other)
    return bool(one == other)
