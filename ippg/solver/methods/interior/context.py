"""What the stages of one run share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ippg.arrays import Array, any_of, largest
from ippg.hessians.curvature import Curvature
from ippg.hessians.sparse import SparseModel
from ippg.kkt.ordering import largest_block
from ippg.kkt.sequence import KKTSystems
from ippg.problem import matrices
from ippg.problem.evaluator import Evaluator, Trial
from ippg.problem.problem import Problem
from ippg.solver.methods.interior.form import SlackForm
from ippg.solver.methods.interior.rows import Linearization, Rows
from ippg.solver.methods.interior.scales import equilibrated, mapped
from ippg.solver.monitor import Monitor
from ippg.solver.path import Start
from ippg.solver.settings import Settings
from ippg.solver.state import State
from ippg.structure import Structure

#: Constraints that miss by this share of their scales, on average, count as nearly met.
_SMALL_VIOLATION = 1e-7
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
#: A variable that starts at 0 takes the scale that the Jacobian suggests if that differs so much.
#: It overstates the controls of a trajectory by the number of its intervals.
_CLEARLY_LESS, _CLEARLY_MORE = 0.1, 1e4


@dataclass(frozen=True)
class Context:
    problem: Problem
    monitor: Monitor
    form: SlackForm
    systems: KKTSystems
    hessians: SparseModel
    evaluator: Evaluator
    start: Start
    origin: Array  # the variables at the start
    scales: Array  # of w
    first_change: float  # in f + g at the start, when each entry of w moves by its scale

    @cached_property
    def strict(self) -> Array:
        """Marks the rows that must hold wherever `fun` is called."""
        rows = self.form.rows
        return np.concatenate(
            (self.evaluator.strict[: rows.own_m], np.zeros(rows.sources.size, bool))
        )

    @cached_property
    def curved_strict(self) -> Array:
        """The indices of those that are not linear."""
        return (self.evaluator.strict & ~self.problem.linear).nonzero()[0]

    @cached_property
    def curved_strict_pairs(self) -> Array:
        marks = np.zeros(self.form.size, bool)
        marks[self.form.n + self.curved_strict] = True
        return marks[self.form.limited].nonzero()[0]

    @cached_property
    def may_relax(self) -> bool:
        """Strict constraints may give way only beside equalities or after an infeasible start."""
        relaxable = self.evaluator.strict & ~self.problem.keep_feasible
        return any_of(relaxable) and any_of(~self.start.strict[: self.form.rows.own_m])

    def relaxed(self) -> Context:
        problem = self.problem
        return replace(
            self, evaluator=Evaluator(problem, problem.keep_feasible, self.start.point.c)
        )

    def barrier_weights(self, at: Linearization) -> tuple[Array | float, float]:
        """The product of each gap and its dual on the central path, and their sum, over mu.

        Steps can only creep along a curved strict constraint once they are near it. One that has
        many variables is therefore kept at a distance, by a weight to match.
        """
        form, pairs, matrix = self.form, self.curved_strict_pairs, at.jacobian.matrix
        if not pairs.size:
            return 1.0, form.degree
        rows, weights = form.limited[pairs] - form.n, np.ones(form.pairs)
        if isinstance(matrix, np.ndarray):
            lengths = np.count_nonzero(matrix[rows], axis=1)
        else:
            lengths = matrix.indptr[rows + 1] - matrix.indptr[rows]
        weights[pairs] = np.maximum(_WEIGHT_PER_VARIABLE * lengths, 1.0)
        return weights, form.degree - form.pairs + float(weights.sum())

    def trial(self, w: Array) -> tuple[Trial, Array]:
        """The problem's constraints at w, and the values of all rows. `fun` is not called."""
        rows = self.form.rows
        trial = self.evaluator.trial(rows.lifted(w))
        return trial, rows.values(w, trial.c)

    def differentiate(self, trial: Trial, f: float, c: Array) -> Linearization | None:
        """None where f or a derivative is not finite."""
        if f != f:
            return None
        point = self.monitor.differentiate(trial.x, f, trial.c, self.evaluator.strict)
        return self.form.rows.linearize(point, c) if point.is_finite() else None

    def evaluate(self, w: Array) -> Linearization | None:
        """None where `fun` may not be called, too."""
        trial, c = self.trial(w)
        return self.differentiate(trial, self.evaluator.value(trial), c)

    def hessian(self, at: Linearization, y: Array, since: Linearization | None = None) -> Curvature:
        """The Lagrangian's at an evaluated point, with what the step `since` another one shows."""
        assert at.own is not None
        m = self.form.rows.own_m
        if since is not None and since.own is not None:
            self.hessians.learn(since.own, at.own, y[:m])
        return self.hessians.at(at.own, y[:m], self.strict[:m], self.hessians.scales)

    @cached_property
    def _row_weights(self) -> Array:
        return 1 / self.scales[self.form.n :]

    def violation(self, residual: Array) -> float:
        """The l1 norm of c - s, each in its own scale."""
        return float(np.abs(residual).dot(self._row_weights))

    def nearly_feasible(self, violation: float) -> bool:
        return violation <= _SMALL_VIOLATION * self.form.rows.m

    def sizes(self, w: Array) -> Array:
        """The variables' scales, or how far they have come."""
        n = self.form.n
        return np.maximum(self.scales[:n], np.abs(w[:n] - self.origin))

    def has_outgrown_scales(self, at: Linearization, w: Array) -> bool:
        """Not while it is far from feasible, since the scales are what limits the violation."""
        n = self.form.n
        if not largest(np.abs(w[:n] - self.origin) / self.scales[:n]) > _OUTGROWN:
            return False
        return largest(np.abs(at.residual(w)) * self._row_weights) <= 1

    def rescaled(self, at: Linearization, w: Array) -> Context:
        return replace(self, scales=_scales(self.form, at, self.sizes(w)))

    def balanced_terms(self, at: Linearization, y: Array) -> Array:
        """The size of the terms that cancel in each entry of the Lagrangian's gradient."""
        terms = np.abs(at.gradient) + at.jacobian.transposed_magnitudes @ np.abs(y)
        return terms + self.form.slopes[: self.form.n]

    def typical_curvature(
        self, at: Linearization, w: Array, y: Array, hessian: Curvature, mu: float
    ) -> Array:
        """What each variable would have if all mattered alike, unless its own terms are less."""
        sizes = self.sizes(w)
        curved = np.abs(hessian.diagonal) * sizes
        if hessian.matrix is not None:
            curved += mapped(hessian.matrix, np.abs) @ sizes
        mean = (self.first_change + (curved + np.abs(at.gradient)).dot(sizes)) / sizes.size
        own = (self.balanced_terms(at, y) + curved) * sizes
        own = np.maximum(own, _FAINTEST * self.first_change / sizes.size)
        return (np.minimum(own, mean) + mu * (self.form.degree > 0)) / (sizes * sizes)

    def hessian_diagonal(self, hessian: Curvature) -> Array:
        """By the problem's variables."""
        diagonal, added = hessian.absolute_diagonal(), self.problem.n_auxiliary
        if diagonal.size == self.problem.n and not added:
            return diagonal
        return np.concatenate((diagonal[: self.form.rows.own_n], np.zeros(added)))

    def objective_scale(self, at: Linearization, w: Array, hessian: Curvature) -> float:
        """What the duality gap is compared with. A constant in f inflates its value."""
        x = w[: self.form.n]
        span = np.minimum(np.abs(x - self.origin), np.abs(x))
        term = abs(self.form.term(w))
        first_order = float(np.abs(at.gradient).dot(span)) + term
        size = abs(at.f) + first_order
        variation = first_order + (hessian.absolute_diagonal() * span).dot(span)
        value = min(size, self.first_change) + min(variation, _BEYOND_SIZE * size)
        return max(value, _LEAST_SCALE * (size + self.first_change))

    def state(
        self, at: Linearization, y: Array, mu: float = 0.0, hessian: Curvature | None = None
    ) -> State:
        assert at.point is not None
        form, term = self.form, self.problem.term
        g = 0.0 if term is None else term.value(at.point.x)
        model = None if hessian is None else lambda: form.rows.by_problem(hessian)
        multipliers = partial(form.multipliers, at, y)
        return State(at.point, g, multipliers, mu, self.hessians.save, hessian=model)


