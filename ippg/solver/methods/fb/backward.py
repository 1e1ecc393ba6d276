"""The backward step: the prox of g and the bounds together."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array
from ippg.problem.normals import split_normal
from ippg.problem.problem import Problem

_MOST_SWEEPS = 1000
# An iterative prox is only good to about this, so a smaller gap that stops closing is accepted.
_INEXACT = 1e-7
_INEXACT_SWEEPS = 10


def scatter(x: Array, length: float) -> Array:
    """A move of this relative length per entry, in a fixed direction that has no symmetry."""
    return length * np.maximum(np.abs(x), 1.0) * np.random.default_rng(0).uniform(-1, 1, x.size)


class Landing(NamedTuple):
    x: Array
    g: float | None
    y_bounds: Array | None = None  # known only where the bounds were handled apart from g


class Backward:
    """One exact prox where the bounds fold into g, and an iteration over both elsewhere."""

    def __init__(self, problem: Problem) -> None:
        self.term, self.lb, self.ub = problem.term, problem.lb, problem.ub
        self.bounded = bool(np.isfinite(self.lb).any() or np.isfinite(self.ub).any())
        self.folded = self.term
        if self.term is not None and self.bounded:
            self.folded = self.term.within(self.lb, self.ub)

    def __call__(self, v: Array, step: float, y_bounds: Array | None = None) -> Landing | None:
        """The prox at v, or None if the iteration, which starts from y_bounds, did not settle."""
        if self.folded is not None:
            return Landing(*self.folded.evaluate(v, step))
        if self.term is None:
            return Landing(self.clip(v) if self.bounded else v, 0.0)
        return self._dykstra(v, step, np.zeros_like(v) if y_bounds is None else step * y_bounds)

    def clip(self, v: Array) -> Array:
        return np.minimum(np.maximum(v, self.lb), self.ub)

    def into_domain(self, v: Array) -> Landing | None:
        """A point near v, within the bounds, at which g is finite; None if none was found."""
        landing = self(v, EPS)  # so short a step projects on the domain
        if landing is not None:
            return Landing(landing.x, landing.g)
        # Far from a nonconvex set the iteration can cycle, where plain projections in turn do not.
        # They would keep a symmetry of v, such as its zeros, so that is broken first.
        assert self.term is not None
        v = self.clip(v + np.abs(scatter(v, 1e-3)) * np.where(v < self.ub, 1, -1))
        for _ in range(_MOST_SWEEPS):
            x, g = self.term.evaluate(v, EPS)
            v = self.clip(x)
            if np.abs(x - v).max() <= 4 * EPS * np.abs(x).max():
                return Landing(v, g)
        return None

    def split(self, landing: Landing, normal: Array) -> tuple[Array, Array]:
        """A subgradient of g and multipliers of the bounds that add up to `normal`."""
        if landing.y_bounds is not None:
            return normal - landing.y_bounds, landing.y_bounds
        return split_normal(self.term, self.lb, self.ub, landing.x, normal)

    def _dykstra(self, v: Array, step: float, push: Array) -> Landing | None:
        """Find the push from the bounds for which g's own prox of v - push lands within them.

        This is Dykstra's method, read as proximal gradient ascent on the push, with momentum
        to cross the flat stretches of a thresholding prox. The result is an output of g's
        prox up to rounding, so its zeros are exact.
        """
        assert self.term is not None
        size, least_gap, idle = np.abs(v).max(), np.inf, 0
        previous, run = push, 0
        for _ in range(_MOST_SWEEPS):
            x, g = self.term.evaluate(v - push, step)
            pushed = x + push
            inside = self.clip(pushed)
            update = pushed - inside
            gap = np.abs(x - inside).max()
            least_gap, idle = (gap, 0) if gap < 0.9 * least_gap else (least_gap, idle + 1)
            accuracy = _INEXACT if idle >= _INEXACT_SWEEPS else 4 * EPS
            if gap <= accuracy * max(size, np.abs(x).max()):
                return Landing(inside, g, update / step)
            if not gap < np.inf:
                break
            # The momentum starts afresh whenever it points against the ascent.
            run = run + 1 if (x - inside) @ (update - previous) > 0 else 1
            push, previous = update + (run - 1) / (run + 2) * (update - previous), update
        return None
