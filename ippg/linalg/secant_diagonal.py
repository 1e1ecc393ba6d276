"""The first matrix of L-BFGS: a diagonal that is fitted to the pairs."""

from __future__ import annotations

from math import exp, inf, log, sqrt

import numpy as np

from ippg.arrays import Array

#: Each pair counts this much less than the next, so the fit follows a Hessian that changes.
_FORGETTING = 0.85
#: The fit is used once it has predicted new pairs better than any fixed shape, by this factor.
_EVIDENCE = log(2.0)
#: It needs more where the pairs can span all variables and so learn mild scales themselves. A
#: multiple of the identity keeps x in the span of the gradients, which some callers rely on.
_STRONG_EVIDENCE = log(1e3)
#: A guessed prior whose entries lie within this ratio suggests one unit for all, and is not used.
_CHANCE_SPREAD = 1e6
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
    only a noisy identity. So three shapes compete to predict each new pair: the identity, the
    prior and that fit.
    """

    def __init__(self, prior: Array, memory: int, guessed: bool) -> None:
        ones = np.ones(prior.size)
        self._shapes = [(ones, ones)]  # each with its reciprocal; the last one is the fit
        if prior.max() > (_CHANCE_SPREAD if guessed else 1.0) * prior.min():
            self._shapes.insert(0, (prior, 1 / prior))
        self._shapes.append(self._shapes[0])
        self._misfits = [0.0] * len(self._shapes)  # sums of logarithms
        self._evidence = _STRONG_EVIDENCE if prior.size <= memory else _EVIDENCE
        # If every pair had no more than this misfit, no fit could gather that evidence.
        self._tolerated = exp((1 - _FORGETTING) * self._evidence)
        self._step_squares, self._change_squares = np.zeros((2, prior.size))
        self._best, self._lead, self._seen = 0, 0.0, 0

    @property
    def shape(self) -> Array:
        return self._shapes[self._best][0]

    def update(self, step: Array, change: Array, curvature: float) -> Array | None:
        """The new estimate, or None if it would overflow. `curvature` is step @ change."""
        steps, changes = step * step, change * change
        short, long = self._sizes(steps, changes, curvature)
        self._seen += 1
        is_due = self._lead > 0 or self._seen <= _FIRST_FEW or not self._seen % _SAMPLING
        if is_due and long > self._tolerated * short:
            self._learn(steps, changes, curvature)
            short, long = self._sizes(steps, changes, curvature)
        size = short ** (1 - _BOLDNESS) * long**_BOLDNESS
        return self.shape * size if 0 < size < inf else None

    def _sizes(self, steps: Array, changes: Array, curvature: float) -> tuple[float, float]:
        """The two steps of Barzilai and Borwein, which agree if the shape explains the pair."""
        shape, reciprocal = self._shapes[self._best]
        return float(curvature / changes.dot(shape)), float(steps.dot(reciprocal)) / curvature

    def _learn(self, steps: Array, changes: Array, curvature: float) -> None:
        norms = [(float(steps.dot(one)), float(changes.dot(other))) for other, one in self._shapes]
        if not all(0 < of_step * of_change < inf for of_step, of_change in norms):
            return
        self._misfits = [
            _FORGETTING * misfit + log(of_step * of_change)
            for misfit, (of_step, of_change) in zip(self._misfits, norms, strict=True)
        ]
        least = min(self._misfits[:-1])
        self._lead = least - self._misfits[-1]
        self._best = -1 if self._lead > self._evidence else self._misfits.index(least)
        self._refit(steps, changes, curvature, sqrt(norms[-1][0]) / sqrt(norms[-1][1]))

    def _refit(self, steps: Array, changes: Array, curvature: float, size: float) -> None:
        """The last fit, times `size`, suits the new pair best."""
        self._step_squares = _FORGETTING * self._step_squares + steps * (1 / curvature)
        self._change_squares = _FORGETTING * self._change_squares + changes * (1 / curvature)
        (fit, reciprocal), inertia = self._shapes[-1], _INERTIA / steps.size
        above = self._step_squares + (inertia * size) * fit
        below = self._change_squares + (inertia / size) * reciprocal
        fit = np.sqrt(above / below)
        self._shapes[-1] = fit, 1 / fit
