"""The labels of pandas, read without importing it."""

from __future__ import annotations

import reprlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from ippg.arrays import Array


def labels_of(given: Any) -> list[Any] | None:
    """The index of a Series or a DataFrame, and None for anything else."""
    return list(given.index) if hasattr(given, "iloc") else None


def order_by_label(own: Sequence[Any], wanted: Sequence[Any], name: str) -> Array | None:
    """The indices that put `name`, with the labels `own`, into the order of `wanted`.

    None if it stays as it is: the order is the same already, or no label is shared.
    """
    position, needed = {label: i for i, label in enumerate(own)}, set(wanted)
    if list(own) == list(wanted) or needed.isdisjoint(position):
        return None
    missing = [label for label in wanted if label not in position]
    extra = [label for label in own if label not in needed]
    if missing or extra:
        faults = [f"lacks {reprlib.repr(missing)}"] if missing else []
        faults += [f"has {reprlib.repr(extra)}, which `x0` lacks"] if extra else []
        raise ValueError(
            f"The labels of `{name}` agree with those of `x0` only in part: it "
            f"{' and '.join(faults)}. Reindex it, or pass its `.to_numpy()` to go by position."
        )
    if len(position) < len(own) or len(needed) < len(wanted):
        raise ValueError(
            f"`{name}` cannot be matched with `x0` by label, since a label appears twice. "
            "Give both the same order, or pass its `.to_numpy()` to go by position."
        )
    return np.array([position[label] for label in wanted])


def in_order(name: str, given: Any, wanted: Sequence[Any] | None) -> Any:
    """A Series or a DataFrame with its rows in that order. Anything else stays as it is."""
    if wanted is None or (own := labels_of(given)) is None:
        return given
    order = order_by_label(own, wanted, name)
    return given if order is None else given.iloc[order]
