"""g and the bounds, as the subproblem sees them."""

from __future__ import annotations

import math
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ippg.arrays import Array, Matrix, Step, any_of, largest
from ippg.jacobians import Diagonal, Jacobian
from ippg.solver.methods.sqp.solvers.program import Solution
from ippg.term import AbsoluteValues, Term

#: Wild multipliers throw the prox's argument far out. Past this many scales, the rounding that
#: comes with that is no excuse for a miss.
FARTHEST = 1e3
#: The share of its distance to a singular bound that a variable keeps in one step, and the
#: distance, relative to its scale, at which it stays where it is.
_FRACTION_LEFT, _ARRIVED = 0.01, 1e-13
#: A prox step this short, relative to a gradient step, shows whether x is in g's domain.
_INSTANT, _IN_DOMAIN = 1e-12, 1e-9
#: How far a separate bound may clip a prox output: a share of the step, or times the prox's noise.
_CLIP_SHARE, _CLIP_NOISE = 1e-7, 100.0
#: A variable this near a bound or a kink, relatively, is there but for the constraints' margin.
_SETTLED = 1e-14
#: With a prox step this many times the usual one, a Newton step that crosses a kink leaves the
#: variable on it, instead of on the other side. That spares most cycles.
_PAST_KINKS = 20.0
#: Up to this many separate bounds join a dense Jacobian as dense rows.
_FEW_BOUNDS = 200