def context_at(
    problem: Problem,
    settings: Settings,
    start: Start,
    monitor: Monitor,
    before_dense_hessian: Callable[[], None],
) -> tuple[Context, Linearization]:
    structure = Structure() if problem.term is None else problem.term.structure(problem.n)
    assert structure is not None
    rows = Rows(problem, structure)
    form, origin = SlackForm(rows, structure.kinks), rows.variables_of(start.point)
    at = rows.linearize(start.point, rows.values(origin, start.point.c))
    own = start.scales[: rows.own_n]
    is_known = origin[: rows.own_n] != 0
    if not (rows.is_linear or is_known.all()):
        own_jacobian = at.jacobian.magnitudes
        if rows.sources.size:
            own_jacobian = own_jacobian[: rows.own_m, : rows.own_n]
        balanced = equilibrated(own_jacobian, own, is_known)
        differs = (balanced < _CLEARLY_LESS * own) | (balanced > _CLEARLY_MORE * own)
        own = np.where(differs & ~is_known, balanced, own)
    scales = _scales(form, at, rows.with_extra_scales(own, at.jacobian.magnitudes))
    change = form.first_order_change(at, scales) or 1.0
    inner = problem.inner if problem.n_auxiliary else problem  # type: ignore[attr-defined]
    context = Context(
        problem,
        monitor,
        form,
        KKTSystems(largest_block(problem.budget.max_time), settings.cache),
        SparseModel(
            inner,
            own,
            change / form.n,
            settings.memory,
            form.n,
            settings.cache,
            before_dense_hessian,
        ),
        Evaluator(problem, start.strict, start.point.c),
        start,
        origin,
        scales,
        change,
    )
    context.hessians.resume(start.memory, None)
    return context, at


def _scales(form: SlackForm, at: Linearization, variables: Array) -> Array:
    """Those of the variables, and for each slack the most that one of them moves its row."""
    moves = matrices.largest(matrices.scale_columns(at.jacobian.magnitudes, variables), 1, 0.0)
    if not form.rows.is_linear:
        # A curved constraint may be flat at the start. Its distance from a limit then tells more.
        own, problem = slice(form.rows.own_m), form.rows.problem
        room = np.minimum(
            np.abs(at.c[own] - problem.c_lb[own]), np.abs(at.c[own] - problem.c_ub[own])
        )
        moves[own] = np.maximum(
            moves[own], np.where(problem.linear[own] | np.isinf(room), 0.0, room)
        )
    return np.concatenate((variables, np.where(moves > 0, moves, 1.0)))
