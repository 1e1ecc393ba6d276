"""What the stages of one run share."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ippg.arrays import Array, largest
from ippg.hessians.curvature import Curvature
from ippg.kkt.ordering import CHEAP_BLOCK, COSTLY_BLOCK
from ippg.kkt.sequence import KKTSystems, constraints_factor_cheaply
from ippg.problem.problem import Problem
from ippg.solver.methods.interior.form import Linearization, SlackForm
from ippg.solver.methods.interior.hessian import HessianModel, padded
from ippg.solver.monitor import Monitor
from ippg.solver.path import Start
from ippg.solver.settings import Settings
from ippg.solver.state import State

#: Constraints that miss by this share of their scales, on average, count as nearly met.
_SMALL_VIOLATION = 1e-7
#: A larger block in the factors makes it worth asking whether the Hessians are to blame.
_FIRST_BLOCK = 2 * CHEAP_BLOCK
#: The time limit under which one costly block is allowed, and how many of them without a limit.
_COSTLY_SECONDS, _MOST_COST = 10.0, 8.0
#: See `Context.barrier_weights`. A constraint on up to ten variables has the usual weight of 1.
_WEIGHT_PER_VARIABLE = 0.1
#: An objective that tends to zero keeps this share of its first change as its scale.
_LEAST_SCALE = 1e-7
#: After a far start the variation dwarfs the objective. It counts for this many times its size.
_BEYOND_SIZE = 1e3
#: Scales are renewed once a variable has moved by this many of its own.
_OUTGROWN = 1e3
#: A variable on which nothing acts is taken to matter this share as much as the mean one.
_FAINTEST = 1e-8


@dataclass(frozen=True)
class Context:
    problem: Problem
    monitor: Monitor
    form: SlackForm
    systems: KKTSystems
    hessians: HessianModel
    start: Start
    scales: Array  # of w
    strict: Array
    first_change: float  # in f + g at the start, when each entry of w moves by its scale

    @property
    def curved_strict(self) -> Array:
        return self.strict & ~self.problem.linear

    @property
    def may_relax(self) -> bool:
        """Strict constraints may give way only beside equalities or after an infeasible start."""
        relaxable = self.strict & ~self.problem.keep_feasible
        return bool(relaxable.any() and not self.start.strict[: self.form.own_m].all())

    def barrier_weights(self, at: Linearization) -> Array:
        """The product of each gap and its dual on the central path, over mu.

        Steps can only creep along a curved strict constraint once they are near it. One that has
        many variables is therefore kept at a distance, by a weight to match.
        """
        form = self.form
        lengths = np.diff(at.jacobian.indptr) * self.curved_strict
        of_w = np.concatenate((np.ones(form.n), np.maximum(_WEIGHT_PER_VARIABLE * lengths, 1.0)))
        return np.concatenate((of_w[form.limited], np.ones(2 * form.kinked.size)))

    def holds(self, values: Array) -> Array:
        """Which constraints hold strictly, or were let start on a limit and are still there."""
        return self.problem.holds_strictly(values) | (values == self.start.point.c)

    def is_inside(self, values: Array) -> bool:
        """Whether `fun` may be called where the constraints have these values."""
        return bool(np.isfinite(values).all() and self.holds(values)[self.strict].all())

    def differentiate(self, w: Array, f: float, values: Array) -> Linearization | None:
        """None where a derivative is not finite."""
        point = self.monitor.differentiate(w[self.form.variables], f, values, self.strict)
        return self.form.linearize(point) if point.is_finite() else None

    def violation(self, residual: Array) -> float:
        """The l1 norm of c - s, each in its own scale."""
        return float(np.abs(residual / self.scales[self.form.n :]).sum())

    def nearly_feasible(self, residual: Array) -> bool:
        return self.violation(residual) <= _SMALL_VIOLATION * residual.size

    def has_outgrown_scales(self, at: Linearization, w: Array) -> bool:
        """Not while it is far from feasible, since the scales are what limits the violation."""
        travelled = (
            np.abs(at.point.x - self.start.point.x)[: self.form.n] / self.scales[: self.form.n]
        )
        if not largest(travelled) > _OUTGROWN:
            return False
        return largest(np.abs(at.residual(w)) / self.scales[self.form.n :]) <= 1

    def rescaled(self, at: Linearization) -> Context:
        """With scales that allow for how far the variables have come."""
        travelled = np.abs(at.point.x - self.start.point.x)
        return replace(
            self, scales=_scales(self.form, at, np.maximum(self.start.scales, travelled))
        )

    def after_too_much_fill(self, at: Linearization) -> Context | None:
        """Allow costlier factors if the constraints need them, or else drop the given Hessians."""
        most = _largest_block(self.problem.budget.max_time)
        may_grow = self.systems.largest_block < most
        keeps_hessians = may_grow and not constraints_factor_cheaply(at.jacobian)
        if not (keeps_hessians or self.hessians.drop_given() or may_grow):
            return None
        return replace(self, systems=KKTSystems(most), strict=self.strict & self.holds(at.point.c))

    def typical_curvature(
        self, at: Linearization, y: Array, hessian: Curvature, mu: float
    ) -> Array:
        """What each variable would have if all mattered alike, unless its own terms are less."""
        scales = self.scales[: self.form.n]
        curved = hessian.absolute_diagonal() * scales**2
        mean = (self.form.first_order_change(at, self.scales) + curved.sum()) / scales.size or 1.0
        own = self.form.balanced_terms(at, y)[: scales.size] * scales + curved
        return (
            np.clip(own, _FAINTEST * min(mean, self.first_change / scales.size), mean) + mu
        ) / scales**2

    def hessian_diagonal(self, hessian: Curvature) -> Array:
        return np.concatenate((hessian.absolute_diagonal(), np.zeros(self.problem.n_auxiliary)))

    def objective_scale(self, at: Linearization, hessian: Curvature) -> float:
        """What the duality gap is compared with. A constant in f inflates its value."""
        scales = self.monitor.scaling.at(at.point, self.term_at(at), self.hessian_diagonal(hessian))
        value = min(scales.size, self.form.first_order_change(at, self.scales))
        variation = min(scales.variation, _BEYOND_SIZE * scales.size)
        return max(value + variation, _LEAST_SCALE * (scales.value + self.first_change))

    def term_at(self, at: Linearization) -> float:
        return self.form.term(at.point.x)

    def state(
        self, at: Linearization, y: Array, mu: float = 0.0, hessian: Curvature | None = None
    ) -> State:
        state = State(at.point, self.term_at(at), lambda: self.form.multipliers(at, y), mu)
        if hessian is None:
            return state
        return state._replace(hessian=lambda: padded(hessian, self.problem.n))


def context_at(
    problem: Problem, settings: Settings, start: Start, monitor: Monitor
) -> tuple[Context, Linearization]:
    form = SlackForm(problem)
    at = form.linearize(start.point)
    scales = _scales(form, at, start.scales)
    change = form.first_order_change(at, scales) or 1.0
    hessians = HessianModel(problem, start.scales, change / form.n, settings.memory)
    systems = KKTSystems(min(_FIRST_BLOCK, _largest_block(problem.budget.max_time)))
    context = Context(
        problem, monitor, form, systems, hessians, start, scales, start.strict, change
    )
    return context, at


def _largest_block(max_time: float) -> float:
    """A factorisation cannot be interrupted, so none may take much of the time allowed."""
    return float(COSTLY_BLOCK * np.clip(max_time / _COSTLY_SECONDS, 0.01, _MOST_COST) ** (1 / 3))


def _scales(form: SlackForm, at: Linearization, variables: Array) -> Array:
    """Those of x, and for each slack the most that one variable moves its constraint."""
    own, jacobian = variables[: form.n], at.jacobian
    moves = np.zeros(form.m)
    filled = np.diff(jacobian.indptr) > 0
    effects = np.abs(jacobian.data) * own[jacobian.indices]
    moves[filled] = np.maximum.reduceat(effects, jacobian.indptr[:-1][filled])
    # A curved constraint may be flat at the start, and then its distance from a limit tells more.
    room = np.abs([at.c - form.kinks.lb[form.n :], form.kinks.ub[form.n :] - at.c]).min(axis=0)
    moves = np.where(form.problem.linear | np.isinf(room), moves, np.maximum(moves, room))
    return np.concatenate((own, np.where(moves > 0, moves, 1.0)))