class Nonsmooth:
    """The bounds are part of the prox where that is exact, and extra constraints elsewhere.

    An instance never changes: `at`, `at_start` and `avoiding` return copies.
    """

    def __init__(
        self, g: Term | None, box: tuple[Array, Array], x: Array, max_step: float | None
    ) -> None:
        self.g, self.box, self.x = g, box, x
        self.lb, self.ub = box
        limited = np.isfinite(self.lb) | np.isfinite(self.ub)
        self.bounded, self.fixed = any_of(limited), int(np.count_nonzero(self.lb == self.ub))
        #: The variables whose bounds the prox does not hold.
        self.separate_bounds = np.zeros(0, int)
        #: The variables that keep off their bounds, because `fun` is undefined there.
        self.singular: Array | None = None
        self.slope = 0.0  # g's typical change when a variable moves by its scale
        self.max_step = max_step or np.inf
        self.has_kinks = True  # whether g is None or made of absolute values and a box
        self.convex = True  # as the subproblem sees it
        self.by_tangent = False  # whether it sees a concave penalty by its tangent
        self._joint = None if g is None else g.within(*box)
        if g is None:
            return
        if self._joint is None:
            self.separate_bounds = limited.nonzero()[0]
        self.has_kinks = self._joint is not None and self._kinks_if_any is not None
        self.by_tangent = self.has_kinks and not g.convex
        if not self.has_kinks:
            self.convex = g.convex
            longest = min(g.max_step, g.continuous_below or np.inf)
            self.max_step = min(self.max_step, longest) / 2

    @cached_property
    def operator(self) -> Term:
        if self.g is None:
            return Term.of_box(self.lb, self.ub)
        if self._varies:
            return Term.of_absolute_values(self.kinks)
        return self._joint or self.g

    @property
    def kinks(self) -> AbsoluteValues:
        assert self._kinks_if_any is not None
        return self._kinks_if_any

    @cached_property
    def _kinks_if_any(self) -> AbsoluteValues | None:
        if self.g is None:
            zeros = np.zeros(self.x.size)
            return AbsoluteValues(zeros, zeros, zeros, self.lb, self.ub)
        kinks = self.g.absolute_values(self.x)
        if kinks is None:
            return None
        if any_of((kinks.lb > self.lb) | (kinks.ub < self.ub)):
            lb, ub = np.maximum(kinks.lb, self.lb), np.minimum(kinks.ub, self.ub)
            return kinks._replace(lb=lb, ub=ub)
        return kinks._replace(lb=self.lb, ub=self.ub)  # shared, since they may be large

    @property
    def _varies(self) -> bool:
        """Whether the subproblem sees another operator at each iterate."""
        return self.by_tangent or self.singular is not None

    @property
    def jumps(self) -> bool:
        return not self.convex and self.operator.jumps

    def at(self, x: Array, scales: Array) -> Nonsmooth:
        """With the tangent at x, and short of singular bounds as by a fraction-to-boundary rule."""
        if not self._varies:
            return self
        local = copy(self)
        local.x = x
        for stale in ("operator", "_kinks_if_any", "_anchors"):
            vars(local).pop(stale, None)
        if self.singular is not None:
            local.lb, local.ub = (self._short_of(bound, x, scales) for bound in self.box)
        return local

    def _short_of(self, bound: Array, x: Array, scales: Array) -> Array:
        gap = x - bound
        short = np.where(np.abs(gap) > _ARRIVED * scales, bound + _FRACTION_LEFT * gap, x)
        return np.where(self.singular & np.isfinite(bound), short, bound)

    def bounds_hit(self, step: Solution) -> Array | None:
        """The variables that a step moved onto a bound, if there are any that could keep off."""
        hit = ((step.x == self.box[0]) | (step.x == self.box[1])) & (step.d != 0)
        if self.singular is not None:
            hit &= ~self.singular
        return hit if self.has_kinks and hit.any() else None

    def avoiding(self, singular: Array) -> Nonsmooth:
        wary = copy(self)
        wary.singular = singular if self.singular is None else self.singular | singular
        return wary

    def at_start(
        self, x: Array, scales: Array, slope: float
    ) -> tuple[float | None, bool, Nonsmooth]:
        """g at x if known, whether x is in g's domain, and a copy that knows g's own slope."""
        if self.g is None:
            return 0.0, True, self
        value, measured = self.g.value(x), copy(self)
        instant = min(_INSTANT * scales.min() ** 2 / max(slope, 1.0), self.max_step)
        if value is None:
            near, value = self.g.evaluate(x, instant)
            if not largest(np.abs(near - x) / scales) <= _IN_DOMAIN:
                return None, False, self
        if value is not None and math.isfinite(value):
            away = x + np.copysign(scales, x)
            far = self.g.value(away)
            if far is None or not math.isfinite(far):
                far = self.g.evaluate(away, instant)[1]
            if far is not None and math.isfinite(far):
                measured.slope = abs(far - value) / x.size
        return value, value is None or math.isfinite(value), measured

    def even(self, scales: Array) -> Array:
        """One scale for all the variables that g couples, since they share a unit."""
        if self.g is None or self.g.separable:
            return scales
        even = self.g.even_steps(scales)
        return even if isinstance(even, np.ndarray) else np.full(scales.size, even)

    def prox_step(self, wanted: Array) -> Step:
        if self.g is not None and self.has_kinks:
            return np.where(self.kinks.weight > 0, _PAST_KINKS * wanted, wanted)
        return self.operator.even_steps(np.minimum(wanted, self.max_step))

    def with_separate_bounds(self, jacobian: Matrix) -> Matrix:
        k, (m, n) = self.separate_bounds.size, jacobian.shape
        if not k:
            return jacobian
        axes = sparse.csr_array((np.ones(k), self.separate_bounds, np.arange(k + 1)), shape=(k, n))
        if isinstance(jacobian, np.ndarray) and k <= max(_FEW_BOUNDS, m):
            return np.concatenate((jacobian, axes.toarray()))
        return sparse.csr_array(sparse.vstack([sparse.csr_array(jacobian), axes], "csr"))

    def solution_at(
        self,
        x: Array,
        z: Array,
        end: Array,
        normal: Array,
        jacobian: Jacobian,
        gamma: Step,
        y: Array,
    ) -> Solution | None:
        """The step from x to `end`, the prox of z. `y` covers the separate bounds too."""
        m, value, y_bounds = y.size - self.separate_bounds.size, jacobian.value, None
        if self.g is None:
            value = 0.0
        elif self.has_kinks or (value is None and self.g.separable and not self.g.foreign):
            value = self.g.value(end)
        elif value is None:
            end, value = self.operator.evaluate(z, gamma)
        if self.separate_bounds.size:
            y_bounds = np.zeros_like(x)
            y_bounds[self.separate_bounds] = y[m:]
            inside = np.where(y_bounds > 0, self.ub, np.where(y_bounds < 0, self.lb, end))
            inside = np.minimum(np.maximum(inside, self.lb), self.ub)
            extent = min(largest(np.abs(z)), FARTHEST * largest(np.abs(end) + np.abs(x)))
            allowed = _CLIP_SHARE * largest(np.abs(end - x))
            allowed += _CLIP_NOISE * self.operator.noise * extent
            if isinstance(jacobian, Diagonal):  # to clip one entry then spoils no other
                allowed += _IN_DOMAIN * largest(np.abs(end))
            if not largest(np.abs(inside - end)) <= allowed:
                return None
            end = inside
        return Solution(
            end, end - x, y[:m], normal, y_bounds, value, gamma, None if self._varies else jacobian
        )

    def held(self, step: Solution) -> Array:
        """The variables that g or a bound holds still at the end of `step`."""
        pressed = step.normal != 0
        if self.g is None:
            return pressed
        if step.y_bounds is not None:
            pressed |= step.y_bounds != 0
        center = self.kinks.center if self.has_kinks else 0.0
        return pressed & ((step.x == center) | (step.x == self.lb) | (step.x == self.ub))

    def settled(self, step: Solution, scales: Array) -> Solution:
        """With the variables that end a few roundings from a bound or a kink put on it."""
        if not self.has_kinks or self.singular is not None or (self.g is None and not self.bounded):
            return step
        end, near = step.x, _SETTLED * (np.abs(step.x) + scales / 10)
        for anchor in self._anchors:
            gap = np.abs(end - anchor)
            if any_of(is_dust := (gap <= near) & (gap > 0)):
                end = np.where(is_dust, anchor, end)
        return step if end is step.x else replace(step, x=end, d=step.d + (end - step.x))

    @cached_property
    def _anchors(self) -> list[Array]:
        kinks = self.kinks
        is_bent = kinks.weight > 0
        center = kinks.center if is_bent.all() else np.where(is_bent, kinks.center, np.inf)
        places = center, kinks.lb, kinks.ub
        return [place for place in places if any_of(np.isfinite(place))]

    def lands(self, step: Solution) -> bool:
        """Whether a step, however short, brings a variable onto a bound or a kink."""
        if self.singular is not None or (self.g is None and not self.bounded):
            return False
        ends = (step.x == self.lb) | (step.x == self.ub)
        if self.g is not None:
            ends |= step.x == (self.kinks.center if self.has_kinks else 0.0)
        return any_of(ends & (step.d != 0))

    def curvature_along(self, step: Solution) -> float:
        """How much a curved set bends along the part of `step` that stays on its face."""
        if self.g is None or self.g.separable or self.g.convex or step.jacobian is None:
            return 0.0
        tangent = step.jacobian.apply
        along = tangent(step.d)
        image = tangent(along)
        curvature = image.dot((along - image) / step.gamma) / image.dot(image)
        return float(curvature) if curvature > 0 else 0.0

    def change(self, before: float | None, step: Solution) -> float:
        """The rise of g, or an upper estimate where values are missing or contradict the prox."""
        if self.g is None:
            return 0.0
        above = float(step.normal.dot(step.d))
        if before is None or step.g is None or not math.isfinite(before):
            return above
        slack = 0.0 if self.g.convex else step.d.dot(step.d / step.gamma) / 2
        return step.g - before if step.g - before <= above + slack else above
