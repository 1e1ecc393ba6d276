"""The group lasso."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ippg.arrays import Array, Step
from ippg.jacobians import Grouped
from ippg.prox._base import Operator
from ippg.prox._builtin import Builtin
from ippg.prox._euclidean import InCone, is_cone
from ippg.prox._parameters import PerEntry, indices, weights

TINY = float(np.finfo(float).tiny)


@dataclass(frozen=True, eq=False, repr=False)
class GroupL2(Builtin):
    """The group lasso, a weighted sum of the Euclidean norms of groups of entries.

    ``g(x) = sum(weight * norm(x[group]) for group in groups)``. It is convex, and its prox sets
    whole groups to 0.

    Parameters
    ----------
    groups : sequence of sequences of int
        The indices of each group, counted from 0. Groups may not overlap; use `Composed` for
        that. Entries that are in no group are free.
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

    # The free entries form one more group, the last, whose weight is 0.
    _labels: Array = field(init=False)
    _weights: Array = field(init=False)
    _leaders: Array = field(init=False)  # one entry of each group, to read its step from

    _convex = True
    _takes_step_arrays = True

    def __post_init__(self) -> None:
        groups, weight = _read_groups(self.groups), weights(self.weight, "weight")
        count = len(groups)
        if np.ndim(weight) and len(weight) != count:
            raise ValueError(
                f"`weight` has {len(weight)} entries, but there are {count} groups. "
                "Give a single number, or one per group."
            )
        members, sizes = np.concatenate(groups), np.array([len(group) for group in groups])
        uses = np.bincount(members)
        if uses.max() > 1:
            raise ValueError(
                f"`groups` must be disjoint, but index {uses.argmax()} appears {uses.max()} "
                "times. For overlapping groups use `Composed`, with a matrix that copies entries."
            )
        labels = np.full(len(uses), count)
        labels[members] = np.repeat(np.arange(count), sizes)
        self._store(
            groups=groups,
            weight=weight,
            _labels=labels,
            _weights=np.append(np.broadcast_to(weight, count), 0.0),
            _leaders=np.append(members[np.cumsum(sizes) - 1], 0),
        )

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


def _read_groups(groups: Any) -> tuple[Array, ...]:
    listed = list(groups) if isinstance(groups, Iterable) else []
    if not listed:
        raise ValueError(
            "`groups` must hold lists of indices, as in [[0, 1], [2, 3]], but got "
            f"{reprlib.repr(groups)}."
        )
    return tuple(indices(group, f"groups[{i}]") for i, group in enumerate(listed))
