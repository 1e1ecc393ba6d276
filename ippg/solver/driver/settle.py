"""Put the answer of a lifted problem exactly on the kinks, and in the sets, of its terms.

A method ends with u exactly there, but with x only near u. So the entries that a term holds are
copied to x, those that it holds equal are averaged, and the free ones make up for both in the
sets and the constraints. All these moves are as small as the errors in the links.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ippg.arrays import EPS, Array, Matrix, clip, largest
from ippg.maps import formed
from ippg.problem.budget import OutOfBudget
from ippg.problem.evaluator import Evaluator, least_move
from ippg.problem.lifted import LiftedProblem
from ippg.problem.matrices import stack
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver import endings
from ippg.solver.driver.pins import Pins, SimpleRows, held_entries, nearly_held, simple_rows
from ippg.solver.state import Ending, State, Status
from ippg.term import Image, Term

#: The point with its derivatives, from x, f, c and the strict constraints.
Differentiate = Callable[[Array, float, Array, Array], Point]

_MOST_ROUNDS, _MOST_PRODUCTS = 30, 1000
_ROUNDINGS = 16 * EPS
#: Ties and dust may change an entry of the Lagrangian's gradient by this share of its terms.
_HARMLESS = 1e-6
#: And they may raise the objective, or a violation, by this share.
_HARMLESS_RISE = 1e-9
_APART = (
    "x meets each term of `prox` within the tolerance, but no point near it is in all their sets "
    "at once, with no count exceeded. Tighten `tol`, or try another x0."
)


class OnEntries(NamedTuple):
    """A term that acts on x[entries] itself."""

    term: Term
    entries: Array


def settled(problem: Problem, ending: Ending, differentiate: Differentiate) -> Ending:
    """After a limit or a callback's stop, the caller wants no further calls, so those stay."""
    at_rest = ending.status in (Status.SOLVED, Status.STALLED)
    if not (at_rest and isinstance(problem, LiftedProblem)):
        return ending
    settling = Settling(problem, ending.state, differentiate)
    if not (settling.simple or settling.counted_rows):
        return ending
    try:
        state = settling.attempt(thorough=True) or settling.attempt(thorough=False)
    except OutOfBudget:
        state = None
    if state is not None:
        return replace(ending, state=state)
    if ending.status == Status.SOLVED and not settling.holds(settling.x):
        return endings.stalled(ending.state, _APART)
    return ending


