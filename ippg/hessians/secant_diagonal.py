"""The first matrix of L-BFGS: a diagonal that is fitted to the pairs."""

from __future__ import annotations

from math import exp, inf, log, sqrt

import numpy as np

from ippg.arrays import Array, largest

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
_INERTIA = 1e-10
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
        uneven = largest(prior) > (_CHANCE_SPREAD if guessed else 1.0) * -largest(-prior)
        self._prior, self._n = prior if uneven else None, prior.size
        #: The shapes, and their reciprocals. The last is the fit, and the identity comes before it.
        self._shapes = np.ones((2, 3 if uneven else 2, prior.size))
        if uneven:
            self._shapes[0, ::2], self._shapes[1, ::2] = prior, 1 / prior
        self._misfits = [0.0] * len(self._shapes[0])  # sums of logarithms
        self._evidence = _STRONG_EVIDENCE if prior.size <= memory else _EVIDENCE
        # If every pair had no more than this misfit, no fit could gather that evidence.
        self._tolerated = exp((1 - _FORGETTING) * self._evidence)
        self._sums = np.zeros((2, prior.size))  # of the squares of the steps, and of the changes
        self._lead, self._seen = 0.0, 0
        self._choose(0)

    def update(self, step: Array, change: Array, curvature: float) -> Array | None:
        """The new estimate, or None if it would overflow. `curvature` is step @ change."""
        of_step, of_change = self._norms(step, change)
        self._seen += 1
        is_due = self._lead > 0 or self._seen <= _FIRST_FEW or not self._seen % _SAMPLING
        if is_due and (of_step / curvature) * (of_change / curvature) > self._tolerated:
            self._learn(step, change, curvature)
            of_step, of_change = self._norms(step, change)
        short, long = curvature / of_change if of_change else inf, of_step / curvature
        size = short ** (1 - _BOLDNESS) * long**_BOLDNESS
        return self.shape * size if 0 < size < inf else None

    def guess(self, known: Array, others: Array | slice) -> Array:
        """For variables that are not covered: entries in scale with the `known` covered ones."""
        if self._prior is None:
            count = self._n if isinstance(others, slice) else others.size
            return np.full(count, _geometric_mean(known))
        return _geometric_mean(known / self._shapes[0, 0]) * self._prior[others]

    def cover(self, kept: Array | None, admitted: Array) -> None:
        """Keep the entries at the places `kept`, or all, and append the variables `admitted`."""
        added = np.ones((*self._shapes.shape[:2], admitted.size))
        added[0, -1] = self.guess(self._shapes[0, -1], admitted)
        if self._prior is not None:
            added[0, 0] = self._prior[admitted]
        added[1] /= added[0]
        shapes, sums = self._shapes, self._sums
        if kept is not None:
            shapes, sums = shapes.take(kept, 2), sums.take(kept, 1)
        self._shapes = np.concatenate((shapes, added), axis=2)
        self._sums = np.concatenate((sums, np.zeros((2, admitted.size))), axis=1)
        self._choose(self._best)

    def _choose(self, best: int) -> None:
        self._best, self._is_identity = best, best == len(self._misfits) - 2
        self.shape, self._reciprocal = self._shapes[0, best], self._shapes[1, best]

    def _norms(self, step: Array, change: Array) -> tuple[float, float]:
        """s @ (s / h) and y @ (h * y), for the best shape h."""
        if self._is_identity:
            return float(step.dot(step)), float(change.dot(change))
        return float(step.dot(step * self._reciprocal)), float(change.dot(change * self.shape))

    def _learn(self, step: Array, change: Array, curvature: float) -> None:
        squares = np.array((step, change))
        squares *= squares
        squares *= 1 / curvature
        shapes = self._shapes
        of_steps, of_changes = shapes[1].dot(squares[0]), shapes[0].dot(squares[1])
        misfits = (of_steps * of_changes).tolist()
        if not (min(misfits) > 0 and sum(misfits) < inf):
            return
        self._misfits = [
            _FORGETTING * old + log(new) for old, new in zip(self._misfits, misfits, strict=True)
        ]
        least = min(self._misfits[:-1])
        self._lead = least - self._misfits[-1]
        best = len(misfits) - 1 if self._lead > self._evidence else self._misfits.index(least)
        if best != self._best:
            self._choose(best)
        self._sums *= _FORGETTING
        self._sums += squares
        self._refit()

    def _refit(self) -> None:
        fit, reciprocal = self._shapes[0, -1], self._shapes[1, -1]
        steps, changes = self._sums[0], self._sums[1]
        size = sqrt(steps.dot(reciprocal)) / np.sqrt(changes.dot(fit))  # the best multiple of it
        if 0 < size < inf:
            inertia = _INERTIA / fit.size
            ratio = (steps + (inertia * size) * fit) / (changes + (inertia / size) * reciprocal)
            np.reciprocal(np.sqrt(ratio, fit), reciprocal)


def _geometric_mean(values: Array) -> float:
    return exp(np.add.reduce(np.log(values)) / values.size) if values.size else 1.0
