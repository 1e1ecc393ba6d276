"""The problem in slack form, and the pairs of a gap and a dual that the barrier acts on.

    minimise f(x) + g(w)   subject to   c(x) - s = 0  and  lb <= w <= ub,   where w = (x, s).

An equality is a slack with equal limits. A kink weight * |w - center| is weight * (p + q), with
w - center = p - q and p, q >= 0. Gaps are laid out as those of the limits, then p and then q of
each kink, and last those of the cones.
"""

from __future__ import annotations

from copy import copy

import numpy as np

from ippg.arrays import EPS, Array
from ippg.solver.methods.interior.cones import Cones
from ippg.solver.methods.interior.rows import Linearization, Rows
from ippg.solver.state import Multipliers
from ippg.structure import Kinks


class SlackForm:
    def __init__(self, rows: Rows, kinks: Kinks, with_costs: bool = True) -> None:
        self.rows, self.n, self.size = rows, rows.n, rows.size
        self.given = kinks._replace(entries=rows.kinked)
        self._read_limits()
        self._read_costs(self.given if with_costs else Kinks())
        limits, kinked = self.limited.size, self.kinked.size
        self.pairs = limits + 2 * kinked
        self.of_limits, self.of_p = slice(limits), slice(limits, limits + kinked)
        self.of_q, self.of_pairs = slice(limits + kinked, self.pairs), slice(self.pairs)
        self.of_cones = slice(self.pairs, None)
        #: The entry of w under each limit, and then under each kink.
        self.held = np.concatenate((self.limited, self.kinked))
        self.cones = cones = rows.cones
        self.fixed_variables = self.fixed[: self.n].nonzero()[0]
        self.equalities = self.fixed[self.n :].nonzero()[0]
        self.has_slacks = self.equalities.size < rows.m
        # A unit of each dual adds its sign to the subgradient of its entry.
        entries, halves = [self.held, self.kinked], np.full(kinked, 0.5)
        signs, costs = (
            [-self.sides, -halves, halves],
            [np.zeros(limits), self.weights, self.weights],
        )
        if cones is not None:
            of_entries, (of_signs, of_costs) = (
                np.zeros(cones.size, np.intp),
                np.zeros((2, cones.size)),
            )
            of_entries[cones.rows] = np.arange(rows.of_cones.start, self.size)
            of_signs[cones.rows], of_costs[cones.hard : cones.count] = -1.0, cones.weights
            entries, signs, costs = [*entries, of_entries], [*signs, of_signs], [*costs, of_costs]
        self._entries, self._signs, self.costs = map(np.concatenate, (entries, signs, costs))
        #: The duality gap on the central path, over mu.
        self.degree = self.pairs + (0 if cones is None else cones.count)

    def without_costs(self) -> SlackForm:
        """Only the limits and the hard cones of g remain. Norms keep next to no weight."""
        rows = copy(self.rows)
        if rows.cones is not None:
            rows.cones = Cones(np.bincount(rows.cones.labels), EPS * rows.cones.weights)
        return SlackForm(rows, self.given, with_costs=False)

    def _read_limits(self) -> None:
        rows, problem, kinks = self.rows, self.rows.problem, self.given
        self.lb, self.ub = lb, ub = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        n, own = rows.own_n, slice(self.n, self.n + rows.own_m)
        lb[:n], ub[:n] = problem.lb[:n], problem.ub[:n]
        lb[own], ub[own] = problem.c_lb[: rows.own_m], problem.c_ub[: rows.own_m]
        if kinks.entries.size:
            floors, ceilings = ((kinks.softness == 0) & np.isinf(end) for end in kinks[2:4])
            np.maximum.at(lb, kinks.entries[floors], kinks.center[floors])
            np.minimum.at(ub, kinks.entries[ceilings], kinks.center[ceilings])
        self.fixed = lb == ub
        lower, upper = ((np.isfinite(end) & ~self.fixed).nonzero()[0] for end in (lb, ub))
        self.limited = np.concatenate((lower, upper))
        self.limits = np.concatenate((lb[lower], ub[upper]))
        self.sides = np.concatenate((np.ones(lower.size), -np.ones(upper.size)))

    def _read_costs(self, kinks: Kinks) -> None:
        """Each kink is a slope, a square, or a slope plus a symmetric kink."""
        entries, center, low, high, softness = kinks
        self.tilt, self.ridge, self.bottom, self.slopes = np.zeros((4, self.size))
        self.kinked, self.center, self.weights, self.softness = entries, center, low, softness
        self.has_squares, self.is_soft, self._constant = False, False, 0.0
        if not entries.size:
            return
        is_hard = softness == 0
        # A kink that lies on or outside the limits shows only one of its slopes.
        low = np.where(is_hard & (center <= self.lb[entries]), high, low)
        high = np.where(is_hard & (center >= self.ub[entries]), low, high)
        is_finite = np.isfinite(low) & np.isfinite(high)
        middle = np.where(is_finite, (low + high) / 2, 0.0)
        self.tilt, self._constant = self.per_entry(entries, middle), -middle.dot(center)
        kept, squares = is_finite & (low < high) & ~self.fixed[entries], ~(is_finite | is_hard)
        self.kinked, self.weights = entries[kept], (high - low)[kept] / 2
        self.center, self.softness = (center + softness * middle)[kept], softness[kept]
        self.slopes = np.abs(self.tilt) + self.per_entry(self.kinked, self.weights)
        self.has_squares, self.is_soft = bool(squares.any()), bool(self.softness.any())
        if self.has_squares:
            self.ridge = self.per_entry(entries[squares], 1 / softness[squares])
            pulls = self.per_entry(entries[squares], (center / softness)[squares])
            self.bottom = np.where(self.ridge > 0, pulls / self.ridge, 0.0)

    def per_entry(self, entries: Array, values: Array) -> Array:
        return np.bincount(entries, values, self.size).astype(float, copy=False)

    def smooth_slope(self, w: Array) -> Array:
        """The gradient of what remains of g without its kinks, limits and cones."""
        return self.tilt + self.ridge * (w - self.bottom) if self.has_squares else self.tilt

    def subgradient(self, w: Array, duals: Array) -> Array:
        """That of g and the limits for which the duals stand."""
        return np.bincount(self._entries, self._signs * duals, self.size) + self.smooth_slope(w)

    def unsplit(self, w: Array, gaps: Array) -> Array:
        """What p - q leaves of each kink's argument: the part under a soft kink's square."""
        return w.take(self.kinked) - self.center - gaps[self.of_p] + gaps[self.of_q]

    def split_term(self, w: Array, gaps: Array) -> float:
        """g up to a constant, with the gaps in place of its absolute values and norms."""
        if not self.given.entries.size and self.cones is None:
            return 0.0
        value = self.costs.dot(gaps) + self.tilt.dot(w) + self._constant
        if self.has_squares:
            value += self.ridge.dot((w - self.bottom) ** 2) / 2
        if self.is_soft:
            soft = self.softness > 0
            value += (self.unsplit(w, gaps)[soft] ** 2 / self.softness[soft]).sum() / 2
        return float(value)

    def split_slope(self, w: Array, gaps: Array, dw: Array, of_gaps: Array) -> float:
        """That of `split_term` along a step."""
        slope = self.costs.dot(of_gaps) + self.smooth_slope(w).dot(dw)
        if self.is_soft:
            changes, soft = self.unsplit(dw, of_gaps) + self.center, self.softness > 0
            slope += (self.unsplit(w, gaps) * changes / self.softness)[soft].sum()
        return float(slope)

    def term(self, w: Array) -> float:
        """g up to a constant, at w within its limits and cones."""
        if not self.given.entries.size and self.cones is None:
            return 0.0
        excess = np.abs(w.take(self.kinked) - self.center) - self.softness * self.weights
        signs = np.sign(w.take(self.kinked) - self.center)
        gaps = np.zeros(self.costs.size)
        gaps[self.of_p], gaps[self.of_q] = (np.maximum(excess, 0) * (signs == s) for s in (1, -1))
        if (cones := self.cones) is not None:
            of_cones = gaps[self.of_cones]
            of_cones[cones.rows] = w[self.rows.of_cones] - self.rows.cone_centers
            of_cones[: cones.count] = cones.norms(of_cones)
        return self.split_term(w, gaps)

    def first_order_change(self, at: Linearization, scales: Array) -> float:
        """How much f + g may change when each entry of w moves by its scale."""
        free = scales * ~self.fixed
        change = np.abs(at.gradient).dot(free[: self.n]) + self.slopes.dot(free)
        if self.has_squares:
            change += self.ridge.dot(free * free)
        if (cones := self.cones) is not None:
            tails = scales[self.size - cones.labels.size :]
            change += cones.weights.dot(np.sqrt(cones.sums(tails * tails))[cones.hard :])
        return float(change)

    def multipliers(self, at: Linearization, y: Array) -> Multipliers:
        """Those of g and the bounds that suit y best. A bound has one only once it is reached."""
        rows, problem, n = self.rows, self.rows.problem, self.rows.own_n
        assert at.point is not None
        x, rest = at.point.x[:n], -at.lagrangian_gradient(y)[:n]
        subgradient, y_bounds = rows.pulled_back(y), np.zeros(problem.n)
        if self.given.entries.size:
            of_kinks = self.nearest_subgradient(x, rest)
            subgradient[:n] += of_kinks
            rest -= of_kinks
        y_bounds[:n] = rest * np.where(rest < 0, x <= problem.lb[:n], x >= problem.ub[:n])
        return Multipliers(
            np.concatenate((y[: rows.own_m], subgradient[n:])), subgradient, y_bounds
        )

    def nearest_subgradient(self, x: Array, wanted: Array) -> Array:
        """Of the kinks that act on x itself."""
        on_x = self.given.entries < x.size
        entries, center, low, high, softness = (part[on_x] for part in self.given)
        offset = x[entries] - center
        slope = np.clip(offset / softness, low, high)  # NaN at a hard kink
        is_smooth = np.isfinite(slope)
        least, most = (np.where(is_smooth, slope, end) for end in (low, high))
        return np.clip(wanted, *(np.bincount(entries, end, x.size) for end in (least, most)))
