"""The Lagrangian's Hessian on a fixed pattern: what the user gave, what differences show, and
a quasi-Newton model of any rest that is neither sparse nor quadratic."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import copy
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ippg.arrays import EPS, Array, Matrix, any_of, length_of
from ippg.cache import Cache
from ippg.hessians.curvature import Curvature, resized
from ippg.hessians.dense import DenseModel
from ippg.hessians.limited import LimitedModel
from ippg.hessians.measured import ElementHessians, FunctionHessian, OutOfReach, Probes
from ippg.hessians.model import MOST_ENTRIES, HessianModel
from ippg.hessians.sparsity import LONGEST
from ippg.kkt.pattern import Assembler, Entries, Reader
from ippg.problem.differences.region import Region
from ippg.problem.evaluator import Evaluator
from ippg.problem.point import Point
from ippg.problem.problem import Problem

#: A derivative is off by up to this many times its precision.
_ROUNDINGS = 8.0
#: A given array with a greater share of nonzeros is treated as dense.
_DENSE_SHARE = 0.25
#: Up to this many variables the rest is learnt as a dense matrix, and beyond with so many pairs.
_DENSE_ORDER, _PAIRS = 500, 10
#: Probes that would leave the strict constraints are tried again at these shares of their length.
_SHRINKS = (1.0, 1e-2)


class _Unmeasured(Exception):
    """The Jacobian has grown new entries, so all that rests on its pattern starts afresh."""


class SparseModel(HessianModel):
    """`guess` is the first curvature of the rest, in the variables' scales; `pairs` is `maxcor`.

    The Hessian is padded with zeros to the order `size`. The objective is measured as one function,
    each short constraint as one, and the long constraints as their sum under the multipliers.
    `before_dense` is called when one of these proves not to be sparse, and may raise.
    """

    def __init__(
        self,
        problem: Problem,
        scales: Array,
        guess: float,
        pairs: int | None,
        size: int,
        cache: Cache | None,
        before_dense: Callable[[], None],
    ) -> None:
        super().__init__(problem, scales)
        self._guess, self._memory, self._size, self._cache = guess, pairs, size, cache
        self._uses_given = bool(self.any_exact)
        self._before_dense = before_dense
        self._zeros = np.zeros(size)
        self._read_jacobian, self._assemble_jacobian = Reader(), Assembler((problem.m, problem.n))
        self._last_jacobian: tuple[Point | None, Matrix] = None, None
        self._begin(problem.exact_objective, problem.exact_constraints, True)

    def _new(self, name: object) -> FunctionHessian:
        return FunctionHessian(self.scales, name, self._cache)

    def _begin(self, exact_objective: bool, exact_rows: Array, measures: bool) -> None:
        self._unknown_rows = ~exact_rows
        self._long_rows = np.zeros(exact_rows.size, bool)
        self._pattern: Array | None = None
        self._elements: ElementHessians | None = None
        self._readers: dict[int, Reader] = defaultdict(Reader)
        self._operators: dict[int, FunctionHessian] = {}
        self._assemble = Assembler((self._size, self._size))
        #: The multipliers under which the long constraints were last measured.
        self._weights = np.zeros(exact_rows.size)
        self._functions = {} if exact_objective else {"objective": self._new("objective")}
        self._rest: HessianModel | None = None
        self._due = {"objective", "long", "short"}
        self._unexplained = set() if measures else {"objective", "long"}

    @property
    def is_learnt(self) -> bool:
        return self._rest is not None

    def at(self, point: Point, y: Array, strict: Array, scales: Array) -> Curvature:
        parts = self._given(point, y, strict, scales) if self._uses_given else []
        while True:
            with suppress(_Unmeasured):
                parts += self._measured(point, y, strict)
                break
        if self._rest is None:
            return self._total(parts)
        learnt = self._rest.at(point, y, strict, scales)
        if learnt.matrix is not None:
            return self._total([*parts, learnt.matrix])
        _, matrix, _, known = self._total(parts)
        return resized(learnt, self._size)._replace(matrix=matrix, matrix_diagonal=known)

    def learn(self, old: Point, new: Point, y: Array, g_curvature: float = 0.0) -> None:
        step = new.x - old.x
        if self._elements is not None:
            before, after = self._jacobian(old), self._jacobian(new)
            if before.indices is after.indices is self._pattern:
                entries = after.data.take(self._elements.slots)
                change = entries - before.data.take(self._elements.slots)
                if not self._elements.predicts(step, change, self._noise_of_rows(entries)):
                    if self._elements.is_worth_measuring():
                        self._due.add("short")
                    else:
                        self._elements.update(step, change)
        for name, function in self._functions.items():
            if name not in self._unexplained:
                after, noise = self._gradient(name, new, y)
                change = after - self._gradient(name, old, y)[0]
                if not function.predicts(self._factor(name, y) * step, change, noise):
                    self._due.add(name)
        if self._rest is not None:
            self._rest.learn(old, new, y)

    def save(self) -> dict[str, Array]:
        is_measured = "objective" in self._functions.keys() - self._unexplained
        return self._functions["objective"].save() if is_measured else {}

    def resume(self, saved: Mapping[str, Array], measured: Array | None) -> None:
        if "objective" in self._functions:
            self._functions["objective"].recall(saved)

    def simplify(self) -> bool:
        """Leave to L-BFGS all that couples many variables. False if it had all that already."""
        if not self._uses_given and self._unexplained >= set(self._functions):
            return False
        self._uses_given, self._memory = False, self._memory or _PAIRS
        self._begin(False, self.problem.linear, False)
        return True

    def _given(self, point: Point, y: Array, strict: Array, scales: Array) -> list[Entries | Array]:
        matrices = self.problem.hessian_parts(point, y, strict, scales)
        parts: list[Entries | Array] = []
        for index, matrix in enumerate(matrices):
            if isinstance(matrix, LinearOperator):
                function = self._operators.setdefault(index, self._new(index))
                if not function.follow_products(matrix.dot):
                    self._before_dense()
                    self._uses_given = False
                    self._begin(False, self.problem.linear, True)
                    return []
                parts.append(function.matrix)
            elif (
                isinstance(matrix, np.ndarray)
                and np.count_nonzero(matrix != 0) > _DENSE_SHARE * matrix.size
            ):
                parts.append(matrix)
            else:
                parts.append(self._readers[index](matrix))
        return parts

    def _measured(self, point: Point, y: Array, strict: Array) -> list[Entries | Array]:
        parts: list[Entries | Array] = []
        if any_of(self._unknown_rows):
            self._follow_pattern(point)
        if self._elements is not None:
            if "short" in self._due:
                entries = self._jacobian(point).data.take(self._elements.slots)
                probes = self._probes(point, entries, self._noise_of_rows(entries), self._entries)
                with suppress(OutOfReach):
                    self._elements.measure(probes)
                self._due.discard("short")
            parts.append(self._elements.entries(y))
        for name, function in self._functions.items():
            if name in self._due:
                self._measure(name, function, point, y, strict)
            if name not in self._unexplained:
                matrix, factor = function.matrix, self._factor(name, y)
                if factor != 1 and isinstance(matrix, Entries):
                    matrix = matrix._replace(values=factor * matrix.values)
                elif factor != 1 and isinstance(matrix, np.ndarray):
                    matrix = factor * matrix
                parts.append(matrix)
        return parts

    def _follow_pattern(self, point: Point) -> None:
        jacobian = self._jacobian(point)
        if jacobian.indices is self._pattern:
            return
        self._pattern, self._elements = jacobian.indices, None
        self._long_rows = self._unknown_rows & (np.diff(jacobian.indptr) > LONGEST)
        if any_of(short := self._unknown_rows & ~self._long_rows):
            self._elements = ElementHessians(jacobian, short, self.scales, self._cache)
        if any_of(self._long_rows):
            self._functions.setdefault("long", self._new("long"))
        self._due.add("short")

    def _measure(
        self, name: str, function: FunctionHessian, point: Point, y: Array, strict: Array
    ) -> None:
        weights = y * self._long_rows
        if name == "long" and not any_of(weights):
            return
        derivative = partial(self._weighted_gradient, weights)
        if name == "objective":
            derivative = partial(self._gradient_inside, Evaluator(self.problem, strict, point.c))
        here, noise = self._gradient(name, point, y)
        for shrink in _SHRINKS if name not in self._unexplained else ():
            with suppress(OutOfReach):
                probes = self._probes(point, here, noise, derivative, name, shrink)
                if not (function.measure_sparse(probes) or self._measure_dense(function, probes)):
                    self._unexplained.add(name)
                elif name == "long":
                    self._weights = weights
                break
        self._due.discard(name)
        if name in self._unexplained:
            self._rest = self._model_of_the_rest()

    def _measure_dense(self, function: FunctionHessian, probes: Probes) -> bool:
        self._before_dense()
        return function.measure_quadratic(probes)

    def _model_of_the_rest(self) -> HessianModel:
        """A quasi-Newton model, which sees every other function as one with an exact Hessian."""
        rest, n = copy(self.problem), self.problem.n
        rest.exact_objective = "objective" not in self._unexplained
        rest.exact_constraints = ~(self._long_rows & ("long" in self._unexplained))
        count = np.count_nonzero(~rest.exact_constraints) + 1
        model: HessianModel
        if self._memory is None and n <= _DENSE_ORDER and count * n * n <= MOST_ENTRIES:
            model = DenseModel(rest, self.scales, self._guess)
        else:
            curved = [f.curved for name, f in self._functions.items() if name in self._unexplained]
            scales = np.where(np.any(curved, axis=0), self.scales, self.scales / EPS**0.5)
            model = LimitedModel(rest, scales, self._guess, self._memory or _PAIRS)
        model.any_exact = False  # type: ignore[assignment]
        return model

    def _total(self, parts: list[Entries | Array]) -> Curvature:
        n, size = self.problem.n, self._size
        entries = [part for part in parts if isinstance(part, Entries) and part.rows.size]
        matrix = self._assemble(entries) if entries else None
        if arrays := [part for part in parts if isinstance(part, np.ndarray)]:
            if matrix is None and len(arrays) == 1 and size == n:
                matrix = arrays[0]
            else:
                matrix = np.zeros((size, size)) if matrix is None else matrix.toarray()
                for array in arrays:
                    matrix[:n, :n] += array
        known = None if matrix is None else matrix.diagonal()
        return Curvature(self._zeros, matrix, None, known)

    def _factor(self, name: str, y: Array) -> float:
        """What a function's measured Hessian is multiplied by."""
        if name == "objective":
            return 1.0
        return float(y.dot(self._weights) / (length_of(self._weights) ** 2 or 1.0))

    def _gradient(self, name: str, point: Point, y: Array) -> tuple[Array, Array]:
        """A function's gradient at an iterate, and how far a change of it may be off."""
        if name == "long":
            gradient = (y * self._long_rows) @ point.jacobian
            return gradient, self._noise_of_rows(gradient)
        noise = _ROUNDINGS * EPS * np.abs(point.gradient)
        error = point.gradient_error
        return point.gradient, noise if error is None else noise + 4 * error

    def _noise_of_rows(self, entries: Array) -> Array:
        precision = EPS**0.5 if self.problem.constraints.differenced else EPS
        return _ROUNDINGS * precision * np.abs(entries)

    def _probes(
        self,
        point: Point,
        here: Array,
        noise: Array,
        derivative: Callable[[Array], Array],
        name: str = "short",
        shrink: float = 1.0,
    ) -> Probes:
        problem, x = self.problem, point.x
        lb, ub = problem.lb, problem.ub
        sizes = np.where(ub - x >= x - lb, shrink, -shrink) * np.maximum(self.scales, np.abs(x))

        def change(move: Array) -> Array:
            problem.budget.check()
            difference = derivative(np.minimum(np.maximum(x + move, lb), ub)) - here
            if not length_of(difference) < np.inf:
                raise OutOfReach
            return difference

        def moves(share: float) -> Array:
            return np.minimum(np.maximum(x + share * sizes, lb), ub) - x

        is_rough = (problem.smooth if name == "objective" else problem.constraints).differenced
        return Probes(change, moves, noise, EPS**0.5 if is_rough else EPS)

    def _gradient_inside(self, evaluator: Evaluator, x: Array) -> Array:
        problem = self.problem
        if problem.smooth.differencer is None and not any_of(evaluator.strict):
            return problem.smooth.gradient(x)
        trial = evaluator.trial(x)
        if not trial.inside:
            raise OutOfReach
        if problem.smooth.differencer is None:
            return problem.smooth.gradient(x)
        typical = np.minimum(self.scales, 1.0)
        return problem.point(x, evaluator.value(trial), trial.c, evaluator.strict, typical).gradient

    def _weighted_gradient(self, weights: Array, x: Array) -> Array:
        return weights @ self._jacobian_at(x)

    def _entries(self, x: Array) -> Array:
        jacobian = self._assemble_jacobian([self._read_jacobian(self._jacobian_at(x))])
        if jacobian.indices is not self._pattern:
            self._last_jacobian = None, None
            raise _Unmeasured
        assert self._elements is not None
        return jacobian.data.take(self._elements.slots)

    def _jacobian_at(self, x: Array) -> Matrix:
        problem, constraints = self.problem, self.problem.constraints
        if not constraints.differenced:
            return constraints.linearize(x, problem.c0, None, self.scales).jacobian
        box, typical = Region(x, problem.lb, problem.ub), np.minimum(self.scales, 1.0)
        return constraints.linearize(x, constraints.values(x), box, typical).jacobian

    def _jacobian(self, point: Point) -> Matrix:
        """An iterate's, on the pattern of all that have been seen."""
        if point is not self._last_jacobian[0]:
            entries = self._read_jacobian(point.jacobian)
            self._last_jacobian = point, self._assemble_jacobian([entries])
        return self._last_jacobian[1]
