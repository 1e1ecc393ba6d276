"""Where each entry of a dict `x0` lies among the flat variables."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ippg.adapters.arguments import read_floats
from ippg.arrays import Array, Matrix
from ippg.conversion import as_numbers
from ippg.labels import in_order, labels_of
from ippg.problem.returns import FLOAT


class Entry(NamedTuple):
    name: Any
    shape: tuple[int, ...]
    start: int
    stop: int
    labels: tuple[Any, ...] | None  # of a Series, or of a DataFrame's rows
    columns: tuple[Any, ...] | None  # of a DataFrame

    def in_order(self, what: str, given: Any) -> Any:
        """A Series or a DataFrame in the order of this entry's labels."""
        if self.columns is None or labels_of(given) is None:
            return in_order(what, given, self.labels)
        if given.ndim == 1:  # as in pandas, it stands for each row
            return in_order(what, given, self.columns)
        return in_order(what, in_order(what, given, self.labels).T, self.columns).T


class Layout(NamedTuple):
    """The flat order is the dict's, and row-major within an entry."""

    entries: tuple[Entry, ...]

    @property
    def n(self) -> int:
        return self.entries[-1].stop

    def unpack(self, x: Any) -> dict[Any, Any]:
        """x may belong to JAX, PyTorch or CasADi, so it is only sliced and reshaped."""
        return {
            name: _shaped(x[start:stop], shape) if shape else x[start]
            for name, shape, start, stop, *_ in self.entries
        }

    def unpack_rows(self, array: Array) -> dict[Any, Any]:
        """An array with a row per variable. Its other axes follow each entry's own."""
        return {
            name: array[start:stop].reshape(shape + array.shape[1:])[()]
            for name, shape, start, stop, *_ in self.entries
        }

    def pack(self, what: str, values: Any, dtype: Any = FLOAT) -> Any:
        """A dict with the shapes of `x0` as one vector. Anything else is taken to be flat."""
        if not isinstance(values, Mapping):
            return values
        self.check_names(what, values, complete=True)
        parts = []
        for entry in self.entries:
            name = f"{what}[{entry.name!r}]"
            part = as_numbers(name, entry.in_order(name, values[entry.name]), dtype)
            if part.shape != entry.shape and _long_axes(part.shape) != _long_axes(entry.shape):
                raise ValueError(
                    f"`{name}` has shape {part.shape}, but `x0[{entry.name!r}]` has shape "
                    f"{entry.shape}. Give each entry the shape that it has in `x0`."
                )
            parts.append(part.ravel())
        return np.concatenate(parts)

    def pack_columns(self, what: str, blocks: Any, dtype: Any = FLOAT) -> Matrix:
        """A Jacobian with a block per name, whose last axes are the entry's, as one matrix."""
        if not isinstance(blocks, Mapping):
            return blocks
        self.check_names(what, blocks, complete=True)
        parts = [
            _columns(f"{what}[{entry.name!r}]", blocks[entry.name], entry, dtype)
            for entry in self.entries
            if entry.stop > entry.start
        ]
        if len(counts := {part.shape[0] for part in parts}) > 1:
            raise ValueError(
                f"The blocks of `{what}` have {sorted(counts)} rows. Give each one row per value "
                "of the function, followed by the shape of its entry in `x0`."
            )
        if any(map(sparse.issparse, parts)):
            return sparse.hstack([sparse.csr_array(part) for part in parts], "csr")
        return np.hstack(parts)

    def pack_hessian(self, what: str, blocks: Any) -> Any:
        """A dict of dicts, such as `jax.hessian` gives, as one matrix."""
        if not isinstance(blocks, Mapping):
            return blocks
        self.check_names(what, blocks, complete=True)
        rows = [
            self.pack_columns(f"{what}[{entry.name!r}]", blocks[entry.name])
            for entry in self.entries
        ]
        if any(map(sparse.issparse, rows)):
            return sparse.vstack([sparse.csr_array(row) for row in rows], "csr")
        return np.vstack(rows)

    def check_names(self, what: str, given: Iterable[Any], complete: bool = False) -> None:
        known = dict.fromkeys(entry.name for entry in self.entries)
        for name in given:
            if name not in known:
                close = get_close_matches(str(name), [str(other) for other in known], 1)
                mend = f"Did you mean {close[0]!r}?" if close else f"Use {_listed(known)}."
                raise ValueError(f"`{what}` has the name {name!r}, which `x0` lacks. {mend}")
        if complete and (missing := [name for name in known if name not in given]):
            raise ValueError(
                f"`{what}` lacks {_listed(missing)}. Give every name of `x0`, with zeros for an "
                "entry that has no effect."
            )

    def variable_name(self, j: int) -> str:
        entry = next(entry for entry in self.entries if j < entry.stop)
        if not entry.shape:
            return str(entry.name)
        index = [int(i) for i in np.unravel_index(j - entry.start, entry.shape)]
        if entry.labels is not None:
            axes = entry.labels, entry.columns or ()
            index = [axis[i] for axis, i in zip(axes, index, strict=False)]
        return f"{entry.name}[{', '.join(map(repr, index))}]"


def read_layout(x0: Mapping[Any, Any]) -> tuple[Layout, Array]:
    """The layout, and the flat start."""
    entries, parts, start = [], [np.zeros(0)], 0
    for name, value in x0.items():
        if value is None or isinstance(value, Mapping):
            raise ValueError(
                f"`x0[{name!r}]` must be a number or an array, but got {reprlib.repr(value)}. "
                "Give each variable a start, under a name of its own in one dict."
            )
        array = read_floats(f"x0[{name!r}]", value)
        labels = None if (index := labels_of(value)) is None else tuple(index)
        columns = tuple(value.columns) if labels is not None and array.ndim == 2 else None
        entries.append(Entry(name, array.shape, start, start + array.size, labels, columns))
        parts.append(array.ravel())
        start += array.size
    if not start:
        raise ValueError("`x0` is empty. Give a starting point, one number per variable.")
    return Layout(tuple(entries)), np.concatenate(parts)


def _shaped(part: Any, shape: tuple[int, ...]) -> Any:
    if not hasattr(part, "sparsity"):
        return part.reshape(shape)
    # A symbol of CasADi is a matrix, stored by columns.
    return part if len(shape) == 1 else part.reshape(shape[::-1]).T


def _columns(name: str, block: Any, entry: Entry, dtype: Any) -> Matrix:
    size = entry.stop - entry.start
    if not sparse.issparse(block):
        block = as_numbers(name, block, dtype)
    trailing = block.shape[max(block.ndim - len(entry.shape), 0) :]
    if not (size == 1 or trailing == entry.shape or block.shape[-1:] == (size,)):
        raise ValueError(
            f"`{name}` has shape {block.shape}, which does not end in {entry.shape}, the shape of "
            f"`x0[{entry.name!r}]`. Put the function's rows first."
        )
    return block.reshape((prod(block.shape) // size, size))


def _long_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Axes of length 1 cannot be misread."""
    return tuple(length for length in shape if length != 1)


def _listed(names: Iterable[Any]) -> str:
    return reprlib.repr(list(names))[1:-1]
