"""A diagonal matrix fitted to the pairs of a quasi-Newton method."""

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
#: While the prior is clearly better, only one pair in this many is fitted, to save time.
_SAMPLING = 4


class SecantDiagonal:
    """An estimate of the inverse Hessian's diagonal, up to a factor.

    The diagonal h that minimises the sum of s @ (s / h) + y @ (h * y) over the pairs is
    sqrt(sum(s**2) / sum(y**2)), whatever the variables' units. Where they share one unit it is
    only a noisy copy of the prior, so it is used while it predicts new pairs better.
    """

    def __init__(self, prior: Array) -> None:
        self.inverse = self._prior = prior
        self._weights = np.array([prior, 1 / prior] * 2)  # the fit's, then the prior's
        self._sums = np.zeros((2, prior.size))
        self._lead, self._seen = 0.0, 0

    def update(self, step: Array, change: Array, curvature: float) -> None:
        """`curvature` is step @ change. The array `inverse` may change in place."""
        self._seen += 1
        if self._lead < -_EVIDENCE and self._seen % _SAMPLING:
            return
        squares, weights = np.array((step, change)), self._weights
        squares *= squares
        (_, y_fit), (s_fit, _), (_, y_prior), (s_prior, _) = weights.dot(squares.T).tolist()
        misfit, prior_misfit = s_fit * y_fit, s_prior * y_prior
        if not (0 < misfit < inf and 0 < prior_misfit < inf):
            return
        self._lead = _FORGETTING * self._lead + log(prior_misfit) - log(misfit)

        self._sums *= _FORGETTING
        squares *= 1 / curvature
        self._sums += squares
        inertia, size = _INERTIA / step.size, sqrt(s_fit) / sqrt(y_fit)
        fit, reciprocal = weights[0], weights[1]
        fit *= inertia * size
        fit += self._sums[0]
        reciprocal *= inertia / size
        reciprocal += self._sums[1]
        np.sqrt(fit / reciprocal, fit)
        np.reciprocal(fit, reciprocal)
        self.inverse = fit if self._lead > _EVIDENCE else self._prior
