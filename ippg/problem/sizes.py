"""Each variable's typical magnitude, which stands in for its unit."""

from __future__ import annotations

import numpy as np

from ippg.arrays import Array
from ippg.problem.problem import Problem


def first_sizes(problem: Problem) -> Array:
    """A guess from the start and the bounds alone."""
    width = problem.ub - problem.lb
    unit = np.where((width > 0) & (width < 1), width, 1.0)
    return np.where(problem.x0 != 0, np.abs(problem.x0), unit)
