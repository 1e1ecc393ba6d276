"""Build the model at each iterate: the metric of its trust region, and its secant term."""

from __future__ import annotations

from math import inf, sqrt

import numpy as np

from ippg.arrays import Array, largest
from ippg.problem.fit.lifted import LiftedFit
from ippg.problem.fit.problem import FitPoint, FitProblem
from ippg.problem.fit.tangent import Tangent
from ippg.solver.methods.prox_linear.model import Model, Subproblem
from ippg.solver.methods.prox_linear.search import Accepted
from ippg.solver.methods.prox_linear.secant import Secant
from ippg.solver.scaling import Scaling

#: A variable counts for at least this share of the most telling one, each moved by its magnitude.
#: Otherwise one that hardly matters at the start can run off to where it never will.
_LEAST_WEIGHT = 0.03


class Models:
    """The metric holds each variable's greatest effect on z so far, so that units do not matter."""

    def __init__(
        self, fit: FitProblem, lifted: LiftedFit | None, start: FitPoint, scales: Array
    ) -> None:
        self.n, self.m, self.lifted, tangent = fit.n, fit.m, lifted, start.tangent
        self.secant = Secant(fit, tangent, scales[: fit.n])
        self._rows = _row_weights(tangent, 0.0 if lifted is None else lifted.terms_of(tangent.z))
        self._greatest: Array | float = 0.0

    def at(
        self, point: FitPoint, g: float | None, is_feasible: bool, strict: Array, scaling: Scaling
    ) -> Model:
        tangent, magnitudes = point.tangent, scaling.magnitudes(point.x)
        if self.lifted is not None:
            magnitudes, strict = magnitudes[: self.n], strict[: self.m]
            g = None if g is None else g + self.lifted.excess(point.x, tangent.z)
        squares = magnitudes * magnitudes
        metric, secant = (
            self._metric(tangent, squares),
            self.secant.curvature(tangent, strict, magnitudes),
        )
        size = abs(point.f) + abs(g or 0.0)
        return Model(point, g, is_feasible, secant, metric, sqrt(metric.dot(squares)), size)

    def learn(self, old: Model, accepted: Accepted, subproblem: Subproblem) -> None:
        new, step, fall = accepted.point, accepted.step, accepted.fall
        share, slopes = fall / (old.size or inf), subproblem.slopes(new)
        self.secant.learn(old.point.tangent, new.tangent, slopes, old.metric, share)
        # A term that was made convex may hold steps back by curvature that is not there.
        if (used := subproblem.secant) is not old.secant and used is not None:
            self.secant.predicts &= fall <= step.predicted + step.d.dot(used.times(step.d)) / 4

    def _metric(self, tangent: Tangent, squares: Array) -> Array:
        if self._rows is None:
            columns = tangent.gauss_newton.absolute_diagonal()
        else:
            columns = self._rows @ (tangent.jacobian * tangent.jacobian)
        self._greatest = greatest = np.maximum(self._greatest, columns)
        level = largest(greatest * squares)
        level = level or largest(np.abs(tangent.own.gradient) * np.sqrt(squares)) or 1.0
        return np.maximum(greatest, _LEAST_WEIGHT**2 * level / squares)


def _row_weights(tangent: Tangent, g_of_z: float) -> Array | None:
    """None for the terms' own curvature. `g_of_z` is the value of those that are not smooth."""
    z, slopes, weights = tangent.z, tangent.slopes, tangent.weights
    if np.count_nonzero(weights) == z.size:
        return None
    # Where a term has no curvature, take that of a square with a like value and slope.
    rest = z[slopes.size :]
    of_slopes = slopes * slopes * (slopes.size / (2 * abs(tangent.value) or 1.0))
    of_rest = np.full(rest.size, abs(g_of_z) / (rest.dot(rest) or 1.0) or 1.0)
    return np.concatenate([np.where(weights > 0, weights, of_slopes), of_rest])
