"""The first matrix of L-BFGS: a diagonal that is fitted to the pairs."""

from __future__ import annotations

from math import exp, inf, log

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
        ones = np.ones(prior.size)
        self._shapes = [(ones, ones)]  # each with its reciprocal; the last one is the fit
        if prior.max() > (_CHANCE_SPREAD if guessed else 1.0) * prior.min():
            self._shapes.insert(0, (prior, 1 / prior))
        self._shapes.append((self._shapes[0][0].copy(), self._shapes[0][1].copy()))
        self._misfits = [0.0] * len(self._shapes)  # sums of logarithms
        self._evidence = _STRONG_EVIDENCE if prior.size <= memory else _EVIDENCE
        # If every pair had no more than this misfit, no fit could gather that evidence.
        self._tolerated = exp((1 - _FORGETTING) * self._evidence)
        self._step_squares, self._change_squares = np.zeros((2, prior.size))
        self._best, self._lead, self._seen = 0, 0.0, 0

    @property
    def shape(self) -> Array:
        return self._shapes[self._best][0]

    def update(
        self, step: Array, change: Array, curvature: float, where: Array | slice = slice(None)
    ) -> Array | None:
        """The new estimate, or None if it would overflow.

        The pair has only the entries `where`, and `curvature` is step @ change.
        """
        steps, changes = step * step, change * change
        of_step, of_change = _norms(self._shapes[self._best], steps, changes, where)
        self._seen += 1
        is_due = self._lead > 0 or self._seen <= _FIRST_FEW or not self._seen % _SAMPLING
        if is_due and (of_step / curvature) * (of_change / curvature) > self._tolerated:
            self._learn(steps, changes, curvature, where)
            of_step, of_change = _norms(self._shapes[self._best], steps, changes, where)
        short, long = curvature / of_change if of_change else inf, of_step / curvature
        size = short ** (1 - _BOLDNESS) * long**_BOLDNESS
        return self.shape * size if 0 < size < inf else None

    def _learn(self, steps: Array, changes: Array, curvature: float, where: Array | slice) -> None:
        norms = [_norms(shape, steps, changes, where) for shape in self._shapes]
        if not all(0 < of_step * of_change < inf for of_step, of_change in norms):
            return
        self._misfits = [
            _FORGETTING * misfit + log(of_step * of_change)
            for misfit, (of_step, of_change) in zip(self._misfits, norms, strict=True)
        ]
        least = min(self._misfits[:-1])
        self._lead = least - self._misfits[-1]
        self._best = -1 if self._lead > self._evidence else self._misfits.index(least)
        self._refit(steps * (1 / curvature), changes * (1 / curvature), where)

    def _refit(self, steps: Array, changes: Array, where: Array | slice) -> None:
        steps += _FORGETTING * self._step_squares[where]
        changes += _FORGETTING * self._change_squares[where]
        self._step_squares[where], self._change_squares[where] = steps, changes
        (fit, reciprocal), inertia = self._shapes[-1], _INERTIA / steps.size
        of_steps, of_changes = _norms(self._shapes[-1], steps, changes, where)
        size = float(np.sqrt(of_steps) / np.sqrt(of_changes))  # the last fit's best multiple
        if not 0 < size < inf:
            return
        steps += (inertia * size) * fit[where]
        changes += (inertia / size) * reciprocal[where]
        new = np.sqrt(steps / changes)
        if new.size < fit.size:  # the other entries keep their size relative to these
            fit *= size
            reciprocal *= 1 / size
        fit[where], reciprocal[where] = new, 1 / new


def _norms(
    shape: tuple[Array, Array], steps: Array, changes: Array, where: Array | slice
) -> tuple[float, float]:
    """s @ (s / h) and y @ (h * y), from the squares of a pair."""
    return float(steps.dot(shape[1][where])), float(changes.dot(shape[0][where]))
