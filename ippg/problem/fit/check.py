"""Check the Jacobians that the user gave for the functions in `Composed`, at the start."""

from __future__ import annotations

import numpy as np

from ippg.problem.checks.compare import Comparison
from ippg.problem.fit.problem import FitProblem
from ippg.problem.magnitudes import first_magnitudes


def check_jacobians(fit: FitProblem) -> None:
    """Raise a ValueError that names the worst entry of the first one that is wrong."""
    x, c, typical_x = fit.x0, fit.c0, first_magnitudes(fit)
    if not (np.isfinite(x).all() and np.isfinite(c).all()):
        return  # the method will report that
    strict = fit.strict_at(c)
    own = fit.point(x, fit.objective(x), c, strict, typical_x).tangent.own
    for r in fit.residuals.functions:
        if r.jac is not None and np.isfinite(r.start).all():
            values = Comparison(r.sample, r.start, fit.region(own, strict), typical_x, r.precision)
            values.check(f"jac of {r.name}", r.jac(x), lambda i, j: f"entry [{i}, {j}]")
