"""Second derivatives in each form that a user may give, and their sum."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ippg.arrays import EPS, Array, dense, length_of
from ippg.problem.differences.differencer import COMPLEX_STEP, Differencer
from ippg.problem.differences.region import Region
from ippg.problem.differences.rule import CENTRAL, COMPLEX, Rule
from ippg.problem.differences.sweep import SHRINKS, Sampler
from ippg.problem.matrices import SMALL_HESSIAN
from ippg.problem.returns import as_vector
from ippg.problem.user import UserFunction


def from_products(product: Callable[[Array], Array], n: int) -> Any:
    """The symmetric matrix with this product: dense if it is small, else an operator."""
    if n <= SMALL_HESSIAN:
        return np.array([product(axis) for axis in np.eye(n)]).T

    def matvec(p: Array) -> Array:
        return product(np.asarray(p, dtype=float).reshape(n))

    return LinearOperator((n, n), matvec=matvec, rmatvec=matvec, dtype=float)


def from_function(hess: UserFunction, x: Array, *more: Array) -> Any:
    hessian = hess(x, *more)
    if not isinstance(hessian, LinearOperator):
        return hessian
    # The operator's products are the user's code too.
    product = UserFunction(hessian.matvec, hess.errors)
    return from_products(lambda p: as_vector("hess", len(x), "variable", product(p)), len(x))


def from_differences(
    sample: Sampler, rule: Rule, gradient: Array, region: Region, typical_x: Array
) -> Any:
    """Differences of a gradient. Curvature that no probe can reach counts as zero."""
    n = len(gradient)
    differencer = Differencer(sample, rule, EPS)
    if n > SMALL_HESSIAN:
        return from_products(_DirectionalDifferences(differencer, gradient, region, typical_x), n)
    hessian = differencer(gradient, region, typical_x).matrix
    hessian = np.where(np.isfinite(hessian), hessian, 0.0)
    return (hessian + hessian.T) / 2


def total(parts: list[Any], n: int) -> Any:
    """The sum, in the most explicit form that all parts allow; None if there are none."""
    if len(parts) <= 1:
        return parts[0] if parts else None
    if any(isinstance(part, LinearOperator) for part in parts):
        return from_products(lambda p: reduce(add, (part @ p for part in parts)), n)
    if any(isinstance(part, np.ndarray) for part in parts):
        return reduce(add, map(dense, parts))
    return sparse.csr_array(reduce(add, parts))


def finite_part(matrix: Any) -> Any:
    """At a bound, a power below 2 has a gradient but no Hessian. Leave such entries out."""
    if isinstance(matrix, np.ndarray):
        finite = length_of(matrix.ravel()) < np.inf
        return matrix if finite else np.nan_to_num(matrix, True, 0, 0, 0)
    if sparse.issparse(matrix) and not np.isfinite(matrix.data).all():
        matrix = matrix.copy()
        matrix.data = finite_part(matrix.data)
    return matrix


class _DirectionalDifferences:
    """Products with the Hessian, at a point just far enough inside for any direction."""

    def __init__(
        self, differencer: Differencer, gradient: Array, region: Region, typical_x: Array
    ) -> None:
        self.sample, self.scheme, self.region = differencer.sample, differencer.scheme, region
        self.steps = differencer.steps(region, typical_x, self.scheme)
        self.base: Array | None = region.x
        self.gradient = gradient
        if self.scheme != COMPLEX:
            self._move_inside()

    def __call__(self, p: Array) -> Array:
        free = self.steps > 0
        length = np.abs(p[free] / self.steps[free]).max(initial=0.0)
        if self.base is None or not 0 < length < np.inf:
            return np.zeros(len(p))
        direction = np.where(free, p / length, 0.0)
        if self.scheme == COMPLEX:
            probe = self.base + 1j * COMPLEX_STEP * direction
            return free * self.sample(probe[None])[0].imag * (length / COMPLEX_STEP)
        signs = np.array([[1.0], [-1.0]] if self.scheme == CENTRAL else [[1.0]])
        for shrink in SHRINKS:
            values = self._inside(self.base + shrink * signs * direction)
            if values is not None:
                rise = values[0] - (values[1] if self.scheme == CENTRAL else self.gradient)
                return free * rise * (length / (shrink * len(signs)))
        return np.zeros(len(p))

    def _move_inside(self) -> None:
        for shrink in SHRINKS:
            base = self.region.centre(shrink * self.steps, together=True)
            if base is None:
                continue
            unmoved = np.array_equal(base, self.region.x)
            values = self.gradient[None] if unmoved else self._inside(base[None])
            if values is not None:
                self.base, self.gradient, self.steps = base, values[0], shrink * self.steps
                return
        self.base = None

    def _inside(self, probes: Array) -> Array | None:
        """The gradients at the probes, or None unless all are allowed and finite."""
        region = self.region
        probes = np.clip(probes, region.lb, region.ub)
        if region.verify is not None and not region.verify(probes, None).all():
            return None
        values = self.sample(probes)
        return values if np.isfinite(values).all() else None
