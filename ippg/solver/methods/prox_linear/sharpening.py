"""Whether a fit needs central differences near its solution."""

from __future__ import annotations

import numpy as np

from ippg.arrays import Array, any_of
from ippg.problem.point import Point
from ippg.solver.methods.prox_linear.damped import Solve
from ippg.solver.monitor import Monitor
from ippg.solver.optimality.residual import gradient_error

#: Forward differences will do while a bound on their effect is this many times the tolerance.
_DRIFT = 30.0


def sharpened(
    monitor: Monitor, point: Point, g: float | None, diagonal: Array, solve: Solve | None
) -> bool:
    """Where J is ill-conditioned, a small error in the gradient moves the least far.

    `solve` takes a gradient to Newton's step. Without one, that move is taken to be far.
    """
    scales = monitor.scaling.at(point, g, diagonal)
    if solve is not None:
        drift = np.abs(solve(gradient_error(point, None, diagonal)))
        if not any_of(drift > _DRIFT * monitor.dual_tol * scales.variables):
            return False
    return monitor.sharpen(scales)
