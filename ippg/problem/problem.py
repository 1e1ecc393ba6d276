"""Minimise f(x) + g(x) subject to lb <= x <= ub and c_lb <= c(x) <= c_ub."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ippg.arrays import EPS, Array, Matrix
from ippg.problem import hessians
from ippg.problem.blocks import NonlinearBlock
from ippg.problem.constraints import ConstraintFunction, Linearization, larger
from ippg.problem.differences.differencer import Derivative, Differencer
from ippg.problem.differences.region import Region
from ippg.problem.differences.rule import CENTRAL, COMPLEX, Rule
from ippg.problem.guard import Guard
from ippg.problem.objective import Objective
from ippg.problem.point import Point
from ippg.problem.user import UserFunction
from ippg.term import Term


class Problem:
    """All that a method knows of the user's call.

    In its methods `strict` marks the constraints that probes of `fun` and its gradient must keep,
    and `typical_x` holds each variable's typical magnitude: a difference step is relative to
    max(|x_j|, typical_x_j). An evaluation raises `OutOfBudget` once a limit is reached.
    """

    #: Trailing variables, and as many trailing constraints, that stand for `lifting @ x`.
    n_auxiliary = 0
    lifting: Matrix | None = None
    #: The terms that act on those variables.
    images: tuple[Any, ...] = ()
    #: Whether `lifting`, and with it the Jacobian, is known only by products.
    matrix_free = False
    #: What the user calls each variable, if they have names.
    names: Callable[[int], str] | None = None

    def __init__(
        self,
        smooth: Objective,
        constraints: ConstraintFunction,
        term: Term | None,
        x0: Array,
        lb: Array,
        ub: Array,
    ) -> None:
        self.smooth, self.constraints, self.term = smooth, constraints, term
        self.n, self.m = len(x0), constraints.m
        self.x0, self.c0, self.lb, self.ub = x0, constraints.start, lb, ub
        self.c_lb, self.c_ub = constraints.lb, constraints.ub
        self.keep_feasible, self.linear = constraints.keep_feasible, constraints.linear
        self.budget = smooth.budget
        self._guard: Guard | None = None
        self._first_hessian: tuple[Array, Any] | None = None  # kept for the method's first step

        # Differences of differences are too noisy to beat a quasi-Newton model.
        self.exact_objective = (
            smooth.hessp is not None
            or isinstance(smooth.hess, UserFunction)
            or (smooth.hess is not None and smooth.differencer is None)
        )
        self._curved = [block for block in constraints.nonlinear if _has_hessian(block)]
        self._joint = _joint_hessian(smooth, self._curved)
        self.exact_constraints = self.linear.copy()
        for block in self._curved:
            self.exact_constraints[block.rows] = True
        differencers = self._differencers()
        self.any_differences = bool(differencers)
        #: Whether some first derivative comes from real finite differences.
        self.differenced = any(d.scheme != COMPLEX for d in differencers)

    @property
    def direct(self) -> Term | None:
        """The term that acts on x itself."""
        return self.term

    @property
    def nfev(self) -> int:
        return self.smooth.nfev

    @property
    def njev(self) -> int:
        return self.smooth.njev

    @property
    def nhev(self) -> int:
        return self.smooth.nhev

    @property
    def precision(self) -> float:
        """The relative rounding error of f; coarser than a double's if `fun` works in float32."""
        return self.smooth.precision

    def objective(self, x: Array) -> float:
        return self.smooth.value(x)

    def constraint_values(self, x: Array) -> Array:
        return self.constraints.values(x)

    def holds_strictly(self, c: Array) -> Array:
        """Which of the values are strictly between their limits."""
        return (c > self.c_lb) & (c < self.c_ub)

    def strict_at(self, c: Array) -> Array:
        """The constraints that `fun` stays inside, from a start where they have these values."""
        return self.keep_feasible | self.holds_strictly(c)

    def constraint_name(self, row: int) -> str:
        return self.constraints.name(row)

    def variable_name(self, column: int) -> str:
        return f"x[{column}]" if self.names is None else self.names(column)

    def point(self, x: Array, f: float, c: Array, strict: Array, typical_x: Array) -> Point:
        """Evaluate the gradient and the Jacobian at x, where f and c are known."""
        smooth = self.smooth
        if not self.any_differences:
            gradient = smooth.gradient(x)
            return Point(
                x, f, c, gradient, self.constraints.linearize(x, c, None, typical_x).jacobian
            )
        box = Region(x, self.lb, self.ub)
        if smooth.differencer is None:
            rows, own = self.constraints.linearize(x, c, box, typical_x), None
            gradient, error, truncation = smooth.gradient(x), None, rows.truncation
        else:
            rows, own = self._differences(smooth.differencer, f, c, box, strict, typical_x)
            smooth.njev += 1
            gradient, truncation = own.matrix[0], larger(rows.truncation, own.truncation)
            error = own.noise
            if error is not None:
                # x is rounded too, which a large offset makes felt.
                precision = smooth.precision
                magnitude = abs(f) + np.abs(gradient).dot(np.abs(x)) * EPS / precision
                error = max(magnitude, smooth.noise_at(f) / precision) * error
        curvature = partial(_second_differences, x, f, c, own, rows)
        return Point(x, f, c, gradient, rows.jacobian, error, rows.error, truncation, curvature)

    def _differences(
        self, of_f: Differencer, f: float, c: Array, box: Region, strict: Array, typical_x: Array
    ) -> tuple[Linearization, Derivative]:
        """The Jacobian comes first, because it shows where `fun` may be probed.

        But a model that computes `fun` and the constraints at once should run once per probe. So
        `fun` is called right after the constraints, wherever they allow it and it will be needed.
        """
        constraints, smooth, x = self.constraints, self.smooth, box.x
        if not self.m:
            return constraints.linearize(x, c, box, typical_x), of_f(np.array([f]), box, typical_x)
        guard = self._guard_for(strict)
        if len(constraints.bundles) != 1 or smooth.workers.parallel or of_f.scheme == COMPLEX:
            rows = constraints.linearize(x, c, box, typical_x)
            return rows, of_f(np.array([f]), guard.region(box, c, rows), typical_x)
        (bundle,) = constraints.bundles
        companion = guard.only_inside(smooth.foresee, bundle, x, c)
        try:
            bundle.companion = companion if of_f.steps_like(bundle.differencer) else None
            rows = constraints.linearize(x, c, box, typical_x)
            bundle.companion = companion
            return rows, of_f(np.array([f]), guard.region(box, c, rows), typical_x)
        finally:
            bundle.companion, smooth.foreseen = None, {}

    def sharpen(self) -> bool:
        """Use central differences from now on. False if no forward ones were left."""
        sharpened = [differencer.sharpen() for differencer in self._differencers()]
        return any(sharpened)

    def set_central_steps(self, steps: Array, of_constraints: Array | None = None) -> None:
        """Steps for central differences from now on, wherever the user gave none."""
        own = self.n - self.n_auxiliary
        steps = shared = steps[:own]
        if of_constraints is not None and not np.array_equal(steps, of_constraints[:own]):
            shared = of_constraints[:own]
        if self.smooth.differencer is not None:
            self.smooth.differencer.fitted = steps
        for _, differencer in self.constraints.differenced:
            differencer.fitted = shared

    def central_steps(self, x: Array, typical_x: Array) -> Array:
        """The steps that central differences take at x, unless bounds shorten them."""
        own, steps = self.n - self.n_auxiliary, np.zeros(self.n)
        steps[:own] = self._differencers()[0].lengths(x[:own], typical_x[:own], CENTRAL)
        return steps

    @property
    def steps_are_given(self) -> bool:
        return any(differencer.rule.has_steps for differencer in self._differencers())

    def hessian(self, point: Point, y: Array, strict: Array, typical_x: Array) -> Any:
        """The exact parts of the Lagrangian's Hessian: dense, sparse, an operator or None."""
        return hessians.total(self.hessian_parts(point, y, strict, typical_x), self.n)

    def hessian_parts(self, point: Point, y: Array, strict: Array, typical_x: Array) -> list[Any]:
        """Those parts before they are summed, the objective's first."""
        if self._joint is not None:
            block = self._curved[0]
            self.smooth.nhev += 1
            block.nhev += 1
            parts = [hessians.from_function(self._joint, point.x, y[block.rows].copy())]
        else:
            parts = (
                [self.objective_hessian(point, strict, typical_x)] if self.exact_objective else []
            )
            for block in self._curved:
                parts.append(self.block_hessian(block, point, y[block.rows].copy(), typical_x))
        return [hessians.finite_part(part) for part in parts]

    def pass_over_undefined_hessian(self, x: Array) -> None:
        """A `hess` without one finite entry on its diagonal at the start gives way to a model."""
        inner: Problem = getattr(self, "inner", self)
        if inner._joint is not None or not isinstance(inner.smooth.hess, UserFunction):
            return
        x = x[: inner.n]
        inner.smooth.nhev += 1
        hessian = hessians.from_function(inner.smooth.hess, x)
        if hasattr(hessian, "diagonal") and not np.isfinite(hessian.diagonal()).any():
            self.exact_objective = inner.exact_objective = False
        else:
            inner._first_hessian = x, hessian

    def objective_hessian(self, point: Point, strict: Array, typical_x: Array) -> Any:
        smooth, x = self.smooth, point.x
        if (hessp := smooth.hessp) is not None:

            def product(p: Array) -> Array:
                self.budget.check()
                smooth.nhev += 1
                return hessp(x, p.copy())

            return hessians.from_products(product, self.n)
        known, self._first_hessian = self._first_hessian, None
        if known is not None and np.array_equal(known[0], x):
            return known[1]
        smooth.nhev += 1
        if isinstance(smooth.hess, UserFunction):
            return hessians.from_function(smooth.hess, x)
        assert isinstance(smooth.hess, Rule)
        region = self.region(point, strict)
        return hessians.from_differences(
            smooth.sample_gradients, smooth.hess, point.gradient, region, typical_x
        )

    def block_hessian(self, block: NonlinearBlock, point: Point, y: Array, typical_x: Array) -> Any:
        block.nhev += 1
        if isinstance(block.hess, UserFunction):
            return hessians.from_function(block.hess, point.x, y)
        assert isinstance(block.hess, Rule)
        return hessians.from_differences(
            lambda probes: weighted_gradients(block, y, probes),
            block.hess,
            point.jacobian[block.rows].T @ y,
            Region(point.x, self.lb, self.ub),
            typical_x,
        )

    def region(self, point: Point, strict: Array) -> Region:
        """Where `fun` and its gradient may be probed near a point."""
        box = Region(point.x, self.lb, self.ub)
        return self._guard_for(strict).region(box, point.c, Linearization(point.jacobian))

    def _guard_for(self, strict: Array) -> Guard:
        if self._guard is None or self._guard.strict != strict.tobytes():
            self._guard = Guard(self.constraints, strict)
        return self._guard

    def _differencers(self) -> list[Differencer]:
        own = [self.smooth.differencer] if self.smooth.differencer else []
        return own + [differencer for _, differencer in self.constraints.differenced]


