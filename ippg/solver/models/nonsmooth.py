"""g and the box, as the model sees them."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from ippg.arrays import EPS, Array, Matrix
from ippg.arrays import Step as StepSize
from ippg.prox import Box
from ippg.prox._base import Operator
from ippg.prox._kinks import Kinks, kinks_of
from ippg.solver.models.model import Step


class Nonsmooth:
    """The box is part of the prox where that is exact, and extra rows of the model elsewhere."""

    def __init__(self, term: Operator | None, lb: Array, ub: Array, max_step: float | None) -> None:
        self.term, self.lb, self.ub = term, lb, ub
        self.box_rows = np.zeros(0, int)
        self._operator = term
        self.jumps, self.max_step = False, max_step or np.inf
        if term is None:
            return
        bounded = np.isfinite(lb) | np.isfinite(ub)
        if bounded.any():
            joint = term._within(lb, ub)
            if joint is None:
                self.box_rows = bounded.nonzero()[0]
            else:
                self._operator = joint
        self.jumps = term._continuous_below == 0
        longest = min(getattr(term, "max_step", np.inf), term._continuous_below or np.inf)
        self.max_step = min(self.max_step, longest) / 2

    @property
    def operator(self) -> Operator:
        if self._operator is None:
            self._operator = Box(self.lb, self.ub)
        return self._operator

    @cached_property
    def kinks(self) -> Kinks | None:
        kinks = kinks_of(self.term, self.lb.size)
        if kinks is None or self.box_rows.size:
            return None
        return kinks._replace(lb=np.maximum(kinks.lb, self.lb), ub=np.minimum(kinks.ub, self.ub))

    @property
    def noise(self) -> float:
        """The relative error of the prox."""
        return 4 * EPS

    @property
    def separable(self) -> bool:
        return self.term is None or (self.operator._separable and not self.box_rows.size)

    def prox_step(self, wanted: Array) -> StepSize:
        return self.operator._even_steps(np.minimum(wanted, self.max_step))

    def with_box_rows(self, jacobian: Matrix) -> Matrix:
        k, (m, n) = self.box_rows.size, jacobian.shape
        if not k:
            return jacobian
        picks = sparse.csr_array((np.ones(k), self.box_rows, np.arange(k + 1)), shape=(k, n))
        if isinstance(jacobian, np.ndarray) and k <= max(200, m):
            return np.concatenate((jacobian, picks.toarray()))
        return sparse.csr_array(sparse.vstack([sparse.csr_array(jacobian), picks], "csr"))

    def step_from(self, x: Array, z: Array, gamma: StepSize, y: Array, m: int) -> Step | None:
        """The step to the prox of z. `y` holds the multipliers of m rows, then of the box's."""
        w, value = self.operator._evaluate(z, gamma)
        normal, y_box = (z - w) / gamma, None
        if self.box_rows.size:
            y_box = np.zeros_like(x)
            y_box[self.box_rows] = y[m:]
            inside = np.where(y_box > 0, self.ub, np.where(y_box < 0, self.lb, w))
            inside = np.minimum(np.maximum(inside, self.lb), self.ub)
            if not np.abs(inside - w).max() <= 1e-7 * np.abs(w - x).max() + 1e3 * EPS * np.abs(z).max():
                return None
            w = inside
        return Step(w, w - x, y[:m], normal, y_box, value, gamma)

    def held(self, step: Step) -> Array:
        """The entries that g or the box held still at the end of `step`."""
        if self.term is None:
            return step.normal != 0
        held = (step.w == 0) | (step.w == self.lb) | (step.w == self.ub)
        return held & ((step.normal != 0) | (False if step.y_box is None else step.y_box != 0))

    def curvature_along(self, step: Step) -> float:
        """How much g bends along the part of `step` that stays on its smooth face."""
        if self.term is None or self.term._separable or self.jumps and False:
            return 0.0
        gamma = step.gamma
        tangent = self.operator._linearize(step.w + gamma * step.normal, gamma)[1].apply
        along = tangent(step.d)
        image = tangent(along)
        bend = image @ ((along - image) / gamma) / (image @ image)
        return float(bend) if bend > 0 else 0.0

    def look_at_start(self, x: Array, sizes: Array, pull: float) -> tuple[float | None, bool]:
        """g at the start, if known, and whether the start is in g's domain."""
        self.slope = 0.0
        if self.term is None:
            return 0.0, True
        value = self.term._value(x)
        instant = min(1e-12 * float(sizes.min()) ** 2 / (pull or 1.0), self.max_step)
        if value is None:
            near, value = self.term._evaluate(x, instant)
            if not np.abs((near - x) / sizes).max() <= 1e-9:
                return None, False
        if value is not None and np.isfinite(value):
            far = self.term._evaluate(x + np.copysign(sizes, x), instant)[1]
            if far is not None and np.isfinite(far):
                self.slope = abs(far - value) / x.size
        return value, value is None or bool(np.isfinite(value))

    def change(self, g: float | None, last: Step, step: Step) -> float:
        """g(w) - g(x), or an upper estimate where values are missing or contradict the prox."""
        if self.term is None:
            return 0.0
        above = float(step.normal @ step.d)
        if g is None or step.g is None or not np.isfinite(g):
            return above
        if self.term._convex:
            return min(step.g - g, above)
        slack = float(step.d @ (step.d / step.gamma)) / 2
        return step.g - g if step.g - g <= above + slack else above
