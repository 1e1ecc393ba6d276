"""A model with any g, in the form that its iterative solvers share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, Matrix, largest
from ippg.solver.sqp.models.model import Model
from ippg.solver.sqp.models.nonsmooth import Nonsmooth


class Guess(NamedTuple):
    """A step, the rows' multipliers, and g's subgradient."""

    d: Array
    y: Array
    v: Array


class Limits(NamedTuple):
    lower: Array
    upper: Array
    softness: Array

    def excess(self, values: Array) -> Array:
        return values - np.minimum(np.maximum(values, self.lower), self.upper)


class Subproblem:
    def __init__(self, model: Model, term: Nonsmooth, normal: Array) -> None:
        self.model, self.term = model, term
        self.rows: Matrix = term.with_box_rows(model.jacobian)
        squares = model.sizes * model.sizes
        #: The curvature per variable. The floor keeps a prox step from costing digits.
        self.scale = np.maximum(model.curvature.stiffness(), 1e-2 * model.slope / squares)
        self.energy = float(self.scale @ squares)
        steps = 1 / self.scale
        self.gamma = term.prox_step(steps)
        #: Roughly how far the prox may jump, in units of the sizes. No damping shortens that.
        self.jump = largest(np.abs(self.gamma * normal) / model.sizes) if term.jumps else 0.0
        if self.jump > model.radius:
            share = max(model.radius / self.jump, 1e-4)
            self.gamma, self.jump = share * self.gamma, share * self.jump
        lengths = (self.rows * self.rows).dot(steps)
        #: How far each row moves under a unit multiplier.
        self.delta = np.where(lengths > 0, lengths, 1 / model.slope)
        #: The least give in a row, which lets dependent rows share their multipliers.
        self.regular = max(model.row_play, 1e-13) * self.delta

    def pull(self, d: Array) -> Array:
        """The gradient of the model's smooth part."""
        return self.model.gradient + self.model.curvature.times(d)

    def active_rows(self, active: Array) -> Matrix:
        return self.rows if active.size == self.delta.size else self.rows[active]
