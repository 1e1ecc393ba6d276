"""Multipliers that are valid at an iterate itself, not at the end of the model's step."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ippg.arrays import Array, largest
from ippg.problem.normals import split_normal
from ippg.solver.sqp.models.model import Step
from ippg.solver.sqp.planner import Planner
from ippg.solver.state import Multipliers


class Certificate:
    """The rows' multipliers come from `step`, the newest solution of a model at the iterate.

    `prox_made` says that the iterate is the end of `planner.last`, whose subgradient holds there.
    """

    def __init__(self, planner: Planner, step: Step, prox_made: bool) -> None:
        self.point, self.rows, self.term = planner.point, planner.rows, planner.term
        self.step, self.last, self.prox_made, self.y = step, planner.last, prox_made, step.y
        # The rows and the term move on to the next iterate; a certificate outlives that.
        self.jacobian, self.box = self.rows.jacobian, (self.term.lb, self.term.ub)
        self.kinks = self.term.kinks if self.term.has_kinks and self.term.g is not None else None

    @cached_property
    def force(self) -> Array:
        return self.point.gradient + self.jacobian.T.dot(self.y)

    @cached_property
    def y_box(self) -> Array | None:
        """The box's multipliers, where the prox does not hold the box."""
        if not self.term.box_rows.size:
            return None
        y_box = np.zeros_like(self.force) if self.step.y_box is None else self.step.y_box
        return np.where(self.step.w == self.point.x, y_box, 0.0)

    @cached_property
    def normal(self) -> Array | None:
        """A subgradient of g, with the box if the prox holds it. None if none is known."""
        x, step, operator = self.point.x, self.step, self.term.g and self.term.operator
        if operator is None:
            pressed = np.where(self.force > 0, x <= self.box[0], x >= self.box[1])
            return -self.force * pressed
        if self.kinks is not None:
            return self.kinks.nearest_subgradient(x, -self.force)
        if step is not self.last:
            if self.prox_made and operator._separable:
                return np.where(step.w == x, step.normal, self.last.normal)
            z = x + step.gamma * step.normal
            back = operator._prox(z, step.gamma)
            if largest(np.abs(back - x)) <= 5 * operator._noise * largest(np.abs(z)):
                return step.normal
        return self.last.normal if self.prox_made else None

    @cached_property
    def residual(self) -> Array:
        if self.normal is None:
            return np.full(self.force.size, np.inf)
        total = self.force + self.normal
        return np.abs(total if self.y_box is None else total + self.y_box)

    def multipliers(self) -> Multipliers:
        x, rows, y_box = self.point.x, self.rows, self.y_box
        subgradient = np.zeros_like(x) if self.normal is None else self.normal
        if y_box is None:
            subgradient, y_box = split_normal(self.term.g, *self.box, x, subgradient)
        y = rows.spread(self.y)
        if rows.boxed is not None:
            y, y_box = rows.boxed.hand_back(x, y, y_box)
        return Multipliers(y, subgradient, y_box)
