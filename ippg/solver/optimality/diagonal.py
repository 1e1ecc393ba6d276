"""The diagonal of the Lagrangian's Hessian, as measurements around a point bound it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ippg.arrays import Array, any_of, largest
from ippg.hessians.curvature import Curvature
from ippg.problem.point import Point
from ippg.solver.optimality.probes import Probes
from ippg.solver.optimality.residual import lagrangian_gradient

#: A secant is evidence only if its length, relative to the variables' magnitudes, is in this
#: range. A longer one is not local. Over a shorter one, a kink would pass for curvature.
_SHORTEST_SECANT, _LONGEST_SECANT = 1e-8, 1e-2
#: A secant's bound on the diagonal falls short of it by about the number of variables. A model's
#: diagonal is believed up to this multiple of that.
_TRUST = 10.0
#: Multipliers have cancelled the gradient if they leave this share of its largest entry.
_CANCELLED = 1e-3


class Diagonal:
    """A method's model is believed only as far as secants bear it out."""

    def __init__(
        self,
        probes: Probes,
        model: Curvature | None,
        neighbours: Sequence[Point],
        measured: Array | None,
    ) -> None:
        point, problem = probes.point, probes.problem
        self.probes, self.model, self.bound = probes, model, np.zeros(point.x.size)
        self.y, self._base = probes.y, probes.base_gradient
        if not _multipliers_lend_curvature(probes):
            self.y = probes.y * problem.linear
            self._base, measured = lagrangian_gradient(point, self.y), None
        if measured is None:
            exact = probes.exact_hessian if self.y is probes.y else probes.hessian_under(self.y)
            measured = np.abs(exact.diagonal()) if hasattr(exact, "diagonal") else None
        #: Whether secants can add to it. Second differences miss a curvature under their noise.
        self.has_gaps = measured is None
        if self.has_gaps and problem.smooth.differenced and point.truncation is None:
            measured = probes.second_differences(self.y)
            self.has_gaps = not measured.all()
        self.measured, self.is_measured = measured, measured is not None
        if not self.is_measured:
            self._add_those_near(neighbours)

    def add(self, other: Point) -> None:
        """By the Cauchy-Schwarz inequality, H[j, j] >= (H s)[j]**2 / s.H s."""
        change = np.abs(lagrangian_gradient(other, self.y) - self._base)
        work = np.abs(other.x - self.probes.point.x).dot(change)
        if work > 0:
            if self.probes.problem.differenced:
                change = np.maximum(change - 2 * self.probes.residual.error, 0.0)
            self.bound = np.maximum(self.bound, change * change / work)

    def best(self) -> Array:
        if self.measured is not None:
            return np.where(self.measured > 0, self.measured, self.bound)
        if self.model is None:
            return self.bound
        most = _TRUST * self.bound.size * self.bound
        return np.maximum(self.bound, np.fmin(self.model.absolute_diagonal(), most))

    def _add_those_near(self, neighbours: Sequence[Point]) -> None:
        probes, point = self.probes, self.probes.point
        way = np.abs(point.x - probes.criteria.scaling.origin)
        travel = min(largest(way / probes.magnitudes), 1.0)
        for other in neighbours:
            if other is not point and (other.truncation is None) == (point.truncation is None):
                length = largest(np.abs(other.x - point.x) / probes.magnitudes)
                if _SHORTEST_SECANT * travel < length <= _LONGEST_SECANT * travel:
                    self.add(other)


def _multipliers_lend_curvature(probes: Probes) -> bool:
    """Only those that cancel the gradient do.

    Where a constraint's gradient vanishes, its multiplier may be any number. The curvature that
    comes with a huge one would excuse every residual.
    """
    if not (probes.y.size and any_of(probes.y[~probes.problem.linear])):
        return True
    own = np.abs(probes.point.gradient) + np.abs(probes.multipliers.subgradient)
    left = np.abs(probes.residual.values) - probes.residual.error
    return largest(left * probes.magnitudes) <= _CANCELLED * largest(own * probes.magnitudes)
