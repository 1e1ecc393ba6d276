"""The Jacobian of a map that changes only the singular values or eigenvalues of a matrix."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ippg.arrays import Array, Step
from ippg.jacobians import Jacobian, Product


@dataclass
class Spectral(Jacobian):
    """P by its eigenvalues, at the tall or square matrix left @ diag(s) @ right.

    For a change H let M = left.T @ H @ right.T. P multiplies the symmetric part of M by
    `symmetric` and its skew part by `skew`, entry by entry, and the columns of the part of
    H @ right.T that `left` does not span by `outside`. A wide matrix is handled `transposed`.
    """

    left: Array
    right: Array
    symmetric: Array
    skew: Array
    outside: Array | None  # None for a square matrix
    transposed: bool = False

    def apply(self, rows: Array) -> Array:
        tall, short = self.left.shape
        if self.transposed:
            changes = rows.reshape(-1, short, tall).swapaxes(1, 2)
        else:
            changes = rows.reshape(-1, tall, short)
        turned = changes @ self.right.T
        core = self.left.T @ turned
        direct, crossed = self._multipliers
        result = self.left @ (direct * core + crossed * core.swapaxes(1, 2))
        if self.outside is not None:
            result += turned * self.outside
        result = result @ self.right
        return (result.swapaxes(1, 2) if self.transposed else result).reshape(rows.shape)

    @cached_property
    def _multipliers(self) -> tuple[Array, Array]:
        """The factors of M and of its transpose."""
        direct = (self.symmetric + self.skew) / 2
        if self.outside is not None:
            # `apply` multiplies all of H by `outside`, which saves forming a full basis.
            direct -= self.outside
        return direct, (self.symmetric - self.skew) / 2

    def scaled(self, factor: Step) -> Jacobian:
        return self._mapped(lambda eigenvalues: eigenvalues * np.ravel(factor)[0])

    def resolvent(self, a: Step, b: Step) -> Product | None:
        shift, scale = _constant(a), _constant(b)
        if shift is None or scale is None:
            return None
        return self._mapped(lambda eigenvalues: 1 / (shift + scale * eigenvalues)).apply

    def through_resolvent(self, a: Step, b: Step) -> Product | None:
        shift, scale = _constant(a), _constant(b)
        if shift is None or scale is None:
            return None
        return self._mapped(lambda eigenvalues: eigenvalues / (shift + scale * eigenvalues)).apply

    def _mapped(self, function: Callable[[Array], Array]) -> Spectral:
        outside = None if self.outside is None else function(self.outside)
        return replace(
            self, symmetric=function(self.symmetric), skew=function(self.skew), outside=outside
        )


def _constant(values: Step) -> float | None:
    values = np.ravel(values)
    return float(values[0]) if (values == values[0]).all() else None
