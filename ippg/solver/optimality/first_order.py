"""The verdict where nothing can be factored: residuals beside the terms that cancel in them.

Curvature is out of reach here, so `tol` bounds relative residuals, as it does in any first-order
method. The test costs two products with the Jacobian.
"""

from __future__ import annotations

import numpy as np

from ippg.arrays import EPS, largest, length_of, scattered_signs
from ippg.problem.point import Point
from ippg.solver.optimality.criteria import Criteria
from ippg.solver.optimality.links import fenchel_gap
from ippg.solver.optimality.tolerances import PRIMAL_TOL
from ippg.solver.state import Multipliers

#: The whole residual may be this many times `dual_tol` of its terms.
_LENIENCY = 10.0


def excess(criteria: Criteria, point: Point, g: float | None, multipliers: Multipliers) -> float:
    """How many times the point misses its tolerances. It passes at 1 or less."""
    problem, (y, subgradient, y_bounds) = criteria.problem, multipliers
    scales, tol = criteria.scaling.magnitudes(point.x), max(criteria.dual_tol, 10 * EPS)
    # An objective that vanishes has no size or slope of its own, so the start lends it a little.
    least = tol * min(abs(criteria.tolerances.first_value - point.f - (g or 0.0)), 1.0)
    residual = point.gradient + subgradient + y_bounds
    terms = np.abs(point.gradient) + np.abs(subgradient) + np.abs(y_bounds)
    misses = [np.inf if g == np.inf else 0.0]
    if y.size:
        # Under scattered signs the rows do not cancel, so the product shows their size.
        residual = residual + point.jacobian.T.dot(y)
        terms = terms + np.abs(point.jacobian.T.dot(y * scattered_signs(y.size)))
        primal_tol = max(criteria.primal_tol, PRIMAL_TOL)
        gaps = criteria.relative_gaps(point, y, scales)
        gap, error = fenchel_gap(problem, point, subgradient, gaps, PRIMAL_TOL)
        size = max(abs(point.f) + abs(g or 0.0), least)
        misses += [error / primal_tol, gap and gap / np.float64(tol * size)]
    own = slice(problem.n - problem.n_auxiliary)
    residual, terms = np.abs(residual) * scales, terms * scales
    if not np.count_nonzero(residual):
        return largest(np.array(misses))
    # Without any terms to cancel, a gradient has to be small beside that of the start.
    terms = terms + least / residual.size
    whole = length_of(residual) / np.float64(_LENIENCY * tol * length_of(terms[own]))
    # No large entry may excuse the others.
    single = largest(residual / np.maximum(terms, np.median(terms[terms > 0]))) / np.sqrt(tol)
    return largest(np.array([*misses, whole, single / _LENIENCY]))