class Settling:
    def __init__(self, problem: LiftedProblem, state: State, differentiate: Differentiate) -> None:
        self.problem, self.state, self.differentiate = problem, state, differentiate
        n = problem.inner.n
        self.x = state.point.x[:n]
        images = [image for image in map(_with_rows, problem.images) if image is not None]
        found = [(image, simple_rows(image.matrix)) for image in images]
        self.simple = [(image, rows) for image, rows in found if rows is not None]
        self.on_x = [OnEntries(i.term, i.matrix.indices) for i in problem.images if i.copies]
        self.on_x += [] if problem.direct is None else [OnEntries(problem.direct, np.arange(n))]
        #: The rows of maps that a count needs at a center, which is 0 as a rule, and that center.
        self.counted_rows = []
        for image in images:
            u = state.point.x[problem.entries_of(image)]
            counting = None if image.term.convex or image.copies else image.term.counting(len(u))
            if counting is not None:
                off = np.flatnonzero(counting.count.switched & (u == counting.count.center))
                self.counted_rows.append((image.matrix[off], u[off]))

    def holds(self, x: Array) -> bool:
        """Whether x is in the set of each term that acts on it, and exceeds no count."""
        if not all(_is_inside(term, x[entries]) for term, entries in self.on_x):
            return False
        return not any(
            np.any(np.abs(rows @ x - center) > len(x) * _ROUNDINGS * (abs(rows) @ np.abs(x)))
            for rows, center in self.counted_rows
        )

    def attempt(self, thorough: bool) -> State | None:
        """The settled state, or None. To be `thorough` is to take in all ties and all dust."""
        problem, old, m = self.problem, self.state.point, self.problem.inner.m
        strict = problem.strict_at(old.c)
        x = self._restored(self._pins(thorough), Evaluator(problem.inner, strict[:m], old.c[:m]))
        if x is None:
            return None
        whole = np.concatenate([x, old.x[len(x) :]])
        for image in problem.images:
            if image.copies:
                whole[problem.entries_of(image)] = x[image.matrix.indices]
        if np.array_equal(x, self.x):
            return self.state
        new = self.differentiate(
            whole, problem.objective(whole), problem.constraint_values(whole), strict
        )
        if not new.is_finite() or (
            thorough and not (self._as_feasible(new) and self._as_optimal(new))
        ):
            return None
        assert problem.term is not None
        g = problem.term.value(whole)
        return self.state._replace(point=new, g=self.state.g if g is None or g == np.inf else g)

    def _pins(self, thorough: bool) -> Pins:
        problem, x = self.problem, self.x
        subgradient, pins = self.state.multipliers().subgradient, Pins(len(x))
        if problem.direct is not None:
            entries, zeros = np.arange(len(x)), np.zeros(len(x))
            itself = SimpleRows(entries, zeros + 1, entries, entries, zeros)
            _add_pins(pins, problem.direct, itself, x, subgradient[: len(x)], thorough)
        for image, rows in self.simple:
            if thorough or _must_be_exact(image):
                where = problem.entries_of(image)
                u = self.state.point.x[where]
                _add_pins(pins, image.term, rows, u, subgradient[where], thorough)
        on_bound = np.flatnonzero((x == problem.inner.lb) | (x == problem.inner.ub))
        pins.pin(on_bound, x[on_bound])
        return pins

    def _restored(self, pins: Pins, evaluator: Evaluator) -> Array | None:
        """Newton's method on the face, for the sets and for the constraints that are at a limit."""
        inner, point = self.problem.inner, self.state.point
        jacobian = self.problem.unlifted(point).jacobian if inner.m else np.zeros((0, inner.n))
        before = point.c[: inner.m]
        rounding = _ROUNDINGS * (np.abs(before) + abs(jacobian) @ np.abs(self.x))
        margin = np.where(evaluator.strict, np.minimum(rounding, (inner.c_ub - inner.c_lb) / 4), 0)
        target = np.where(
            evaluator.strict, clip(before, inner.c_lb + margin, inner.c_ub - margin), before
        )
        kept = (self.state.multipliers().y[: inner.m] != 0) | (inner.c_lb == inner.c_ub)
        normals: dict[int, Array] = {}
        x, best, last_length = self.x, None, np.inf
        for _ in range(_MOST_ROUNDS):
            x = self._within_limits(pins, x)
            c = inner.constraint_values(x) if inner.m else before
            kept |= ~evaluator.within(c) | (c < inner.c_lb) | (c > inner.c_ub)
            gaps = self._set_gaps(x, normals)
            rows = [jacobian[np.flatnonzero(kept)], *(v[None] for v in normals.values())]
            rows += [matrix for matrix, _ in self.counted_rows]
            misses = [center - matrix @ x for matrix, center in self.counted_rows]
            changes = np.concatenate([(target - c)[kept], gaps, *misses])
            move = _move_on_face(pins.directions(), stack(rows, inner.n), changes)
            length = largest(np.abs(move))
            if evaluator.allows(c) and self.holds(x):
                best = x
                if not _ROUNDINGS * largest(np.abs(x)) < length < last_length / 2:
                    break
            if not 0 < length < np.inf:
                break
            x, last_length = x + move, length
        return best

    def _within_limits(self, pins: Pins, x: Array) -> Array:
        """The nearest point of the face, after pinning the entries that have passed a limit."""
        inner = self.problem.inner
        x = pins.nearest(x)
        inside = clip(x, inner.lb, inner.ub)
        passed = np.flatnonzero(inside != x)
        again = pins.pin(passed, inside[passed])
        for term, entries in self.on_x:
            if not term.finite and term.value(x[entries]) in (None, np.inf):
                inside = _projected(term, x[entries])
                passed = (inside != x[entries]) & held_entries(term, inside, x[entries] - inside)
                again |= pins.pin(entries[passed], inside[passed])
        return clip(pins.nearest(x) if again else x, inner.lb, inner.ub)

    def _set_gaps(self, x: Array, normals: dict[int, Array]) -> Array:
        """The distance to each set along its entry of `normals`, which this brings up to date."""
        gaps = {}
        for i, (term, entries) in enumerate(self.on_x):
            inside = term.foreign and term.value(x[entries]) not in (None, np.inf)
            if not (term.finite or inside):
                missed = _projected(term, x[entries]) - x[entries]
                if largest(np.abs(missed)) > 4 * term.noise * largest(np.abs(x[entries])):
                    normals[i], gaps[i] = np.bincount(entries, missed, len(x)), missed.dot(missed)
        return np.array([gaps.get(i, 0.0) for i in normals])

    def _as_feasible(self, new: Point) -> bool:
        """Whether the constraints, and the sets under maps, are missed by about as little."""
        problem, old, m = self.problem, self.state.point, self.problem.inner.m
        sizes = abs(problem.unlifted(old).jacobian) @ np.abs(self.x)
        parts = [(slice(0, m), sizes + np.abs(old.c[:m]))]
        for image in problem.images:
            if not (image.copies or image.term.finite):
                rows = slice(m + image.rows.start, m + image.rows.stop)
                parts.append((rows, largest(np.abs(old.x[problem.entries_of(image)]))))
        before, after = (np.abs(c - clip(c, problem.c_lb, problem.c_ub)) for c in (old.c, new.c))
        return all(
            np.all(after[rows] <= 2 * largest(before[rows]) + _HARMLESS_RISE * size)
            for rows, size in parts
        )

    def _as_optimal(self, new: Point) -> bool:
        problem, n = self.problem, len(self.x)
        old, (y, subgradient, y_bounds) = self.state.point, self.state.multipliers()
        own_y, of_links = np.split(y, [problem.inner.m])
        after, before = (
            point.gradient[:n] + problem.unlifted(point).jacobian.T @ own_y for point in (new, old)
        )
        terms = np.abs(old.gradient[:n]) + np.abs(subgradient[:n]) + np.abs(y_bounds[:n])
        terms += abs(problem.unlifted(old).jacobian).T @ np.abs(own_y)
        for image in problem.images:
            if not isinstance(image.matrix, LinearOperator):
                terms += abs(image.matrix).T @ np.abs(of_links[image.rows])
        allowed = _HARMLESS * (terms + np.median(terms))
        for point in (old, new):
            allowed += 0.0 if point.gradient_error is None else point.gradient_error[:n]
        # Where f is linear, only the value shows a move along a long chain of ties.
        values = [p.f + (problem.term_value(p, self.state.g) or 0.0) for p in (old, new)]
        rise = _HARMLESS_RISE * (abs(values[0]) + terms.dot(np.abs(self.x)))
        return bool(np.all(np.abs(after - before) <= allowed) and values[1] <= values[0] + rise)


