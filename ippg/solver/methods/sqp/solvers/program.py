"""The subproblem as its solvers see it: a quadratic programme plus g.

    minimise  gradient.d + d.B d / 2 + g(x + d)
    subject to  lower <= J d - elasticity * y <= upper

where y are the constraints' multipliers. Elasticity turns a constraint into a quadratic penalty.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from ippg.arrays import Array, Matrix, Step
from ippg.hessians.curvature import Curvature
from ippg.jacobians import Jacobian

#: Whether the constraints' multipliers are small enough for a solution to be of use.
Affordable: TypeAlias = Callable[[Array], bool]


class Program(NamedTuple):
    x: Array
    gradient: Array
    hessian: Curvature
    jacobian: Matrix
    scales: Array
    objective_scale: float  # its typical change when a variable moves by its scale
    dual_regularization: float  # lets dependent constraints share a multiplier
    #: Whether a rough solution will do, since no linear constraint has to hold to rounding.
    rough: bool
    radius: float  # the longest step wanted, in the variables' scales
    check_time: Callable[[], None]  # raises once `max_time` is up


class Limits(NamedTuple):
    lower: Array
    upper: Array
    elasticity: Array  # 0 where they must hold

    def excess(self, values: Array) -> Array:
        return values - np.minimum(np.maximum(values, self.lower), self.upper)


@dataclass(slots=True)
class Solution:
    """gradient + B d + J.T @ y + normal + y_bounds vanishes, up to the solver's tolerance.

    Nothing changes a solution once it exists.
    """

    x: Array  # the end of the step, an output of the prox
    d: Array
    y: Array
    normal: Array  # a subgradient at x of g, plus the bounds' multipliers if the prox holds them
    y_bounds: Array | None = None  # the bounds' multipliers, if it does not
    g: float | None = 0.0
    gamma: Step = 1.0  # the prox step that gave x
    jacobian: Jacobian | None = None  # of that prox, if the next subproblem can start from it


class ProgramSolver(Protocol):
    #: Roughly how far the prox may jump, in the variables' scales.
    jump: float

    def solve(self, limits: Limits, affordable: Affordable) -> Solution | None:
        """None if there is no solution, or no affordable one."""

    def again(self, limits: Limits, insist: bool) -> Solution | None:
        """Solve for limits near the last. Unless `insist`, give up rather than start afresh."""
