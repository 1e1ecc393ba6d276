"""The model that one gradient buys, and a step that minimises it.

    minimise  gradient.d + d.B d / 2 + g(x + d)   subject to   lower <= J d - softness * y <= upper

where y are the rows' multipliers. Softness turns a row into a quadratic penalty.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ippg.arrays import Array, Matrix
from ippg.arrays import Step as StepSize
from ippg.linalg.curvature import Curvature


class Model(NamedTuple):
    x: Array
    gradient: Array
    curvature: Curvature
    jacobian: Matrix
    sizes: Array
    slope: float  # the objective's typical change when a variable moves by its size
    row_play: float  # how much rows give under a multiplier, so that dependent ones can share it
    radius: float  # the longest step wanted, in units of the sizes
    check_time: Callable[[], None]  # raises once `max_time` is up


@dataclass(slots=True)
class Step:
    """gradient + B d + J.T @ y + normal + y_box vanishes, up to the model's tolerance."""

    w: Array  # x + d, an output of the prox
    d: Array
    y: Array
    normal: Array  # a subgradient at w of g, plus the box if the prox holds it
    y_box: Array | None = None  # the box's multipliers, if it does not
    g: float | None = 0.0
    gamma: StepSize = 1.0  # the prox step that gave w


class ModelSolver(Protocol):
    def solve(
        self, lower: Array, upper: Array, softness: Array | None, cap: Array | None
    ) -> Step | None:
        """None if there is no step, or none with |cap * y| <= 1."""

    def again(
        self, lower: Array, upper: Array, softness: Array | None, insist: bool
    ) -> Step | None:
        """Solve for limits near the last. Unless `insist`, give up rather than start afresh."""
