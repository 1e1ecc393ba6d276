"""The Lagrangian's Hessian at one point, measured a column at a time as the search needs it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ippg.arrays import Array, dense
from ippg.problem.evaluator import Evaluator, least_move
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.monitor import Monitor

#: The length of a probe, relative to its variable's scale. It is long, since the moves that the
#: model is to predict are far longer. Differences of differences need a longer one still.
_PROBE, _DIFFERENCED_PROBE = 1e-3, 3e-2
#: The variance of log|z| for a normal z.
_LOG_VARIANCE = np.pi**2 / 8
#: The spread of the columns' magnitudes is believed as far as it exceeds this many times chance.
_CHANCE = 2.0
#: While the logarithms of the measured diagonal entries deviate by less than the first number, the
#: variables may well be standardised. The second is then a further variance that is not believed.
_ALIKE, _CORRELATION = 0.2, 0.4
#: An unmeasured diagonal entry is guessed this many standard deviations too low. That makes its
#: variable look too good, so it is measured rather than missed.
_OPTIMISM = 2.0


class Columns:
    """A cache. A column costs one gradient, or one product with a Hessian that the user gave."""

    def __init__(self, measure: Callable[[int], Array | None], n: int, diagonal: Array | None):
        self._measure, self._exact_diagonal = measure, diagonal
        self._columns: dict[int, Array] = {}
        self._log_sums, self._log_counts = np.zeros(n), np.zeros(n)
        self.known = np.zeros(n, dtype=bool)
        self.diagonal = np.full(n, np.nan)  # of the known columns
        self.count = 0  # of the measurements, failed ones too

    def add_diagonal(self, added: Array) -> None:
        """Before any column is fetched."""
        measure, entries = self._measure, np.arange(added.size)

        def column(entry: int) -> Array | None:
            found = measure(entry)
            return None if found is None else found + added * (entries == entry)

        self._measure = column
        if self._exact_diagonal is not None:
            self._exact_diagonal = self._exact_diagonal + added

    def fetch(self, entry: int) -> bool:
        """Measure a column unless it is known. False if that cannot be done."""
        if self.known[entry]:
            return True
        self.count += 1
        column = self._measure(entry)
        if column is None or not np.isfinite(column).all():
            return False
        self._columns[entry], self.known[entry], self.diagonal[entry] = column, True, column[entry]
        telling = column != 0
        telling[entry] = False
        if telling.any():
            logs = np.log(np.abs(column), where=telling, out=np.zeros(column.size))
            self._log_sums += logs - telling * (logs.sum() / np.count_nonzero(telling))
            self._log_counts += telling
        return True

    def block(self, entries: Array) -> Array:
        """These known columns, as rows."""
        return np.array([self._columns[entry] for entry in entries]).reshape(-1, self.known.size)

    @property
    def are_uncoupled(self) -> bool:
        return bool(self.known.any() and not self._log_counts.any())

    def guessed_diagonal(self) -> Array:
        """The diagonal, with a low guess where it is unknown.

        A variable's units scale its entry in every known column, and its diagonal entry twice.
        """
        if self._exact_diagonal is not None:
            return self._exact_diagonal
        sample = self.diagonal > 0
        if not sample.any():
            return np.ones(sample.size)
        counts = np.maximum(self._log_counts, 1)
        units = self._log_sums / counts
        chance = _CHANCE * _LOG_VARIANCE * np.mean(1 / counts)
        measured = np.log(self.diagonal[sample])
        explained = chance + _CORRELATION * (measured.std() < _ALIKE)
        belief = max(1 - explained / (units.var() + 1e-300), 0.0)
        units *= 2 * belief
        offsets = measured - units[sample]
        doubt = _OPTIMISM * offsets.std() + belief * np.sqrt(chance)
        guess = np.exp(units + (offsets.mean() - doubt))
        return np.where(self.known, self.diagonal, guess)


def has_hessians(problem: Problem) -> bool:
    return problem.exact_objective and bool(problem.exact_constraints.all())


def columns_at(
    problem: Problem, monitor: Monitor, point: Point, y: Array, strict: Array, scales: Array
) -> Columns:
    n = problem.n
    if not has_hessians(problem):
        return Columns(_Differences(problem, monitor, point, y, strict, scales).column, n, None)
    hessian = problem.hessian(point, y, strict, scales)
    if sparse.issparse(hessian):
        hessian = sparse.csr_array(hessian)
    elif not isinstance(hessian, np.ndarray):
        return Columns(lambda entry: hessian @ (1.0 * (np.arange(n) == entry)), n, None)
    return Columns(lambda entry: dense(hessian[[entry]])[0], n, hessian.diagonal())


class _Differences:
    """Columns from gradients at probes that keep the bounds and the strict constraints."""

    def __init__(
        self,
        problem: Problem,
        monitor: Monitor,
        point: Point,
        y: Array,
        strict: Array,
        scales: Array,
    ) -> None:
        self.problem, self.monitor, self.evaluator = problem, monitor, Evaluator(problem, strict)
        self.y = y * ~problem.linear
        share = _DIFFERENCED_PROBE if problem.differenced else _PROBE
        self.lengths = share * np.maximum(np.abs(point.x), scales)
        # At an active strict constraint most axes are blocked, so the probes start further in.
        inner = _inward(problem, point, strict, self.lengths)
        self.base = point if inner is None else self._probe(inner, point) or point
        self.base_gradient = self._lagrangian_gradient(self.base)

    def column(self, entry: int) -> Array | None:
        problem, x, length = self.problem, self.base.x, self.lengths[entry]
        ends = np.clip(x[entry] + np.array([length, -length]), problem.lb[entry], problem.ub[entry])
        ends = ends[np.argsort(-np.abs(ends - x[entry]), kind="stable")]
        for move in np.concatenate((ends - x[entry], (ends - x[entry]) / 100)):
            probe = x.copy()
            probe[entry] = np.clip(x[entry] + move, problem.lb[entry], problem.ub[entry])
            if probe[entry] != x[entry] and (there := self._probe(probe, self.base)) is not None:
                change = self._lagrangian_gradient(there) - self.base_gradient
                return change / (probe[entry] - x[entry])
        return None

    def _probe(self, x: Array, near: Point) -> Point | None:
        problem = self.problem
        problem.budget.check()
        if not (trial := self.evaluator.trial(x)).inside:
            return None
        f = problem.objective(x) if problem.any_differences else near.f  # only differences use it
        point = self.monitor.differentiate(x, f, trial.c, self.evaluator.strict)
        return point if point.is_finite() else None

    def _lagrangian_gradient(self, point: Point) -> Array:
        return point.gradient + point.jacobian.T @ self.y if self.y.any() else point.gradient


def _inward(problem: Problem, point: Point, strict: Array, lengths: Array) -> Array | None:
    """A point from which probes of these lengths keep the strict constraints.

    None if they do so from the point itself.
    """
    if not strict.any():
        return None
    jacobian = dense(point.jacobian)
    needed = (np.abs(jacobian) * lengths).max(axis=1)
    needed = np.minimum(needed, (problem.c_ub - problem.c_lb) / 4)
    shift = np.clip(point.c, problem.c_lb + needed, problem.c_ub - needed) - point.c
    near = strict & (shift != 0)
    if not near.any():
        return None
    room = np.minimum(np.minimum(point.x - problem.lb, problem.ub - point.x), lengths)
    move = least_move(jacobian[near], shift[near], room)
    return np.clip(point.x + move, problem.lb, problem.ub) if np.isfinite(move).all() else None
