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
from ippg.solver.newton.active_set import ActiveSetSolver
from ippg.solver.newton.model import Model, ModelSolver, Step
from ippg.solver.newton.nonsmooth import Nonsmooth
from ippg.solver.newton.rows import Rows
from ippg.solver.newton.semismooth import STATS, SemismoothSolver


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
        self.cap = max(cap, X("CAP", 1e3) * self.slope)
        self.g_curvature = 0.0

    def plan(self, damping: float, reach: float = 1.0, exact_rows: bool = False) -> Plan | None:
        rows, point = self.rows, self.point
        damping = max(damping, self.least_damping)
        margin = 4 * rows.rounding * rows.inequality
        aim = rows.c - (1 - reach) * rows.excess
        lower, upper = rows.lb - aim + margin, rows.ub - aim - margin
        curvature, gradient = self.curvature.plus(damping / self.sizes**2), point.gradient
        held = None
        if curvature.is_dense:
            curvature, gradient, held = self._convex(curvature, lower, upper, self.last)
        for _ in range(2):
            model = Model(point.x, gradient, curvature, rows.jacobian, self.sizes, self.slope, self.row_noise)
            solved = self._solve(model, lower, upper, reach)
            if solved is None:
                return None
            step, solver, softness = solved
            # Stiffening holds a step back from leaving the face, so drop it where the step left.
            if held is None or _ or not X("RESOLVE", 1):
                break
            still = Step(step.w, step.d, np.where(step.y * self.last.y > 0, step.y, 0), np.where(step.normal * self.last.normal > 0, step.normal, 0))
            if np.count_nonzero(still.y) + np.count_nonzero(still.normal) == np.count_nonzero(self.last.y) + np.count_nonzero(self.last.normal):
                break
            curvature, gradient, held = self._convex(self.curvature.plus(damping / self.sizes**2), lower, upper, still)
        length = float(np.abs(step.d / self.sizes).max())
        return Plan(step, length, damping, reach, solver, curvature, lower, upper, softness)

    def _solve(
        self, model: Model, lower: Array, upper: Array, reach: float
    ) -> tuple[Step, ModelSolver, Array | None] | None:
        term, rows = self.term, self.rows
        if term.term is None and model.curvature.is_dense and rows.m + model.x.size <= 300 and not X("NOAS", 0):
            solver = ActiveSetSolver(model, term.lb, term.ub, self.last)
            solved = self._solve_with(solver, lower, upper, reach)
            if solved is not None:
                return solved
            STATS["asfail"] = STATS.get("asfail", 0) + 1
        return self._solve_with(SemismoothSolver(model, term, self.last), lower, upper, reach)

    def _solve_with(
        self, solver: ModelSolver, lower: Array, upper: Array, reach: float
    ) -> tuple[Step, ModelSolver, Array | None] | None:
        """Meet the linearised rows if that takes multipliers under the cap, else soften them."""
        rows = self.rows
        if rows.violation == 0:
            step = solver.solve(lower, upper, None, None)
            return None if step is None else (step, solver, None)
        step = solver.solve(lower, upper, None, ~rows.kept / (rows.weights * self.cap))
        if step is not None:
            return step, solver, None
        softness = ~rows.kept * (reach * rows.violation / self.cap) / rows.weights**2
        step = solver.solve(lower, upper, softness, None)
        return None if step is None else (step, solver, softness)

    def _convex(
        self, curvature: Curvature, lower: Array, upper: Array, face: Step
    ) -> tuple[Curvature, Array, Array | None]:
        sizes, rows, gradient, n = self.sizes, self.rows, self.point.gradient, self.sizes.size
        matrix = curvature.matrix.copy()
        matrix.flat[:: n + 1] += curvature.diagonal + self.g_curvature
        if is_definite(matrix):
            return Curvature(np.full(n, -self.g_curvature), matrix), gradient, None
        active = ((face.y != 0) | ~rows.inequality).nonzero()[0]
        normals = dense(rows.jacobian[active]) * sizes
        lengths = np.sqrt(np.einsum("ij,ij->i", normals, normals)) + 1e-300
        normals /= lengths[:, None]
        targets = np.where(face.y > 0, upper, lower)[active] / lengths
        held = self.term.held(face)
        all_normals = np.concatenate((normals, np.eye(n)[held]))
        squares = sizes * sizes[:, None]
        matrix, weight = convexify(matrix * squares, all_normals, self.least_damping)
        # Centred on the rows' targets, the added term leaves their multipliers alone too.
        if X("CENTRE", 1):
            gradient = gradient - weight * (targets @ normals) / sizes
        return Curvature(np.full(n, -self.g_curvature), matrix / squares), gradient, active if weight else None

    def shorter(self, plan: Plan, length: float) -> Plan | None:
        """A plan of about the given length: more damped, and asking less of the rows."""
        rows = self.rows
        needed = float(np.max(np.abs(rows.excess) / (rows.scale + 1e-300), initial=0.0))
        damping, reach = plan.damping, min(plan.reach, max(length / (needed + 1e-300), plan.reach * length / plan.length))
        for _ in range(8):
            p = plan.step.d / self.sizes
            share = length / plan.length
            bend = abs(plan.step.d @ self.curvature.times(plan.step.d)) / (p @ p) + plan.damping
            # A step that ends at a vertex pushes harder than its curvature shows.
            push = -(self.point.gradient @ plan.step.d) / (p @ p) if plan.step.y.any() or plan.step.normal.any() else 0.0
            damping = max(2 * damping, damping + bend * (1 / share - 1), X("PUSH", 0.5) * push / share)
            new = self.plan(damping, reach)
            if new is None:
                damping *= 10
                continue
            if new.length <= 1.5 * length:
                return new
            if new.length > plan.length * share**0.5:
                reach *= length / new.length
            plan = new
        return plan if plan.length <= 1.5 * length or new is not None else None
