"""Dense curvature, learnt function by function."""

from __future__ import annotations

import numpy as np

from ippg.arrays import Array, product

# Below this cosine between a step and the model's miss, a rank-one update would be huge.
_LEAST_COSINE = 1e-4


class PartitionedSR1:
    """One symmetric rank-one model per function, to be summed under the newest multipliers.

    A quadratic function is learnt exactly, and stays so however its multiplier moves.
    """

    def __init__(self, count: int, n: int) -> None:
        self.parts = np.zeros((count, n, n))
        self.ones = np.ones(n)

    def update(self, step: Array, changes: Array, noise: Array) -> None:
        """`changes` holds each function's change of gradient, good to within its `noise`."""
        missed = changes - self.parts.dot(step)
        along, square = missed.dot(step), step.dot(step)
        misfit = (missed * missed).dot(self.ones)
        real = misfit > noise * noise
        steep = real & (along * along > _LEAST_COSINE**2 * square * misfit)
        scaled = missed * np.where(steep, 1 / along, 0.0)[:, None]
        self.parts += scaled[:, :, None] * missed[:, None, :]
        others = real ^ steep
        if np.count_nonzero(others):
            # Powell's symmetric update, which divides by nothing small.
            half = (missed[others] - np.outer(along[others] / (2 * square), step)) / square
            term = half[:, :, None] * step
            self.parts[others] += term + term.transpose(0, 2, 1)

    def total(self, weights: Array) -> Array:
        flat = self.parts.reshape(weights.size, -1)
        return product(weights[None], flat).reshape(self.parts.shape[1:])
