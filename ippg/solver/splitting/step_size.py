"""The step of the splitting. It is in the units of x over those of a subgradient."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, length_of
from ippg.solver.splitting.douglas_rachford import Split, build_map
from ippg.solver.splitting.limits import Limits
from ippg.solver.splitting.model import Model
from ippg.solver.splitting.term import natural_step

#: The step stays within these multiples of |x| / |multipliers|. Near a degenerate solution the
#: balance below would otherwise drift until one of the two residuals no longer falls.
_SHORTEST, _LONGEST = 1e-2, 10.0
#: A change restarts the acceleration, so it must be by at least this factor.
_WORTHWHILE = 1.7
#: The iterates circle if they end this near their start, for the length of their way, and the
#: residual stays above this share of what it was.
_CIRCLING, _NO_GAIN = 0.2, 0.7


class Window(NamedTuple):
    """The step, and the iterations since it was last reviewed."""

    step: float
    ceiling: float
    first: Split
    least_before: float = np.inf  # the least residual of the window before, at the same step
    least: float = np.inf
    travelled: float = 0.0  # the sum of the residuals' lengths

    def including(self, length: float) -> Window:
        return self._replace(least=min(self.least, length), travelled=self.travelled + length)


def first_step(limits: Limits, model: Model, split: Split, scales: Array) -> float:
    """The length of a point near the constraints, over the slopes of f and g there."""
    zeros = np.zeros(scales.size)
    unforced = split._replace(subgradient=zeros, y=np.zeros(split.y.size))
    move = build_map(limits, model, 1.0).residual(unforced, model._replace(gradient=zeros))
    return natural_step(limits.term, split.x + move[: scales.size], model.gradient, scales)


def next_window(window: Window, split: Split, slope: float, convex: bool) -> Window:
    """`slope` is a typical length of the multipliers."""
    ceiling = window.step / 2 if not convex and _circles(window, split) else window.ceiling
    step = min(_balanced(window, split, slope), ceiling)
    return Window(step, ceiling, split, window.least if step == window.step else np.inf)


def _balanced(window: Window, split: Split, slope: float) -> float:
    """Go halfway, in logarithms, to the step that balances the primal and the dual move."""
    step = window.step
    primal = length_of(split.x - window.first.x)
    dual = length_of(split.subgradient - window.first.subgradient)
    size = length_of(split.x)
    if not (dual > 0 and slope > 0):
        return step
    if not size > 0:  # the threshold of a norm hides everything
        return step / _LONGEST
    balanced = np.clip(primal / dual, _SHORTEST * size / slope, _LONGEST * size / slope)
    factor = float(np.clip(np.sqrt(balanced / step), 1 / _LONGEST, _LONGEST))
    return step if 1 / _WORTHWHILE < factor < _WORTHWHILE else factor * step


def _circles(window: Window, split: Split) -> bool:
    """On a set that is not convex, a step that is too long keeps the iterates from settling."""
    first = window.first
    moved = length_of(split.x - first.x + window.step * (split.subgradient - first.subgradient))
    return moved < _CIRCLING * window.travelled and window.least > _NO_GAIN * window.least_before
