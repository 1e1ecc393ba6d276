"""Make a path's multipliers valid at a point, so that the verdict need not trust them."""

from __future__ import annotations

import numpy as np

from ippg.problem.point import Point
from ippg.prox._kinks import kinks_of
from ippg.solver.monitor import Monitor
from ippg.solver.optimality.residual import lagrangian_gradient
from ippg.solver.state import Multipliers

#: An inequality further from its limit than this, relative to its scale, is not active.
_INACTIVE = 1e-6


def valid_multipliers(monitor: Monitor, point: Point, given: Multipliers) -> Multipliers:
    """None on an inactive limit, and the best for the bounds and for a g made of kinks."""
    problem, x = monitor.problem, point.x
    y, subgradient, y_bounds = given
    if np.count_nonzero(y) and np.count_nonzero(problem.row_lb < problem.row_ub):
        gaps = monitor.relative_gaps(point, y, monitor.scaling.magnitudes(x))
        inactive = gaps > max(_INACTIVE, monitor.primal_tol)
        y = y * ~(inactive & problem.holds_strictly(point.c))
    wanted = -lagrangian_gradient(point, y)
    if problem.term is not None:
        if (kinks := kinks_of(problem.term, x)) is not None:
            subgradient = kinks.nearest_subgradient(x, wanted)
        wanted = wanted - subgradient
    y_bounds = wanted * np.where(wanted < 0, x <= problem.lb, x >= problem.ub)
    return Multipliers(y, subgradient, y_bounds)
