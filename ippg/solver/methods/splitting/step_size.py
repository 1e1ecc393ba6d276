"""The step of the splitting. It is in the units of x over those of a subgradient."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, length_of
from ippg.solver.methods.splitting.douglas_rachford import Split, build_map
from ippg.solver.methods.splitting.limits import Limits
from ippg.solver.methods.splitting.model import Model
from ippg.solver.methods.splitting.residuals import measure, needs_no_multipliers
from ippg.solver.methods.splitting.term import natural_step

#: The step stays within these multiples of |x| / |multipliers|. Near a degenerate solution the
#: balance below would otherwise drift until one of the two residuals no longer falls.
_SHORTEST, _LONGEST = 1e-2, 10.0
#: A change restarts the acceleration, so it must be by at least this factor.
_WORTHWHILE = 1.7
#: Multipliers under this share of the curvature times x do not lengthen the step any further.
_FAINT = 0.01
#: The residual is level if it keeps this share over a window.
_NO_GAIN = 0.7
#: If one of the primal and the dual residual then exceeds the other by the first factor, the step
#: changes by the second.
_LOPSIDED, _JOLT = 10.0, 4.0
#: The iterates circle if they end this near their start, for the length of their way.
_CIRCLING = 0.2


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


def next_window(window: Window, limits: Limits, model: Model, split: Split) -> Window:
    residuals, ceiling = measure(limits, model, split), window.ceiling
    is_level = window.least > _NO_GAIN * window.least_before
    if is_level and not limits.term._convex and _circles(window, split):
        ceiling = window.step / 2
    elif needs_no_multipliers(limits, model):
        ceiling = window.step

    if is_level and residuals.violation > _LOPSIDED * residuals.dual > 0:
        step = window.step / _JOLT
    elif is_level and residuals.dual > _LOPSIDED * residuals.violation:
        step = window.step * _JOLT
    else:
        slope = residuals.multiplier + _FAINT * length_of(model.curvature * split.x)
        step = _balanced(window, split, slope)
    step = min(step, ceiling)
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
    return moved < _CIRCLING * window.travelled
