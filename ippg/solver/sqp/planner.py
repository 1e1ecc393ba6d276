"""From one point's derivatives to a step of a chosen length."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ippg.arrays import Array, dense_rows, largest, product
from ippg.linalg.convexify import convexify, is_definite
from ippg.linalg.curvature import Curvature
from ippg.problem.point import Point
from ippg.solver.sqp.models.active_set import ActiveSetSolver
from ippg.solver.sqp.models.general import GeneralSolver
from ippg.solver.sqp.models.model import Model, ModelSolver, Step
from ippg.solver.sqp.models.nonsmooth import Nonsmooth
from ippg.solver.sqp.rows import Rows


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
    jump: float  # see `Subproblem.jump`
    bend: float | None = None  # see `Planner.bend`


@dataclass
class Planner:
    point: Point
    sizes: Array
    rows: Rows
    term: Nonsmooth
    curvature: Curvature
    last: Step  # the step that led here, whose face is the first guess
    cap: float  # on the force of the soft rows; past it they give way
    ceiling: float  # see `convexify`
    inside: bool  # whether the point is in g's domain
    g_curvature: float  # what a curved set adds to `curvature`

    def __post_init__(self) -> None:
        sizes, term, rows = self.sizes, self.term, self.rows
        self.metric = 1 / (sizes * sizes)
        #: The objective's second-order change, and its first, when a variable moves by its size.
        self.bends = self.curvature.stiffness() / self.metric
        slopes = np.abs(self.point.gradient)
        self.stiffest, self.pull = largest(self.bends), max(largest(slopes * sizes), term.slope)
        self.slope = max(self.pull, 1e-3 * self.stiffest) or 1.0
        self.least_damping = 1e-9 * self.pull + 1e-15 * self.stiffest or 1.0
        self.variation = slopes.dot(sizes) + term.slope * sizes.size
        usual = max(1e3 * self.slope, 1e2 * self.variation * math.sqrt(rows.m))
        self.most_cap = 1e9 * (max(1e3 * self.pull, 1e2 * self.variation) or usual)
        self.cap = min(max(self.cap, usual), self.most_cap)
        #: The violation that soft rows give way to. Entering g's domain may itself cause one.
        self.misfit = rows.violation + (rows.any_soft and not self.inside)
        self._has_faces = rows.any_inequality or term.bounded or term.g is not None
        self.soft, self.radius = False, np.inf
        self.stiffening: Array | None = None  # per row
        self.convex = self.curvature

    def first(self, radius: float) -> Plan | None:
        """The undamped plan. It may well be longer than `radius`."""
        self.radius = radius
        if not self.curvature.is_dense or self._g_may_convexify():
            self.convex = self.curvature.plus(self.least_damping * self.metric)
            plan = self.plan(0.0)
            if not self.curvature.is_dense or (plan is not None and self._is_minimum(plan)):
                return plan
            self.soft = False
        self._convexify(self.last.y)
        plan = self.plan(0.0)
        if plan is None or self.stiffening is None or not self._has_faces:
            return plan
        # Stiffening holds a step back from leaving the face, so drop it where the step left.
        y, held = self.last.y, self.term.held(self.last)
        left_rows = (plan.step.y * y <= 0) & (y != 0) & self.rows.inequality
        left_bounds = held & (plan.step.d != 0)
        if not (np.count_nonzero(left_rows) or np.count_nonzero(left_bounds)):
            return plan
        self._convexify(y * ~left_rows, held ^ left_bounds)
        return self.plan(0.0)

    def _g_may_convexify(self) -> bool:
        """Near a solution, a g that is curved or couples entries can make up for a concave f."""
        return not self.term.has_kinks and 0 < largest(np.abs(self.last.d) / self.sizes) < 0.1

    def _is_minimum(self, plan: Plan) -> bool:
        """Whether the model, g included, curves upward along a step of sane length."""
        of_g = (plan.step.normal - self.last.normal).dot(plan.step.d)
        return plan.length < self.radius and self.bend(plan) + of_g > 0

    def plan(self, damping: float, reach: float = 1.0) -> Plan | None:
        """Meet the linearised rows if that takes a force under the cap, else soften them."""
        rows = self.rows
        aim = rows.c if reach == 1 else rows.c - (1 - reach) * rows.excess
        lower, upper = rows.lb - aim, rows.ub - aim
        if rows.any_inequality:
            margin = rows.rounding * rows.inset
            lower, upper = lower + margin, upper - margin
        if not self.soft:
            cap = rows.soft_spans / self.cap if self.misfit else None
            plan = self._solve(damping, reach, lower, upper, None, cap)
            if plan is not None or not self.misfit:
                return plan
            self.soft = True
            if self.stiffening is not None:
                self._convexify(self.last.y)
        softness = rows.soft * (reach * self.misfit / self.cap) / rows.weights**2
        return self._solve(damping, reach, lower, upper, softness, None)

    def damped(self, damping: float, reach: float = 1.0) -> Plan | None:
        """The plan with this damping, or with as much more as makes the model solvable."""
        for _ in range(10):
            plan = self.plan(damping, reach)
            if plan is not None:
                return plan
            damping = max(10 * damping, 1e-3 * self.stiffest, 1e-3 * self.slope)
        return None

    def shorter(self, plan: Plan, length: float) -> Plan | None:
        """A plan of about the given length: more damped, and asking less of the rows."""
        rows, reach, self.radius = self.rows, plan.reach, length
        if plan.jump > length and (local := self.plan(plan.damping, reach)) is not None:
            if 0 < local.length <= 1.5 * length:
                return local
            plan = local if local.length else plan
        if plan.softness is None and rows.violation:
            needed = largest(np.abs(rows.excess) / (rows.scale + 1e-300))
            reach = min(reach, max(length / needed, reach * length / plan.length))
        short: Plan | None = None
        for count in range(8):
            damping = self._damping_for(length, plan, short)
            new = self.damped(damping if short else max(damping, 3**count * plan.damping), reach)
            if new is None:
                break
            if new.length <= 1.5 * length:
                if new.length >= 0.3 * length or short is not None or not new.length:
                    return new
                short = new
                continue
            # A step that damping hardly shortens is spent on the rows.
            if (
                new.length / length > plan.length / new.length
                and new.softness is None
                and short is None
            ):
                reach *= length / new.length
            plan = new
        return short

    def _damping_for(self, length: float, long: Plan, short: Plan | None) -> float:
        """The inverse of a step's length is nearly linear in the damping."""
        if short is not None:
            share = (1 / length - 1 / long.length) / (1 / short.length - 1 / long.length)
            return long.damping + share * (short.damping - long.damping)
        d, shrink = long.step.d, long.length / length
        square = d.dot(self.metric * d)
        bend = abs(d.dot(long.curvature.times(d))) / square
        # A step that ends at a vertex pushes harder than its curvature shows.
        push = -(self.point.gradient.dot(d) + self.term.change(self.last.g, long.step)) / square
        if long.softness is not None:
            push += self.rows.force(long.step.y) * (self.rows.violation - self.left(d)) / square
        return max(2 * long.damping, long.damping + bend * (shrink - 1), push * shrink / 2)

    def bend(self, plan: Plan) -> float:
        """The true curvature along a plan's step: d.B d."""
        if plan.bend is None:
            plan.bend = plan.step.d.dot(self.curvature.times(plan.step.d))
        return plan.bend

    def left(self, d: Array) -> float:
        """The violation of the linearised rows after a step."""
        rows = self.rows
        return rows.charge(rows.beyond(rows.c + rows.jacobian.dot(d)))

    def projection(self) -> Plan | None:
        """A plan for its multipliers alone: they fit the gradient best, whatever the Hessian."""
        rows, n = self.rows, self.sizes.size
        near, lower, upper = 1e-9 * rows.scale, rows.lb - rows.c, rows.ub - rows.c
        lower, upper = np.where(lower > -near, 0.0, lower), np.where(upper < near, 0.0, upper)
        self.stiffening = None
        self.convex = Curvature(np.zeros(n), np.zeros((n, n)) if self.curvature.is_dense else None)
        return self._solve(max(self.pull, self.least_damping), 1.0, lower, upper, None, None)

    def _solve(
        self,
        damping: float,
        reach: float,
        lower: Array,
        upper: Array,
        softness: Array | None,
        cap: Array | None,
    ) -> Plan | None:
        term, rows, x, gradient = self.term, self.rows, self.point.x, self.point.gradient
        curvature = self.convex.plus(damping * self.metric) if damping else self.convex
        if self.stiffening is not None and softness is None and rows.violation:
            # Centred on the rows' targets, the stiffening leaves their multipliers alone too.
            gradient = gradient + (self.stiffening * (reach * rows.excess)) @ rows.jacobian
        # Differences blur dependent rows into nearly dependent ones, so give them more play.
        play = 1e-11 if rows.problem.differenced else 1e-18
        slope, check = max(self.slope, damping), rows.problem.budget.check
        model = Model(
            x, gradient, curvature, rows.jacobian, self.sizes, slope, play, self.radius, check
        )
        solver: ModelSolver
        step, jump = None, 0.0
        small = term.g is None and curvature.is_dense and rows.m + x.size <= 300
        if small:
            solver = ActiveSetSolver(model, (term.lb, term.ub) if term.bounded else None, self.last)
            step = solver.solve(lower, upper, softness, cap)
        if step is None and (not small or cap is None):
            solver = GeneralSolver(model, term, self.last)
            step, jump = solver.solve(lower, upper, softness, cap), solver.sub.jump
        if step is None:
            return None
        length = largest(np.abs(step.d) / self.sizes)
        return Plan(step, length, damping, reach, solver, curvature, lower, upper, softness, jump)

    def _convexify(self, y: Array, held: Array | None = None) -> None:
        """Make the dense Hessian definite, around the face of these rows and held entries."""
        sizes, rows, n = self.sizes, self.rows, self.sizes.size
        added = self.least_damping * self.metric
        matrix = self.curvature.plus(
            added + self.g_curvature if self.g_curvature else added
        ).explicit()
        self.stiffening = None
        if not is_definite(matrix):
            active = (y != 0) | ~rows.inequality
            active = (active & rows.kept if self.soft else active).nonzero()[0]
            normals = dense_rows(rows.jacobian, active) * sizes
            squared = np.add.reduce(normals * normals, 1) + 1e-300
            gram = product(normals.T / squared, normals)
            gram.ravel()[:: n + 1] += self.term.held(self.last) if held is None else held
            squares = sizes * sizes[:, None]
            matrix, weight = convexify(matrix * squares, gram, self.least_damping, self.ceiling)
            matrix /= squares
            if weight:
                self.stiffening = np.zeros(rows.m)
                self.stiffening[active] = weight / squared
        self.convex = Curvature(np.zeros(n) - self.g_curvature, matrix)