def _second_differences(
    x: Array, f: float, c: Array, own: Derivative | None, rows: Linearization, y: Array
) -> Array:
    total = (
        np.zeros(x.size) if own is None else own.second_differences(x, np.array([f]), np.ones(1))
    )
    for bundle, derivative in rows.derivatives.items():
        total += derivative.second_differences(x, c[bundle.rows], y[bundle.rows])
    return total


def weighted_gradients(block: NonlinearBlock, y: Array, probes: Array) -> Array:
    """The gradient of y @ c at each probe, from the block's own Jacobian."""
    assert isinstance(block.jac, UserFunction)
    block.njev += len(probes)
    return np.array([block.jac(probe).T @ y for probe in probes])


def _joint_hessian(smooth: Objective, curved: list[NonlinearBlock]) -> UserFunction | None:
    """One call for the objective and the constraints, where a modelling library offers it."""
    hess = curved[0].hess if len(curved) == 1 else None
    if not (isinstance(hess, UserFunction) and isinstance(smooth.hess, UserFunction)):
        return None
    both: Any = hess.function
    if getattr(both, "objective", None) is not smooth.hess.function:
        return None
    return UserFunction(both.lagrangian, hess.errors, (), hess.read)


def _has_hessian(block: NonlinearBlock) -> bool:
    if isinstance(block.hess, Rule):
        return isinstance(block.jac, UserFunction)
    return block.hess is not None
