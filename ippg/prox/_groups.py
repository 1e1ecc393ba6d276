"""The group lasso."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np

from ippg.arrays import Array, Step
from ippg.jacobians import Grouped
from ippg.prox._base import Operator
from ippg.prox._builtin import Builtin
from ippg.prox._euclidean import InCone, is_cone
from ippg.prox._parameters import PerEntry, indices, read_only, weights
from ippg.structure import Norms, Structure

TINY = float(np.finfo(float).tiny)


@dataclass(frozen=True, eq=False, repr=False)
class GroupL2(Builtin):
    """The group lasso, a weighted sum of the Euclidean norms of groups of entries.

    ``g(x) = sum(weight * norm(x[group]) for group in groups)``. It is convex, and its prox sets
    whole groups to 0.

    Parameters
    ----------
    groups : sequence of sequences of int
        The indices of each group, counted from 0. Groups may not overlap; add several terms
        for that. Entries that are in no group are free.
    weight : float or array_like, default 1
        The nonnegative weight, for all groups or for each.

    Examples
    --------
    >>> from ippg.prox import GroupL2
    >>> g = GroupL2([[0, 1], [2, 3]])
    >>> g([3.0, 4.0, 0.0, 1.0])
    6.0
    >>> g.prox([3.0, 4.0, 0.0, 1.0], step=2.5)
    array([1.5, 2. , 0. , 0. ])
    """

    groups: Any
    weight: PerEntry = 1.0

    _members: Array = field(init=False)  # group after group
    _sizes: Array = field(init=False)
    # The free entries form one more group, the last, whose weight is 0.
    _labels: Array = field(init=False)
    _weights: Array = field(init=False)
    _leaders: Array = field(init=False)  # one entry of each group, to read its step from

    _convex = True
    _takes_step_arrays = True
    _linear_in = ("weight",)

    def __post_init__(self) -> None:
        (members, sizes), weight = _read_groups(self.groups), weights(self.weight, "weight")
        count, ends = len(sizes), np.cumsum(sizes)
        if np.ndim(weight) and len(weight) != count:
            raise ValueError(
                f"`weight` has {len(weight)} entries, but there are {count} groups. "
                "Give a single number, or one per group."
            )
        uses = np.bincount(members)
        if uses.max() > 1:
            raise ValueError(
                f"`groups` must be disjoint, but index {uses.argmax()} appears {uses.max()} "
                "times. For overlapping groups, add terms whose own groups are disjoint: "
                "GroupL2(some) + GroupL2(others)."
            )
        labels = np.full(len(uses), count)
        labels[members] = np.repeat(np.arange(count), sizes)
        self._store(
            groups=members.reshape(count, -1) if np.ptp(sizes) == 0 else _Ragged(members, sizes),
            weight=weight,
            _members=members,
            _sizes=sizes,
            _labels=labels,
            _weights=np.append(np.broadcast_to(weight, count), 0.0),
            _leaders=np.append(members[ends - 1], 0),
        )

    @staticmethod
    def _of(members: Array, sizes: Array, weight: PerEntry) -> GroupL2:
        return GroupL2(_Ragged(members, sizes), weight)

    def _structure(self, n: int) -> Structure:
        weighted = self._weights[:-1] > 0
        entries = self._members[weighted.repeat(self._sizes)]
        sizes, weight = self._sizes[weighted], self._weights[:-1][weighted]
        return Structure(norms=Norms(entries, np.zeros(len(entries)), sizes, weight))

    def _check_size(self, n: int) -> None:
        if len(self._labels) > n:
            raise ValueError(
                f"`groups` of GroupL2 holds index {len(self._labels) - 1}, but it acts on {n} "
                f"variables. Use indices from 0 to {n - 1}."
            )

    def _labels_for(self, n: int) -> Array:
        missing = n - len(self._labels)
        if missing:
            return np.concatenate([self._labels, np.full(missing, len(self.groups))])
        return self._labels

    def _norms(self, x: Array, labels: Array) -> Array:
        return np.sqrt(np.bincount(labels, x * x, len(self._weights)))

    def _value(self, x: Array) -> float:
        return float(self._weights[:-1].dot(self._norms(x, self._labels_for(len(x)))[:-1]))

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Grouped]:
        labels = self._labels_for(len(v))
        if isinstance(step, np.ndarray):
            step = step[self._leaders]
        thresholds = step * self._weights
        lengths = np.maximum(self._norms(v, labels), np.maximum(thresholds, TINY))
        cuts = thresholds / lengths
        gains = np.where(cuts < 1, cuts, 0.0)
        shrink = (1 - cuts).take(labels)
        directions = v * ((gains > 0) / lengths).take(labels)
        return v * shrink + 0.0, Grouped(shrink, labels, directions, gains)  # + 0.0: no -0.0

    def _even_steps(self, steps: Array) -> Array:
        labels = self._labels_for(len(steps))
        means = np.exp(np.bincount(labels, np.log(steps)) / np.bincount(labels))
        return np.where(labels < len(self.groups), means[labels], steps)

    def _join_box(self, lb: Array, ub: Array) -> Operator | None:
        # On an entry without weight the prox is the identity, so any limits will do there.
        weighted = self._weights[self._labels_for(len(lb))] > 0
        return InCone(self, lb, ub) if is_cone(lb[weighted], ub[weighted]) else None


class _Ragged(Sequence[Array]):
    """Groups of any sizes, held in two arrays. It reads as a tuple of index arrays."""

    def __init__(self, members: Array, sizes: Array) -> None:
        self.members, self.sizes, self.ends = members, sizes, np.cumsum(sizes)

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, i: Any) -> Any:
        if isinstance(i, slice):
            return tuple(self)[i]
        return self.members[self.ends[i] - self.sizes[i] : self.ends[i]]

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, _Ragged)
            and np.array_equal(self.sizes, other.sizes)
            and np.array_equal(self.members, other.members)
        )

    def __repr__(self) -> str:
        return repr(tuple(self))


def _read_groups(given: Any) -> tuple[Array, Array]:
    """The indices, group after group, and the size of each group."""
    groups = given
    if not isinstance(given, np.ndarray | _Ragged):
        groups = list(given) if isinstance(given, Iterable) else []
    with suppress(TypeError, ValueError, IndexError):
        members, sizes = _flattened(groups)
        if members.ndim == 1 and members.dtype.kind in "iu" and sizes.min() and members.min() >= 0:
            return read_only(members.astype(np.intp)), sizes
    # Only faulty input is read group by group, to name the fault.
    checked = [indices(group, f"groups[{i}]") for i, group in enumerate(groups)]
    if not checked:
        raise ValueError(
            "`groups` must hold lists of indices, as in [[0, 1], [2, 3]], but got "
            f"{reprlib.repr(given)}."
        )
    return _read_groups(checked)


def _flattened(groups: Any) -> tuple[Array, Array]:
    if isinstance(groups, _Ragged):
        return groups.members, groups.sizes
    if isinstance(groups, np.ndarray) and groups.ndim == 2:
        return np.asarray(groups).ravel(), np.full(len(groups), groups.shape[1])
    sizes = np.fromiter(map(len, groups), np.intp, len(groups))
    return np.array(list(chain.from_iterable(groups))), sizes
