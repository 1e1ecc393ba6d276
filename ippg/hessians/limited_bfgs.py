"""L-BFGS in the compact form of Byrd, Nocedal and Schnabel."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from ippg.arrays import Array
from ippg.hessians.curvature import Correction

#: Powell's damping keeps this share of the model's curvature along a step. A pair whose change is
#: roughly parallel to its step, by the ratio of the two estimates of the curvature, is believed
#: down to the second share.
_DAMPING, _CONSISTENT_DAMPING, _CONSISTENT = 0.05, 5e-5, 1e4
#: In one update the first matrix falls to no less than this share; where f is concave, to this.
_FASTEST_FALL, _CONCAVE_FALL = 1e-3, 0.25
#: Two pairs stem from one quadratic if their cross products agree to this share.
_SYMMETRY = 0.1
#: Conjugation must leave this share of a pair's curvature, or the rest is mostly rounding.
_LEAST_LEFT = 1e-2


class LimitedBFGS:
    """gain * (theta * diag(metric) + a correction from the last pairs of step and change)."""

    def __init__(self, memory: int, metric: Array, theta: float) -> None:
        self.memory, self.metric, self.theta = memory, metric, theta
        self.inverse_metric = np.where(metric > 0, 1 / metric, 0.0)
        self.ring = np.zeros((2 * memory, metric.size))  # metric * s, y, metric * s, y, ...
        self.products = np.zeros((2 * memory, 2 * memory))
        self.count, self.gain = 0, 1.0
        self.correction: Correction | None = None

    def parts(self) -> tuple[Array, Correction | None]:
        correction, gain = self.correction, self.gain
        if correction is not None and gain != 1:
            factor, core, inverse = correction
            correction = Correction(factor, core / gain, inverse * gain)
        return gain * self.theta * self.metric, correction

    def rescale(self, factor: float) -> None:
        if self.count:
            self.gain *= factor

    def update(self, step: Array, change: Array) -> None:
        change, weighed = change / self.gain, self.metric * step
        predicted = self.theta * weighed
        if self.correction is not None:
            factor, _, inverse = self.correction
            predicted -= inverse.dot(factor.dot(step)).dot(factor)
        expected, found = step.dot(predicted), step.dot(change)
        if not 0 < expected < np.inf:
            return
        least = _DAMPING * expected
        if found > 0:
            # Entries that the prox holds still say nothing of the curvature among the others.
            seen = change * (step != 0)
            low, high = found / step.dot(weighed), seen.dot(seen * self.inverse_metric) / found
            if high < _CONSISTENT * low:
                least = _CONSISTENT_DAMPING * expected
                self.theta = max(np.sqrt(low * high), _FASTEST_FALL * self.theta)
            if not self.count and high < (1 + 1e-10) * low and np.array_equal(seen, change):
                self.theta = low  # the diagonal alone explains it
                return
        else:
            self.theta *= _CONCAVE_FALL
        if found < least:  # Powell's damping keeps the matrix definite
            share = (expected - least) / (expected - found)
            change = share * change + (1 - share) * predicted
        elif self.correction is not None:
            step, change = self._conjugated(self.correction.factor, step, change)
        self._store(step, change)

    def _store(self, step: Array, change: Array) -> None:
        at, root = 2 * (self.count % self.memory), np.sqrt(step.dot(change))
        self.count += 1
        size = 2 * min(self.count, self.memory)
        self.ring[at], self.ring[at + 1] = self.metric * step / root, change / root
        # Each s pairs with every s, and with the older y only.
        products = self.products[:size, :size]
        products[at] = products[:, at] = self.ring[:size].dot(step) / root
        products[at + 1] = products[:, at + 1] = 0
        self._invert()

    def _conjugated(self, factor: Array, step: Array, change: Array) -> tuple[Array, Array]:
        """The pair less its parts along older ones, where the function looks quadratic.

        An update along a conjugate step spoils nothing that was learnt before.
        """
        steps, changes = factor[::2], factor[1::2]
        one, other = steps.dot(change * self.inverse_metric), changes.dot(step)
        shares = other * (np.abs(one - other) <= _SYMMETRY * np.abs(other))
        if self.count >= self.memory:
            shares[self.count % self.memory] = 0  # this pair is about to be dropped
        s, y = step - shares.dot(steps) * self.inverse_metric, change - shares.dot(changes)
        return (s, y) if _LEAST_LEFT < s.dot(y) / step.dot(change) <= 1 else (step, change)

    def _invert(self) -> None:
        size = 2 * min(self.count, self.memory)
        core = self.products[:size, :size] / self.theta
        core.ravel()[size + 1 :: 2 * size + 2] = -1
        # Eliminate the block of -1, which leaves a definite matrix of half the order.
        lower, upper = core[::2, 1::2], core[::2].copy()
        upper[:, ::2] = 0.0
        upper.ravel()[:: size + 2] = 1.0
        _, solved, failed = lapack.dposv(core[::2, ::2] + lower.dot(lower.T), upper)
        inverse = upper.T.dot(solved)
        inverse.ravel()[size + 1 :: 2 * size + 2] -= 1
        self.correction = Correction(self.ring[:size], core, inverse)
        if failed:
            self.count, self.correction = 0, None

    def save(self) -> dict[str, Array]:
        numbers = np.array([self.count, self.theta, self.gain])
        return {"ring": self.ring.copy(), "products": self.products.copy(), "numbers": numbers}

    def restore(self, saved: dict[str, Array]) -> None:
        self.ring, self.products = saved["ring"], saved["products"]
        count, self.theta, self.gain = saved["numbers"]
        self.count = int(count)
        if self.count:
            self._invert()
