"""g and the box, as the model sees them."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from ippg.arrays import Array, Matrix, largest
from ippg.arrays import Step as StepSize
from ippg.prox import Box
from ippg.prox._base import Operator
from ippg.prox._kinks import Kinked, Kinks, kinks_of
from ippg.solver.sqp.models.model import Step

# How much of its distance to a bound a variable keeps, once that bound proved singular.
_SHY = 0.01
#: Wild multipliers throw the prox's argument far out. Past this many sizes, the rounding that
#: comes with that is no excuse for a miss.
FARTHEST = 1e3


class Nonsmooth:
    """The box is part of the prox where that is exact, and extra rows of the model elsewhere.

    `lb`, `ub`, `operator` and `kinks` describe the model at the point last given to `look_at`.
    """

    def __init__(
        self, g: Operator | None, box: tuple[Array, Array], x: Array, max_step: float | None
    ) -> None:
        self.g, self.box = g, box
        self.lb, self.ub = box
        limited = np.isfinite(self.lb) | np.isfinite(self.ub)
        self.bounded, self.box_rows = np.count_nonzero(limited) > 0, np.zeros(0, int)
        self.shy: Array | None = None
        self.slope = 0.0  # g's typical change when a variable moves by its size
        self._operator, self._kinks = g, None
        self.max_step, self.has_kinks = max_step or np.inf, True
        self.convex = True  # as the model sees it
        self.by_tangent = False  # whether the model sees a concave penalty by its tangent
        if g is None:
            return
        joint = g._within(*box)
        if joint is None:
            self.box_rows = limited.nonzero()[0]
        else:
            self._operator = joint
            self._kinks = self._find_kinks(x)
        self.has_kinks = self._kinks is not None
        self.by_tangent = self.has_kinks and not g._convex
        if not self.has_kinks:
            self.convex = g._convex
            longest = min(getattr(g, "max_step", np.inf), g._continuous_below or np.inf)
            self.max_step = min(self.max_step, longest) / 2

    @property
    def operator(self) -> Operator:
        if self._operator is None:
            self._operator = Box(self.lb, self.ub) if self.g is None else Kinked(self.kinks)
        return self._operator

    @property
    def kinks(self) -> Kinks:
        if self._kinks is None:
            self._kinks = self._find_kinks(self.lb)
        assert self._kinks is not None
        return self._kinks

    def _find_kinks(self, x: Array) -> Kinks | None:
        kinks = kinks_of(self.g, x)
        if kinks is None:
            return None
        return kinks._replace(lb=np.maximum(kinks.lb, self.lb), ub=np.minimum(kinks.ub, self.ub))

    def look_at(self, x: Array, sizes: Array) -> None:
        if self.shy is not None:
            self.lb, self.ub = (self._short_of(bound, x, sizes) for bound in self.box)
        if self.shy is not None or self.by_tangent:
            self._operator, self._kinks = None, self._find_kinks(x)

    def _short_of(self, bound: Array, x: Array, sizes: Array) -> Array:
        gap = x - bound
        short = np.where(np.abs(gap) > 1e-13 * sizes, bound + _SHY * gap, x)
        return np.where(self.shy & np.isfinite(bound), short, bound)

    def shun_bounds(self, x: Array, w: Array) -> bool:
        """Keep off the bounds that a step to w ran into, as for a logarithm. False if none."""
        hit = ((w == self.box[0]) | (w == self.box[1])) & (w != x)
        if not (self.has_kinks and hit.any()):
            return False
        self.shy = hit if self.shy is None else self.shy | hit
        return True

    def at_start(self, x: Array, sizes: Array, pull: float) -> tuple[float | None, bool]:
        """g at x if known, and whether x is in g's domain. Also measures `slope`."""
        if self.g is None:
            return 0.0, True
        value = self.g._value(x)
        instant = min(1e-12 * sizes.min() ** 2 / max(pull, 1.0), self.max_step)
        if value is None:
            near, value = self.g._evaluate(x, instant)
            if not largest(np.abs(near - x) / sizes) <= 1e-9:
                return None, False
        if value is not None and math.isfinite(value):
            away = x + np.copysign(sizes, x)
            far = self.g._value(away)
            if far is None or not math.isfinite(far):
                far = self.g._evaluate(away, instant)[1]
            if far is not None and math.isfinite(far):
                self.slope = abs(far - value) / x.size
        return value, value is None or math.isfinite(value)

    def even(self, sizes: Array) -> Array:
        """One size for all the variables that g couples, since they share a unit."""
        if self.g is None or self.g._separable:
            return sizes
        return self.g._even_steps(sizes) * np.ones(sizes.size)

    def prox_step(self, wanted: Array) -> StepSize:
        return self.operator._even_steps(np.minimum(wanted, self.max_step))

    @property
    def jumps(self) -> bool:
        return not self.convex and self.operator._jumps

    def with_box_rows(self, jacobian: Matrix) -> Matrix:
        k, (m, n) = self.box_rows.size, jacobian.shape
        if not k:
            return jacobian
        picks = sparse.csr_array((np.ones(k), self.box_rows, np.arange(k + 1)), shape=(k, n))
        if isinstance(jacobian, np.ndarray) and k <= max(200, m):
            return np.concatenate((jacobian, picks.toarray()))
        return sparse.csr_array(sparse.vstack([sparse.csr_array(jacobian), picks], "csr"))

    def step_to(
        self, x: Array, z: Array, w: Array, value: float | None, gamma: StepSize, y: Array
    ) -> Step | None:
        """The step to w, the prox of z, with g there if known. `y` ends with the box's rows."""
        m, normal, y_box = y.size - self.box_rows.size, (z - w) / gamma, None
        if self.g is None:
            value = 0.0
        elif self.has_kinks:
            value = self.g._value(w)
        elif value is None:
            w, value = self.operator._evaluate(z, gamma)
        if self.box_rows.size:
            y_box = np.zeros_like(x)
            y_box[self.box_rows] = y[m:]
            inside = np.where(y_box > 0, self.ub, np.where(y_box < 0, self.lb, w))
            inside = np.minimum(np.maximum(inside, self.lb), self.ub)
            extent = min(largest(np.abs(z)), FARTHEST * largest(np.abs(w) + np.abs(x)))
            allowed = 1e-7 * largest(np.abs(w - x)) + 100 * self.operator._noise * extent
            if not largest(np.abs(inside - w)) <= allowed:
                return None
            w = inside
        return Step(w, w - x, y[:m], normal, y_box, value, gamma)

    def held(self, step: Step) -> Array:
        """The entries that g or the box held still at the end of `step`."""
        pressed = step.normal != 0
        if self.g is None:
            return pressed
        if step.y_box is not None:
            pressed |= step.y_box != 0
        center = self.kinks.center if self.has_kinks else 0.0
        return pressed & ((step.w == center) | (step.w == self.lb) | (step.w == self.ub))

    def curvature_along(self, step: Step) -> float:
        """How much a curved set bends along the part of `step` that stays on its face."""
        if self.g is None or self.g._separable or self.g._convex:
            return 0.0
        tangent = self.operator._linearize(step.w + step.gamma * step.normal, step.gamma)[1].apply
        along = tangent(step.d)
        image = tangent(along)
        bend = image.dot((along - image) / step.gamma) / image.dot(image)
        return float(bend) if bend > 0 else 0.0

    def change(self, before: float | None, step: Step) -> float:
        """g(w) - g(x), or an upper estimate where values are missing or contradict the prox."""
        if self.g is None:
            return 0.0
        above = float(step.normal.dot(step.d))
        if before is None or step.g is None or not math.isfinite(before):
            return above
        slack = 0.0 if self.g._convex else step.d.dot(step.d / step.gamma) / 2
        return step.g - before if step.g - before <= above + slack else above