def _with_rows(image: Image) -> Image | None:
    """The image with a matrix. Only a count is worth forming one for, and only a small one."""
    if not isinstance(image.matrix, LinearOperator):
        return image
    k, n = image.matrix.shape
    if min(k, n) > _MOST_PRODUCTS or image.term.convex or image.term.counting(k) is None:
        return None
    return image._replace(matrix=formed(image.matrix))


def _must_be_exact(image: Image) -> bool:
    return image.copies or not image.term.convex


def _add_pins(
    pins: Pins, term: Term, simple: SimpleRows, u: Array, subgradient: Array, thorough: bool
) -> None:
    held = held_entries(term, u, subgradient)
    if thorough:
        near, kinks = nearly_held(term, u, subgradient)
        held, u = held | near, np.where(near & ~held, kinks, u)
    held, u, single = held[simple.rows], u[simple.rows], simple.sign == 0
    pins.pin(simple.first[held & single], (u / simple.factor)[held & single] + 0.0)
    tied = held & ~single & (u == 0)
    pins.tie(simple.first[tied], simple.second[tied], simple.sign[tied])
    if not term.separable:
        pins.tie_equal(simple.first[single & ~held], (u / simple.factor)[single & ~held])


def _is_inside(term: Term, v: Array) -> bool:
    value = 0.0 if term.finite else term.value(v)
    if term.foreign and value in (None, np.inf):
        # A user's set may reject even its own projections, by a rounding.
        return not largest(np.abs(_projected(term, v) - v)) > 4 * term.noise * largest(np.abs(v))
    return value != np.inf


def _projected(term: Term, v: Array) -> Array:
    """So short a step projects on the domain."""
    return term.prox(v, (EPS * (largest(np.abs(v)) or 1.0)) ** 2)


def _move_on_face(directions: Matrix, normals: Matrix, changes: Array) -> Array:
    if not (changes.any() and directions.shape[1]):
        return np.zeros(directions.shape[0])
    reduced = normals @ directions
    reduced = sparse.csr_array(reduced) if sparse.issparse(reduced) else reduced
    return directions @ least_move(reduced, changes, np.ones(directions.shape[1]))
