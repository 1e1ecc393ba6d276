"""Terms that weigh the entries by their rank."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from ippg.arrays import Array, Step
from ippg.jacobians import Grouped, Jacobian, averaging
from ippg.prox import _structures
from ippg.prox._base import Operator
from ippg.prox._builtin import Builtin
from ippg.prox._euclidean import InCone, is_cone
from ippg.prox._parameters import number, read_only, vector, weights, whole_number
from ippg.prox._taut import flat_runs
from ippg.structure import Structure

#: Each distinct weight of `SortedL1` adds two rows per entry to its structure. Beyond this many
#: in all, unless there are only a few weights, its prox is by far the cheaper description.
_MOST_ROWS, _FEW_WEIGHTS = 8000, 4


def by_rank(rows: Array, pulls: Array) -> tuple[Array, Array]:
    """The prox of the falling `pulls` times each row sorted to fall, and its groups of ties."""
    order = np.argsort(-rows, axis=1)
    fit, runs = flat_runs(
        np.take_along_axis(rows, order, 1) - pulls, np.zeros(1), np.full(1, np.inf)
    )
    point, ties = np.empty(rows.shape), np.empty(rows.shape, np.intp)
    np.put_along_axis(point, order, fit, 1)
    np.put_along_axis(ties, order, runs, 1)
    return point, ties


def magnitudes_by_rank(rows: Array, pulls: Array) -> tuple[Array, Grouped]:
    """The same for the magnitudes, with the Jacobian."""
    sizes, ties = by_rank(np.abs(rows), pulls)
    moving = (sizes > 0) | (pulls[..., :1] == 0)
    point = np.copysign(np.maximum(sizes, 0.0), rows) + 0.0  # + 0.0: no -0.0
    return point, averaging(ties.ravel(), np.copysign(moving, rows).ravel())


class Ranked(Builtin):
    """One vector is treated as a matrix of one row."""

    _convex = True

    @abstractmethod
    def _row_values(self, rows: Array) -> Array: ...

    @abstractmethod
    def _linearize_rows(self, rows: Array, step: Step) -> tuple[Array, Jacobian]: ...

    def _value(self, x: Array) -> float:
        return float(self._row_values(x[None])[0])

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        point, jacobian = self._linearize_rows(v[None], step)
        return point[0], jacobian


@dataclass(frozen=True, eq=False, repr=False)
class SumLargest(Ranked):
    """`weight` times the sum of the `k` largest entries.

    It is convex. On the losses in a number of scenarios, with ``weight=1 / k``, it is the mean
    of the worst `k`: the conditional value at risk. Signs count, so it is no norm.

    Parameters
    ----------
    k : int
        The number of entries that are added, from 1 to all of them.
    weight : float, default 1
        The nonnegative weight.

    Examples
    --------
    >>> from ippg.prox import SumLargest
    >>> g = SumLargest(2)
    >>> g([5.0, -9.0, 1.0, 2.0])
    7.0
    >>> g.prox([5.0, -9.0, 1.0, 2.0], step=2.0)
    array([ 3. , -9. ,  0.5,  0.5])
    """

    k: int
    weight: float = 1.0

    _linear_in = ("weight",)

    def __post_init__(self) -> None:
        self._store(k=whole_number(self.k, "k", least=1), weight=number(self.weight, "weight"))

    def _check_size(self, n: int) -> None:
        if self.k > n:
            raise ValueError(
                f"`k` of SumLargest is {self.k}, but it acts on {n} entries. Use at most {n}."
            )

    def _row_values(self, rows: Array) -> Array:
        return self.weight * np.partition(rows, -self.k, axis=1)[:, -self.k :].sum(axis=1)

    def _linearize_rows(self, rows: Array, step: Step) -> tuple[Array, Jacobian]:
        # Only the entries that meet at the k-th place stay together. The others move freely.
        pull, k = step * self.weight, self.k
        level = _meeting_level(-np.sort(-rows, axis=1), pull, k)
        lowered = rows - pull
        point = np.minimum(rows, np.maximum(lowered, level))
        tied = (lowered < level) & (level < rows)
        labels = np.arange(len(rows)).repeat(rows.shape[1])
        gains = tied.any(axis=1) / np.maximum(tied.sum(axis=1), 1)
        return point, Grouped(1.0 - tied.ravel(), labels, 1.0 * tied.ravel(), gains)

    def _structure(self, n: int) -> Structure:
        entries = np.arange(n)
        if self.k == n or not self.weight:
            return Structure(_structures.linear(entries, self.weight))
        # The least over t of k t + sum(maximum(x - t, 0)).
        matrix = _structures.rows_of([(entries, entries, 1), (entries, n, -1)], (n, n + 1))
        kinks = _structures.joined(
            _structures.linear(n, self.k * self.weight),
            _structures.kinks(n + 1 + entries, 0.0, 0.0, self.weight),
        )
        return Structure(kinks, extra=1, matrix=matrix)


def _meeting_level(ranked: Array, pull: Step, k: int) -> Array:
    """The level to which the first k, lowered by `pull`, rise as much as the others fall."""
    ranked[:, :k] -= pull
    order = np.argsort(ranked, axis=1)
    knots, leading = np.take_along_axis(ranked, order, 1), order < k
    # Just above each knot, the leading entries up to it and the others beyond it take part.
    base = ranked[:, k - 1 : k]  # measured from here, the sums keep their digits
    signs = np.where(leading, 1.0, -1.0)
    counts = ranked.shape[1] - k + signs.cumsum(axis=1)
    fallen = np.where(leading, 0.0, knots - base)[:, ::-1].cumsum(axis=1)[:, ::-1]
    sums = np.where(leading, knots - base, 0.0).cumsum(axis=1)
    sums[:, :-1] += fallen[:, 1:]
    last = np.maximum((counts * (knots - base) <= sums).sum(axis=1, keepdims=True) - 1, 0)
    count = np.take_along_axis(counts, last, 1)
    level = base + np.take_along_axis(sums, last, 1) / np.maximum(count, 1)
    return np.where(base >= ranked[:, k:].max(axis=1, keepdims=True, initial=-np.inf), base, level)


@dataclass(frozen=True, eq=False, repr=False)
class SortedL1(Ranked):
    """The penalty of SLOPE: falling weights times the magnitudes, sorted to fall.

    ``g(x) = weights @ sort(abs(x))[::-1]``. It is convex. Its prox sets entries to 0, and gives
    similar ones exactly the same magnitude.

    Parameters
    ----------
    weights : array_like, shape (n,)
        One nonnegative weight per rank. None may be greater than the one before it.

    Examples
    --------
    >>> from ippg.prox import SortedL1
    >>> g = SortedL1([3.0, 2.0, 1.0])
    >>> g([0.5, -4.0, 4.5])
    22.0
    >>> g.prox([0.5, -4.0, 4.5], step=1.0)
    array([ 0.  , -1.75,  1.75])
    """

    weights: Array

    _linear_in = ("weights",)

    def __post_init__(self) -> None:
        falling = weights(read_only(vector(self.weights, "weights")), "weights")
        rises = np.flatnonzero(np.diff(falling) > 0)
        if rises.size:
            i = rises[0]
            raise ValueError(
                f"`weights` may not rise, but `weights[{i + 1}]` is {falling[i + 1]} after "
                f"{falling[i]}. Sort them to fall: the first is for the largest entry."
            )
        self._store(weights=falling)

    def _check_size(self, n: int) -> None:
        if len(self.weights) != n:
            raise ValueError(
                f"`weights` of SortedL1 has {len(self.weights)} entries, but it acts on {n} "
                "variables. Give one per variable."
            )

    def _row_values(self, rows: Array) -> Array:
        return np.sort(np.abs(rows), axis=1) @ self.weights[::-1]

    def _linearize_rows(self, rows: Array, step: Step) -> tuple[Array, Jacobian]:
        return magnitudes_by_rank(rows, step * self.weights)

    def _join_box(self, lb: Array, ub: Array) -> Operator | None:
        return InCone(self, lb, ub) if is_cone(lb, ub) else None

    def _structure(self, n: int) -> Structure | None:
        # The last weight applies to all. Each drop adds a sum of the largest magnitudes, which is
        # the least over t >= 0 of k t + sum(maximum(x - t, 0) + maximum(-x - t, 0)).
        entries, last = np.arange(n), self.weights[-1]
        on_all = _structures.kinks(entries, 0.0, -last, last)
        ranks = np.flatnonzero(np.diff(self.weights))
        count, drops = len(ranks), -np.diff(self.weights)[ranks]
        if not count:
            return Structure(on_all)
        if count > _FEW_WEIGHTS and 2 * count * n > _MOST_ROWS:
            return None
        rows, levels = np.arange(2 * count * n).reshape(count, 2, n), n + np.arange(count)
        matrix = _structures.rows_of(
            [(rows, entries, np.array([[1], [-1]])), (rows, levels[:, None, None], -1)],
            (rows.size, n + count),
        )
        kinks = _structures.joined(
            on_all,
            _structures.at_least(levels, 0.0),
            _structures.linear(levels, (ranks + 1) * drops),
            _structures.kinks(n + count + rows.ravel(), 0.0, 0.0, drops.repeat(2 * n)),
        )
        return Structure(kinks, extra=count, matrix=matrix)
