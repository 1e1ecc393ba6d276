"""Curvature learnt from steps and the changes of gradients along them."""

from __future__ import annotations

import os

import numpy as np

from ippg.arrays import Array
from ippg.linalg.curvature import Correction, Curvature

_E = dict(os.environ)
X = lambda k, d: float(_E.get(k, d))
SKIP = X("SKIP", 1e-4)
PSB = X("PSB", 1)
SIZE = X("SIZE", 0)
SIZEK = X("SIZEK", 0)


class PartitionedSR1:
    """One symmetric rank-one model per function, to be summed under the newest multipliers.

    A quadratic function is learnt exactly, and stays so however its multiplier moves.
    """

    def __init__(self, count: int, sizes: Array) -> None:
        self.sizes = sizes
        self.parts = np.zeros((count, sizes.size, sizes.size))

    def update(self, step: Array, changes: Array, noise: Array) -> None:
        s = step / self.sizes
        changes, expected = changes * self.sizes, self.parts @ s
        if SIZE:
            if SIZEK == 0:
                ratio = np.sqrt(np.einsum("ij,ij->i", changes, changes) / np.einsum("ij,ij->i", expected, expected))
            else:
                ratio = np.abs((changes @ s) / (expected @ s))
            shrink = np.where((ratio < SIZE) & (np.abs(expected).max(axis=1) > noise), np.maximum(ratio, 0.1), 1.0)
            self.parts *= shrink[:, None, None]
            expected *= shrink[:, None]
        missed = changes - expected
        along, length = missed @ s, s @ s
        misfit = np.einsum("ij,ij->i", missed, missed)
        real = misfit > noise * noise
        rank_one = real & (along * along > SKIP**2 * misfit * length)
        gains = np.where(rank_one, 1 / along, 0.0)
        self.parts += (missed * gains[:, None])[:, :, None] * missed[:, None, :]
        others = real ^ rank_one
        if PSB and others.any():
            half = (missed[others] - np.outer(along[others] / (2 * length), s)) / length
            term = half[:, :, None] * s
            self.parts[others] += term + term.transpose(0, 2, 1)

    def total(self, weights: Array) -> Array:
        n = self.sizes.size
        summed = (weights @ self.parts.reshape(len(weights), -1)).reshape(n, n)
        return summed / self.sizes / self.sizes[:, None]


class LimitedBFGS:
    """The compact form of Byrd, Nocedal and Schnabel, over a ring of pairs."""

    def __init__(self, memory: int, metric: Array, theta: float) -> None:
        self.memory, self.metric, self.theta = memory, metric, theta
        self.ring = np.empty((2 * memory, metric.size))  # rows: metric * s, y, metric * s, y, ...
        self.products = np.zeros((2 * memory, 2 * memory))
        self.count, self.gain = 0, 1.0
        self.inverse_metric = np.where(metric > 0, 1 / metric, 0.0)
        self.correction: Correction | None = None

    def curvature(self) -> Curvature:
        correction, gain = self.correction, self.gain
        if correction is not None and gain != 1:
            correction = Correction(correction.factor, correction.core / gain, correction.inverse * gain)
        return Curvature(gain * self.theta * self.metric, None, correction)

    def rescale(self, factor: float) -> None:
        self.gain *= factor

    def update(self, step: Array, change: Array) -> None:
        change, predicted = change / self.gain, self.curvature().times(step) / self.gain
        expected, found = step @ predicted, step @ change
        if not 0 < expected < np.inf:
            return
        least = X("DAMP", 0.05) * expected
        moved = step != 0
        if found > 0:
            seen = change * moved
            low, high = found / (step @ (self.metric * step)), seen @ (seen * self.inverse_metric) / found
            if high < 1e4 * low:
                least = 1e-3 * least
                t = X("TH", 0.5)
                self.theta = max(low ** (1 - t) * high**t, 1e-3 * self.theta)
        else:
            self.theta *= 0.25
        if not self.count and found > 0 and high < (1 + 1e-10) * low and not (change * ~moved).any():
            self.theta = low
            return
        if found < least:
            share = (expected - least) / (expected - found)
            change, found = share * change + (1 - share) * predicted, least
        self._store(step / np.sqrt(found), change / np.sqrt(found))

    def _store(self, step: Array, change: Array) -> None:
        at = 2 * (self.count % self.memory)
        self.count += 1
        size = 2 * min(self.count, self.memory)
        self.ring[at], self.ring[at + 1] = self.metric * step, change
        factor, products = self.ring[:size], self.products[:size, :size]
        # Each s pairs with every s and with the older y only.
        products[at + 1] = products[:, at + 1] = 0
        products[at] = products[:, at] = factor @ step
        products[at, at + 1] = products[at + 1, at] = 0
        core = products / self.theta
        core[range(1, size, 2), range(1, size, 2)] = -1
        try:
            self.correction = Correction(factor, core, np.linalg.inv(core))
        except np.linalg.LinAlgError:
            self.count, self.correction = 0, None
