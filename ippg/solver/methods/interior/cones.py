"""Second-order cones under the barrier, with the scaling of Nesterov and Todd.

A vector of all cones holds their first entries, the heads, and then their other entries, the
tails. A weighted norm is a cone whose head costs the weight: that head is no row of the problem,
and its dual stays at the weight. The cones that are constraints come first, and are called hard.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, Matrix, largest
from ippg.kkt.pattern import Assembler, Entries, Reader


class Cones:
    """`lengths` are those of the tails. Their rows end the Jacobian: hard heads, then tails."""

    def __init__(self, lengths: Array, weights: Array) -> None:
        self.count, self.hard, self.weights = lengths.size, lengths.size - weights.size, weights
        self.labels = np.repeat(np.arange(self.count), lengths)
        self.size = self.count + self.labels.size
        #: The entries of a vector that are rows.
        self.rows = np.r_[: self.hard, self.count : self.size]
        self._read = Reader()
        self._layout: _Combination | None = None

    def sums(self, tails: Array) -> Array:
        return np.bincount(self.labels, tails, self.count)

    def spread(self, per_cone: Array) -> Array:
        """A value for each entry of a vector."""
        return np.concatenate((per_cone, per_cone.take(self.labels)))

    def norms(self, v: Array) -> Array:
        return np.sqrt(self.sums(v[self.count :] ** 2))

    def determinants(self, v: Array) -> Array:
        head, norms = v[: self.count], self.norms(v)
        return (head - norms) * (head + norms)

    def inverse(self, v: Array) -> Array:
        inverse = v / self.spread(self.determinants(v))
        inverse[self.count :] *= -1
        return inverse

    def steepest_fall(self, v: Array, change: Array) -> float:
        """One over the step at which a cone's boundary is reached; 0 or less if none ever is."""
        count, roots = self.count, self.spread(self.determinants(v) ** -0.5)
        v, change = v * roots, change * roots
        along = v[:count] * change[:count] - self.sums(v[count:] * change[count:])
        shares = (along + change[:count]) / (v[:count] + 1)
        across = change[count:] - shares.take(self.labels) * v[count:]
        return largest(np.sqrt(self.sums(across * across)) - along)

    def centered(self, of_rows: Array, mu: float) -> tuple[Array, Array]:
        """The gaps and duals on the central path where the rows have these values."""
        gaps, hard, weights = np.zeros(self.size), self.hard, self.weights
        gaps[self.rows] = of_rows
        half = mu / (2 * weights)
        gaps[hard : self.count] = half + np.hypot(half, self.norms(gaps)[hard:])
        duals = mu * self.inverse(gaps)
        duals[hard : self.count] = weights
        return gaps, duals

    def scaling(self, gaps: Array, duals: Array) -> Scaling:
        of_gaps, of_duals = np.sqrt(self.determinants(gaps)), np.sqrt(self.determinants(duals))
        s, z, count = gaps / self.spread(of_gaps), duals / self.spread(of_duals), self.count
        length = np.sqrt(2 + 2 * (s[:count] * z[:count] + self.sums(s[count:] * z[count:])))
        head = (s[:count] + z[:count]) / length
        tail = (s[count:] - z[count:]) / length.take(self.labels)
        return Scaling(self, of_gaps / of_duals, head, tail)

    def combination(self, jacobian: Matrix) -> tuple[_Combination, Array]:
        entries = self._read(jacobian)
        if self._layout is None or self._layout.rows is not entries.rows:
            self._layout = _Combination(self, entries, jacobian.shape)
        return self._layout, entries.values


