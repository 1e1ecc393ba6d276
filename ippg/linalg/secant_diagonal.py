"""A diagonal matrix fitted to the pairs of a quasi-Newton method."""

from __future__ import annotations

from math import log

import numpy as np

from ippg.arrays import Array

#: Each pair counts this much less than the next, so the fit follows a Hessian that changes.
_FORGETTING = 0.8
#: The fit replaces the prior once it has predicted new pairs better by this factor.
_EVIDENCE = log(2.0)
#: Every entry is taken to have seen this share of an average pair that agrees with the last fit.
_INERTIA = 1e-3


class SecantDiagonal:
    """An estimate of the inverse Hessian's diagonal, up to a factor.

    The diagonal h that minimises the sum of s @ (s / h) + y @ (h * y) over the pairs is
    sqrt(sum(s**2) / sum(y**2)), whatever the variables' units. Where they share one unit it is
    only a noisy copy of the prior, so it is used while it predicts new pairs better.
    """

    def __init__(self, prior: Array) -> None:
        self.prior = self.fitted = self.inverse = prior
        self._squares = np.zeros((2, prior.size))
        self._lead = 0.0

    def update(self, pair: Array) -> float:
        """Learn from a pair (s, y) with s @ y = 1. Returns y @ (inverse * y)."""
        squares = pair * pair
        steps, changes = squares
        by_fit = steps.dot(1 / self.fitted)
        misfit = by_fit * changes.dot(self.fitted)
        prior_misfit = steps.dot(1 / self.prior) * changes.dot(self.prior)
        if not (0 < misfit < np.inf and 0 < prior_misfit < np.inf):
            return changes.dot(self.inverse)
        self._lead = _FORGETTING * self._lead + log(prior_misfit / misfit)
        sums = self._squares
        sums *= _FORGETTING
        sums += squares
        last = self.fitted * (by_fit / misfit**0.5)
        inertia = _INERTIA / last.size
        self.fitted = np.sqrt((sums[0] + inertia * last) / (sums[1] + inertia / last))
        self.inverse = self.fitted if self._lead > _EVIDENCE else self.prior
        return changes.dot(self.inverse)
