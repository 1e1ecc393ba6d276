"""Different terms on different variables."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from ippg.arrays import Array, Step
from ippg.jacobians import Jacobian
from ippg.prox import _structures
from ippg.prox._base import Operator
from ippg.prox._blockwise import Selector, assemble
from ippg.prox._box import Box
from ippg.prox._combination import Combination
from ippg.prox._foreign import as_operator
from ippg.prox._parameters import as_array, indices, read_only
from ippg.prox._pieces import Pieces
from ippg.structure import Structure


@dataclass(frozen=True, eq=False, repr=False)
class Blocks(Combination):
    """A sum of terms that act on separate parts of x.

    ``g(x) = sum(op(x[indices]) for indices, op in parts)``. Entries that are in no part are
    free.

    Parameters
    ----------
    parts : sequence of (indices, op)
        The indices are a list, an array, a range, a slice or a boolean mask, and no two parts
        may share an entry. Each ``op`` is an operator of this module, or a prox in any form
        that `minimize_ip` takes.

    Examples
    --------
    Leave the first entry free, penalise the second, and keep the rest on a simplex:

    >>> from ippg.prox import L1, Blocks, Simplex
    >>> g = Blocks([([1], L1(1.0)), (slice(2, None), Simplex())])
    >>> g([7.0, 3.0, 0.5, 0.5])
    3.0
    >>> g.prox([7.0, 3.0, 1.0, 1.0], step=1.0)
    array([7. , 2. , 0.5, 0.5])
    """

    parts: Any
    _parts: tuple[tuple[Selector, Operator], ...] = field(init=False)

    _takes_step_arrays = True

    def __post_init__(self) -> None:
        parts = _read_parts(self.parts)
        operators = tuple(
            (_selector(where), as_operator(op, f"parts[{i}][1]"))
            for i, (where, op) in enumerate(parts)
        )
        self._store(parts=parts, _parts=operators)
        # Parts that do not depend on the number of variables can be checked at once.
        self._check_parts(
            [(i, known) for i, (at, _) in enumerate(parts) if (known := _fixed(at)) is not None]
        )

    @property
    def _children(self) -> Sequence[Operator]:
        return [op for _, op in self._parts]

    def _with_children(self, children: Sequence[Operator]) -> Operator:
        return Blocks([(where, op) for (where, _), op in zip(self.parts, children, strict=True)])

    def _check_size(self, n: int) -> None:
        self._check_parts(
            [(i, _positions(where, n, f"parts[{i}][0]")) for i, (where, _) in enumerate(self.parts)]
        )

    def _check_parts(self, located: list[tuple[int, Array]]) -> None:
        if not located:
            return
        uses = np.bincount(np.concatenate([positions for _, positions in located]))
        if uses.max() > 1:
            raise ValueError(
                f"The `parts` of Blocks must be disjoint, but index {uses.argmax()} appears "
                f"{uses.max()} times. To put two terms on one variable, add them with `+`."
            )
        for i, positions in located:
            try:
                self._parts[i][1]._check_size(len(positions))
            except ValueError as error:
                raise ValueError(f"In `parts[{i}]` of Blocks: {error}") from None

    def _pieces(self, n: int) -> Pieces | None:
        everything = np.arange(n)
        parts = [
            (everything[where], op._pieces(len(everything[where]))) for where, op in self._parts
        ]
        known = [(where, pieces) for where, pieces in parts if pieces is not None]
        return Pieces.side_by_side(known, n) if len(known) == len(parts) else None

    def _structure(self, n: int) -> Structure | None:
        everything = np.arange(n)
        parts = [(everything[where], op) for where, op in self._parts]
        return _structures.added(n, [(where, op._structure(len(where))) for where, op in parts])

    def _even_steps(self, steps: Array) -> Array:
        even = steps.copy()
        for where, op in self._parts:
            even[where] = op._even_steps(steps[where])
        return even

    def _value(self, x: Array) -> float | None:
        return total([op._value(x[where]) for where, op in self._parts])

    def _prox(self, v: Array, step: Step) -> Array:
        point = v.copy()
        for where, op in self._parts:
            point[where] = op._prox(v[where], _step_for(op, where, step))
        return point

    def _evaluate(self, v: Array, step: Step) -> tuple[Array, float | None]:
        point, values = v.copy(), []
        for where, op in self._parts:
            point[where], value = op._evaluate(v[where], _step_for(op, where, step))
            values.append(value)
        return point, total(values)

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        point, jacobians = v.copy(), []
        for where, op in self._parts:
            point[where], jacobian = op._linearize(v[where], _step_for(op, where, step))
            jacobians.append((where, jacobian))
        return point, assemble(len(v), jacobians)

    def _join_box(self, lb: Array, ub: Array) -> Operator | None:
        parts = []
        loose = np.ones(len(lb), dtype=bool)
        for where, op in self._parts:
            joint = op._within(lb[where], ub[where])
            if joint is None:
                return None
            parts.append((where, joint))
            loose[where] = False
        if np.isfinite(lb[loose]).any() or np.isfinite(ub[loose]).any():
            parts.append((loose, Box(lb[loose], ub[loose])))
        return Blocks(parts)


def _step_for(op: Operator, where: Selector, step: Step) -> Step:
    if not isinstance(step, np.ndarray):
        return step
    return step[where] if op._takes_step_arrays else float(step[where][0])


def total(values: list[Any]) -> float | None:
    return np.inf if np.inf in values else None if None in values else float(sum(values))


def _read_parts(parts: Any) -> tuple[tuple[Selector, Any], ...]:
    pairs = list(parts) if isinstance(parts, Iterable) else [parts]
    for pair in pairs:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(
                "`parts` must hold pairs (indices, op), as in Blocks([([0, 1], L1())]), but got "
                f"{reprlib.repr(pair)}."
            )
    return tuple((_read_where(where, f"parts[{i}][0]"), op) for i, (where, op) in enumerate(pairs))


def _read_where(where: Any, name: str) -> Selector:
    """A slice, a mask or an array of indices."""
    if isinstance(where, slice):
        ends = (where.start, where.stop, where.step)
        if where.step == 0 or not all(end is None or isinstance(end, Integral) for end in ends):
            raise ValueError(f"`{name}` must be a slice of integers, but got {where}.")
        return where
    mask = as_array(where)
    if mask.ndim == 1 and mask.dtype == bool:
        if not mask.any():
            raise ValueError(f"`{name}` selects nothing. Give it an entry, or leave it out.")
        return read_only(mask)
    return indices([where] if isinstance(where, Integral) else where, name)


def _fixed(where: Selector) -> Array | None:
    """The positions, unless they depend on the number of variables, as a slice's may."""
    if isinstance(where, slice):
        start, stop, stride = where.start or 0, where.stop or 0, where.step or 1
        return np.arange(start, stop, stride) if 0 <= start < stop and stride > 0 else None
    return np.flatnonzero(where) if where.dtype == bool else where


def _selector(where: Selector) -> Selector:
    """The quickest way to index the same entries: a slice if they are consecutive."""
    positions = _fixed(where)
    if positions is None:
        return where
    if (np.diff(positions) == 1).all():
        return slice(int(positions[0]), int(positions[-1]) + 1)
    return positions


def _positions(where: Selector, n: int, name: str) -> Array:
    if isinstance(where, np.ndarray) and where.dtype == bool and len(where) != n:
        raise ValueError(
            f"`{name}` of Blocks is a mask of {len(where)} entries, but there are {n} variables. "
            "Give one boolean per variable."
        )
    positions = _fixed(where)
    if positions is None:
        positions = np.arange(n)[where]
    if not len(positions) or positions.max() >= n:
        got = f"holds index {positions.max()}" if len(positions) else "selects nothing"
        raise ValueError(
            f"`{name}` of Blocks {got}, but there are {n} variables. Use indices from 0 to {n - 1}."
        )
    return positions