class _Combination:
    """The places of the entries that `Scaling.jacobian` adds."""

    def __init__(self, cones: Cones, entries: Entries, shape: tuple[int, int]) -> None:
        (m, n), self.rows, self.columns = shape, entries.rows, entries.columns
        first_tail = m - cones.labels.size
        last_hard = first_tail + int(np.searchsorted(cones.labels, cones.hard))
        self.slots = ((first_tail <= self.rows) & (self.rows < last_hard)).nonzero()[0]
        self.tails = self.rows[self.slots] - first_tail
        self.into_heads = (
            first_tail - cones.hard + cones.labels[self.tails],
            self.columns[self.slots],
        )
        self.radial = np.arange(first_tail, m), n + cones.labels
        self.assemble = Assembler((m, n + cones.count))


class Scaling(NamedTuple):
    """W^2 = compliance * (2 w w.T - diag(1, -1, ..., -1)) for each cone, with w = (head, tail).

    Newton's method asks that a change of gaps plus W^2 times that of the duals be some offset. To
    keep the KKT system's second block diagonal, each cone gets one more variable, which moves its
    rows along `tail`, and a hard head's row is taken less its regression on the tail's rows.
    """

    cones: Cones
    compliance: Array
    head: Array
    tail: Array

    def regression(self) -> Array:
        return (2 * self.head / (2 * self.head**2 - 1)).take(self.cones.labels) * self.tail

    def row_compliance(self) -> Array:
        of_heads = (self.compliance / (2 * self.head**2 - 1))[: self.cones.hard]
        return np.concatenate((of_heads, self.compliance.take(self.cones.labels)))

    def radial_stiffness(self) -> Array:
        return 0.5 / self.compliance

    def jacobian(self, jacobian: Matrix) -> Matrix:
        layout, values = self.cones.combination(jacobian)
        parts = [Entries(layout.rows, layout.columns, values), Entries(*layout.radial, -self.tail)]
        if self.cones.hard:
            shares = self.regression().take(layout.tails)
            parts.append(Entries(*layout.into_heads, -shares * values.take(layout.slots)))
        return layout.assemble(parts)

    def fold(self, of_rows: Array) -> None:
        """Combine the cones' part of a right-hand side as their rows are, in place."""
        if hard := self.cones.hard:
            of_rows[:hard] -= self.cones.sums(self.regression() * of_rows[hard:])[:hard]

    def unfold(self, dy: Array, radial: Array) -> tuple[Array, Array]:
        """From the system's solution, the changes of the gaps less the offset, and of the duals."""
        cones = self.cones
        gaps, duals = np.zeros(cones.size), np.zeros(cones.size)
        gaps[cones.rows], duals[cones.rows] = self.row_compliance() * dy, -dy
        gaps[: cones.count] += self.head * radial
        gaps[cones.count :] += self.tail * radial.take(cones.labels)
        if cones.hard:
            duals[cones.count :] -= self.regression() * duals[: cones.count].take(cones.labels)
        return gaps, duals

    def second_order(self, duals: Array, of_gaps: Array, of_duals: Array) -> Array:
        """What the product of these changes takes off the offset, in Mehrotra's corrector."""
        cones, count = self.cones, self.cones.count
        a, b, middle = self._root(of_gaps, -1), self._root(of_duals, 1), self._root(duals, 1)
        head = a[:count] * b[:count] + cones.sums(a[count:] * b[count:])
        tail = a[:count].take(cones.labels) * b[count:] + b[:count].take(cones.labels) * a[count:]
        first = middle[:count] * head - cones.sums(middle[count:] * tail)
        first /= cones.determinants(middle)
        rest = (tail - first.take(cones.labels) * middle[count:]) / middle[:count].take(
            cones.labels
        )
        return self._root(np.concatenate((first, rest)), 1)

    def _root(self, v: Array, power: int) -> Array:
        """W times v, or its inverse times v."""
        cones, count = self.cones, self.cones.count
        along = cones.sums(self.tail * v[count:])
        shares = power * v[:count] + along / (1 + self.head)
        image = (
            self.head * v[:count] + power * along,
            v[count:] + shares.take(cones.labels) * self.tail,
        )
        return np.concatenate(image) * cones.spread(self.compliance ** (power / 2))
