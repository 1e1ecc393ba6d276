"""A subproblem with any g, in the form that its iterative solvers share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array, Matrix, any_of, largest
from ippg.solver.methods.sqp.nonsmooth import Nonsmooth
from ippg.solver.methods.sqp.solvers.program import Program

#: Curvature counts as at least this share of the objective's scale, or a prox step costs digits.
_LEAST_CURVATURE = 1e-2
#: The prox step is cut to no less than this share in order to keep a jump within the radius.
_SHORTEST_PROX_STEP = 1e-4
_LEAST_DUAL_REGULARIZATION = 1e-13
#: Forces cancel if the square of their sum is under this share of the sum of their squares.
_CANCELLED = 1e-3


class Guess(NamedTuple):
    d: Array
    y: Array  # the multipliers of the constraints, then of the separate bounds
    v: Array  # a subgradient of g


class ProximalForm:
    def __init__(self, program: Program, term: Nonsmooth, normal: Array) -> None:
        self.program, self.term = program, term
        self.normals: Matrix = term.with_separate_bounds(program.jacobian)
        squares = program.scales * program.scales
        least = _LEAST_CURVATURE * program.objective_scale / squares
        #: The rough diagonal of the Hessian.
        self.diagonal = np.maximum(program.hessian.absolute_diagonal(), least)
        self.energy = float(self.diagonal.dot(squares))  # of a step of one scale in every variable
        steps = 1 / self.diagonal
        self.gamma = term.prox_step(steps)
        #: Roughly how far the prox may jump, in the variables' scales. No damping shortens that.
        self.jump = largest(np.abs(self.gamma * normal) / program.scales) if term.jumps else 0.0
        if self.jump > program.radius:
            share = max(program.radius / self.jump, _SHORTEST_PROX_STEP)
            self.gamma, self.jump = share * self.gamma, share * self.jump
        lengths = (self.normals * self.normals).dot(steps)
        #: How far each constraint moves under a unit multiplier.
        self.compliance = np.where(lengths > 0, lengths, 1 / program.objective_scale)
        least_share = max(program.dual_regularization, _LEAST_DUAL_REGULARIZATION)
        self.regularization = least_share * self.compliance

    def gradient_at(self, d: Array) -> Array:
        """That of the quadratic."""
        program = self.program
        return program.gradient + program.hessian.times(d) if any_of(d) else program.gradient

    def without_cancellation(self, y: Array) -> Array:
        """A guess of the multipliers, shrunk if their forces mostly cancel.

        Dependent constraints keep whatever part of the guess cancels, however wild it is.
        """
        if np.count_nonzero(y) < 2:
            return y
        force = y @ self.normals
        share = force.dot(force / self.diagonal) / y.dot(self.compliance * y)
        return y * max(share**0.5, EPS) if share < _CANCELLED else y

    def active_normals(self, active: Array) -> Matrix:
        return self.normals if active.size == self.compliance.size else self.normals[active]
