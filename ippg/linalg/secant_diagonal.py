"""The first matrix of L-BFGS: a diagonal that is fitted to the pairs."""

from __future__ import annotations

from math import inf, log, sqrt

import numpy as np

from ippg.arrays import Array

#: Each pair counts this much less than the next, so the fit follows a Hessian that changes.
_FORGETTING = 0.85
#: The fit replaces the prior once it has predicted new pairs better by this factor.
_EVIDENCE = log(2.0)
#: Every entry is taken to have seen this share of an average pair that agrees with the last fit.
_INERTIA = 1e-6
#: While the fit trails, only the first few pairs and then one in a few go into it, to save time.
_FIRST_FEW, _SAMPLING = 8, 4
#: The size lies this far, in logarithms, from the short step of Barzilai and Borwein to the long
#: one. BFGS mends steps that are too long more quickly than steps that are too short.
_BOLDNESS = 0.25


class SecantDiagonal:
    """Estimates the inverse Hessian by a diagonal.

    The diagonal h that minimises the sum of s @ (s / h) + y @ (h * y) over the pairs is
    sqrt(sum(s**2) / sum(y**2)), whatever the variables' units. Where they share one unit it is
    only a noisy copy of the prior's shape, so it is used while it predicts new pairs better.
    """

    def __init__(self, prior: Array) -> None:
        self._prior = self._fit = self._shape = (prior, 1 / prior)
        self._step_squares, self._change_squares = np.zeros((2, prior.size))
        self._lead, self._seen = 0.0, 0

    def update(self, step: Array, change: Array, curvature: float) -> Array | None:
        """The new estimate, or None if it would overflow. `curvature` is step @ change."""
        steps, changes = step * step, change * change
        self._seen += 1
        if self._lead > 0 or self._seen <= _FIRST_FEW or not self._seen % _SAMPLING:
            self._refit(steps, changes, curvature)
        shape, reciprocal = self._shape
        short, long = curvature / changes.dot(shape), steps.dot(reciprocal) / curvature
        size = float(short) ** (1 - _BOLDNESS) * float(long) ** _BOLDNESS
        return shape * size if 0 < size < inf else None

    def _refit(self, steps: Array, changes: Array, curvature: float) -> None:
        (fit, reciprocal), (prior, prior_reciprocal) = self._fit, self._prior
        of_step, of_change = float(steps.dot(reciprocal)), float(changes.dot(fit))
        misfit, prior_misfit = of_step * of_change, steps.dot(prior_reciprocal) * changes.dot(prior)
        if not (0 < misfit < inf and 0 < prior_misfit < inf):
            return
        self._lead = _FORGETTING * self._lead + log(prior_misfit) - log(misfit)
        self._step_squares = _FORGETTING * self._step_squares + steps * (1 / curvature)
        self._change_squares = _FORGETTING * self._change_squares + changes * (1 / curvature)
        inertia, size = _INERTIA / steps.size, sqrt(of_step) / sqrt(of_change)
        above = self._step_squares + (inertia * size) * fit
        below = self._change_squares + (inertia / size) * reciprocal
        fit = np.sqrt(above / below)
        self._fit = fit, 1 / fit
        self._shape = self._fit if self._lead > _EVIDENCE else self._prior
