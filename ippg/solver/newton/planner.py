"""From one point's derivatives to a step of a chosen length, with what it should gain."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ippg.arrays import Array
from ippg.linalg.convexify import convexify, is_definite
from ippg.linalg.curvature import Curvature
from ippg.linalg.quasi_newton import X
from ippg.linalg.saddle import dense
from ippg.problem.point import Point
from ippg.solver.models.active_set import ActiveSetSolver
from ippg.solver.models.model import Model, ModelSolver, Step
from ippg.solver.models.nonsmooth import Nonsmooth
from ippg.solver.newton.rows import Rows
from ippg.solver.models.general import GeneralSolver


@dataclass(slots=True)
class Plan:
    """A solved model. `solver` can solve it again for other limits."""

    step: Step
    length: float  # in units of the variables' sizes
    damping: float
    reach: float  # the share of the violation that the step was asked to remove
    solver: ModelSolver
    curvature: Curvature  # as solved: damped and made convex
    lower: Array
    upper: Array
    softness: Array | None


class Planner:
    def __init__(
        self,
        point: Point,
        curvature: Curvature,
        rows: Rows,
        term: Nonsmooth,
        sizes: Array,
        last: Step,
        cap: float,
        row_noise: float,
    ) -> None:
        self.point, self.curvature, self.rows, self.term = point, curvature, rows, term
        self.sizes, self.last, self.row_noise = sizes, last, row_noise
        self.bends = curvature.stiffness() * sizes * sizes
        stiffest = float(self.bends.max())
        self.pull = max(float(np.abs(point.gradient * sizes).max()), term.slope)
        self.slope = max(self.pull, 1e-3 * stiffest) or 1.0
        self.least_damping = 1e-9 * self.pull + 1e-15 * stiffest or 1.0
        total = float(np.abs(point.gradient) @ sizes) + term.slope * sizes.size
        self.cap = max(cap, X("CAP", 1e3) * max(self.slope, total * rows.m**0.5 / 10))
        self.cap = min(self.cap, 1e12 * (self.pull or self.slope))
        self.g_curvature = 0.0

        self.stiffening: Array | None = None  # per row
        self.convex = curvature.plus(self.least_damping / sizes**2)
        self.soft = False

    def first(self) -> Plan | None:
        if not self.curvature.is_dense:
            return self.plan(0.0)
        face = self.last
        self._convexify(face)
        plan = self.plan(0.0)
        if plan is None or self.stiffening is None or not X("RESOLVE", 1):
            return plan
        # Stiffening holds a step back from leaving the face, so drop it where the step left.
        step = plan.step
        y = face.y * ((step.y * face.y > 0) | ~self.rows.inequality)
        normal = face.normal * (step.w == face.w)
        if np.count_nonzero(y) + np.count_nonzero(normal) == np.count_nonzero(face.y) + np.count_nonzero(face.normal):
            return plan
        self._convexify(Step(face.w, face.d, y, normal, face.y_box))
        return self.plan(0.0)

    def plan(self, damping: float, reach: float = 1.0) -> Plan | None:
        """Meet the linearised rows if that takes multipliers under the cap, else soften them."""
        rows = self.rows
        margin = 4 * rows.rounding * rows.inequality
        aim = rows.c if reach == 1 else rows.c - (1 - reach) * rows.excess
        lower, upper = rows.lb - aim + margin, rows.ub - aim - margin
        if not self.soft:
            cap = ~rows.kept / (rows.weights * self.cap) if rows.violation else None
            plan = self._solve(damping, reach, lower, upper, None, cap)
            if plan is not None or not rows.violation:
                return plan
            self.soft = True
            if self.stiffening is not None:
                self._convexify(self.last)
        softness = ~rows.kept * (reach * rows.violation / self.cap) / rows.weights**2
        return self._solve(damping, reach, lower, upper, softness, None)

    def projection(self) -> Plan | None:
        """The multipliers that fit the gradient best, with nearly active rows taken as active."""
        rows, near = self.rows, 1e-9 * self.rows.scale
        lower, upper = rows.lb - rows.c, rows.ub - rows.c
        lower, upper = np.where(lower > -near, 0.0, lower), np.where(upper < near, 0.0, upper)
        self.convex, self.stiffening = Curvature(np.zeros(self.sizes.size)), None
        if self.curvature.is_dense:
            self.convex = self.convex._replace(matrix=np.zeros_like(self.curvature.matrix))
        return self._solve(max(self.pull, self.least_damping), 1.0, lower, upper, None, None)

    def _solve(
        self, damping: float, reach: float, lower: Array, upper: Array, softness: Array | None, cap: Array | None
    ) -> Plan | None:
        term, rows, point = self.term, self.rows, self.point
        curvature, gradient = self.convex, point.gradient
        if damping:
            curvature = curvature.plus(damping / self.sizes**2)
        if self.stiffening is not None and softness is None:
            # Centred on the rows' targets, the stiffening leaves their multipliers alone too.
            gradient = gradient + rows.jacobian.T @ (self.stiffening * (reach * rows.excess))
        slope = max(self.slope, damping)
        model = Model(point.x, gradient, curvature, rows.jacobian, self.sizes, slope, self.row_noise)
        step = None
        small = term.term is None and curvature.is_dense and rows.m + point.x.size <= 300 and not X("NOAS", 0)
        if small:
            solver = ActiveSetSolver(model, term.lb, term.ub, self.last)
            step = solver.solve(lower, upper, softness, cap)
        if step is None and (not small or cap is None):
            solver = GeneralSolver(model, term, self.last)
            step = solver.solve(lower, upper, softness, cap)
        if step is None:
            return None
        length = float(np.abs(step.d / self.sizes).max())
        return Plan(step, length, damping, reach, solver, curvature, lower, upper, softness)

    def _convexify(self, face: Step) -> None:
        sizes, rows, n = self.sizes, self.rows, self.sizes.size
        squares = sizes * sizes[:, None]
        matrix = self.curvature.matrix * squares
        shift = self.g_curvature * sizes * sizes
        matrix.ravel()[:: n + 1] += self.curvature.diagonal * sizes * sizes + shift + self.least_damping
        self.stiffening = None
        if not is_definite(matrix):
            active = (((face.y != 0) | ~rows.inequality) & (rows.kept | (not self.soft))).nonzero()[0]
            normals = dense(rows.jacobian[active]) * sizes
            squared = np.einsum("ij,ij->i", normals, normals) + 1e-300
            normals = np.concatenate((normals / np.sqrt(squared)[:, None], np.eye(n)[self.term.held(face)]))
            matrix, weight = convexify(matrix, normals, self.least_damping, self.ceiling)
            if weight:
                self.stiffening = np.zeros(rows.m)
                self.stiffening[active] = weight / squared
        self.convex = Curvature(np.full(n, -self.g_curvature), matrix / squares)

    def shorter(self, plan: Plan, length: float) -> Plan | None:
        """A plan of about the given length: more damped, and asking less of the rows."""
        rows, reach = self.rows, plan.reach
        if plan.softness is None and rows.violation:
            needed = float((np.abs(rows.excess) / (rows.scale + 1e-300)).max())
            reach = min(reach, max(length / needed, reach * length / plan.length))
        short: Plan | None = None
        for _ in range(8):
            if short is None:
                step, share = plan.step, length / plan.length
                square = float(np.square(step.d / self.sizes).sum())
                bend = abs(step.d @ plan.curvature.times(step.d)) / square
                # A step that ends at a vertex pushes harder than its curvature shows.
                push = -(self.point.gradient @ step.d) / square
                damping = max(2 * plan.damping, plan.damping + bend * (1 / share - 1), X("PUSH", 0.5) * push / share)
            else:
                share = (1 / length - 1 / plan.length) / (1 / short.length - 1 / plan.length)
                damping = plan.damping + share * (short.damping - plan.damping)
            new = self.plan(damping, reach)
            for _ in range(6):
                if new is None:
                    damping = 10 * damping + self.least_damping
                    new = self.plan(damping, reach)
            if new is None:
                break
            if new.length <= 1.5 * length:
                if new.length >= X("UNDER", 0.3) * length or short is not None or not new.length:
                    return new
                short = new
                continue
            if new.length > (plan.length * length) ** 0.5 and new.softness is None and short is None:
                reach *= length / new.length
            plan = new
        return short
