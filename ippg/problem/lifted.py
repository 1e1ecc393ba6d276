"""g(A x) as g(u), with extra variables u and the extra rows A x - u = 0, called the links."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ippg.arrays import Array, dense, scattered_signs
from ippg.maps import Map, formed, stacked
from ippg.problem.hessians import from_products
from ippg.problem.links import LiftedPoint, Links, enlarged
from ippg.problem.matrices import SMALL_ENTRIES
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.term import Image, Term


class LiftedProblem(Problem):
    """A problem in (x, u), with one term on both. The user's functions go on seeing x alone.

    `inner` is the problem in x, whose term is what acts on x without a map.
    """

    lifting: Map
    images: tuple[Image, ...]

    def __init__(self, inner: Problem, images: Sequence[Image]) -> None:
        ends = np.cumsum([image.matrix.shape[0] for image in images]).tolist()
        self.images = tuple(
            image._replace(rows=slice(start, end))
            for image, start, end in zip(images, [0, *ends], ends, strict=False)
        )
        self.inner, self.n_auxiliary, self.names = inner, ends[-1], inner.names
        self.smooth, self.constraints, self.budget = inner.smooth, inner.constraints, inner.budget
        self.n, self.m = inner.n + ends[-1], inner.m + ends[-1]
        self.term = self._whole_term()

        lifting = stacked([image.matrix for image in images])
        self.matrix_free = isinstance(lifting, LinearOperator)
        small = self.n * self.m <= SMALL_ENTRIES and not self.matrix_free
        self.lifting = dense(lifting) if small else lifting
        self._links = Links(self.lifting, small, constant=bool(inner.linear.all()))
        self.x0 = np.concatenate([inner.x0, self.lifting @ inner.x0])
        self.lb, self.ub = self._pad(inner.lb, -np.inf), self._pad(inner.ub, np.inf)
        self.c0 = self._pad(inner.c0)
        self.c_lb, self.c_ub = self._pad(inner.c_lb), self._pad(inner.c_ub)
        self.keep_feasible = self._pad(inner.keep_feasible, False)
        self.linear = self._pad(inner.linear, True)
        self.exact_constraints = self._pad(inner.exact_constraints, True)
        self.differenced, self.exact_objective = inner.differenced, inner.exact_objective
        self.any_differences = inner.any_differences

    @property
    def direct(self) -> Term | None:
        return self.inner.term

    def entries_of(self, image: Image) -> slice:
        """Where the image stands among the variables (x, u)."""
        return slice(self.inner.n + image.rows.start, self.inner.n + image.rows.stop)

    def _whole_term(self) -> Term:
        parts = [] if self.direct is None else [(slice(0, self.inner.n), self.direct)]
        return Term.of_blocks(parts + [(self.entries_of(i), i.term) for i in self.images])

    def restated(self, term: Term | None, lb: Array, ub: Array) -> LiftedProblem:
        """The same links under other bounds on (x, u), and with the rest of a `Counting` as g.

        The bounds on u also join its terms, where the methods that eliminate u look for them.
        """
        n, other = self.inner.n, copy(self)
        other.lb, other.ub, other.inner = lb, ub, copy(self.inner)
        other.inner.lb, other.inner.ub = lb[:n], ub[:n]
        other.inner.term = term and term.block(slice(0, n))
        images = []
        for image in self.images:
            where = self.entries_of(image)
            own = (term and term.block(where)) or Term.of_blocks([])
            images.append(image._replace(term=own.within(lb[where], ub[where]) or own))
        other.images = tuple(images)
        other.term = other._whole_term()
        return other

    def with_matrices(self) -> LiftedProblem:
        """The same problem with every operator formed, for an analysis that factorises."""
        images = [image._replace(matrix=formed(image.matrix)) for image in self.images]
        return LiftedProblem(self.inner, images)

    def objective(self, x: Array) -> float:
        return self.inner.objective(x[: self.inner.n])

    def constraint_values(self, x: Array) -> Array:
        n = self.inner.n
        return np.concatenate([self.inner.constraint_values(x[:n]), self.lifting @ x[:n] - x[n:]])

    def constraint_name(self, row: int) -> str:
        link = row - self.inner.m
        if link < 0:
            return self.inner.constraint_name(row)
        image = next(image for image in self.images if link < image.rows.stop)
        own = link - image.rows.start
        if image.copies:
            return f"the terms of `prox` at {self.variable_name(image.matrix.indices[own])}"
        return f"row {own} of the matrix in `Composed`"

    def images_at(self, point: Point) -> Array:
        """What u stands for."""
        return self.lifting @ point.x[: self.inner.n]

    def term_value(self, point: Point, at_u: float | None) -> float | None:
        """The user's g at x, where `at_u` is the lifted term's value at the point, if known."""
        assert self.term is not None
        x, images, total = point.x[: self.inner.n], self.images_at(point), 0.0
        parts = [] if self.direct is None else [(self.direct, x, x, False)]
        for image in self.images:
            u = point.x[self.entries_of(image)]
            parts.append((image.term, images[image.rows], u, image.copies))
        for term, at_x, u, copies in parts:
            # A x is only near u. So it may be just outside a set, and a g that is not convex
            # may jump between the two, as a count of nonzeros does.
            value = term.value(at_x) if term.convex or copies or at_u is None else None
            if value == np.inf and copies and not term.foreign:
                return np.inf
            value = term.value(u) if value is None or value == np.inf else value
            if value is None or value == np.inf:
                return None if at_u is None else float(at_u)
            total += value
        return total

    def pull_back(self, point: Point, auxiliary_y: Array) -> Array:
        """A subgradient by u as one by x."""
        return self.lifting.T @ auxiliary_y

    def lifted_magnitudes(self, own: Array) -> Array:
        """The typical sizes of u, for entries of x that have the sizes `own` and any signs."""
        lifting, n = self.lifting, len(own)
        if self.matrix_free:
            signs = scattered_signs(n), np.sign(np.cos(np.arange(n) ** 2))
            squares = np.mean([(lifting @ (own * sign)) ** 2 for sign in signs], axis=0)
            means = [np.full(i.matrix.shape[0], squares[i.rows].mean()) for i in self.images]
            return np.sqrt(np.concatenate(means))
        if isinstance(lifting, np.ndarray):
            return np.sqrt(np.einsum("ij,ij,j->i", lifting, lifting, own * own))
        return np.sqrt((lifting * lifting) @ (own * own))

    def point(self, x: Array, f: float, c: Array, strict: Array, typical_x: Array) -> Point:
        n, m = self.inner.n, self.inner.m
        return self._extended(self.inner.point(x[:n], f, c[:m], strict[:m], typical_x[:n]), x, c)

    def lifted(self, inner: Point, u: Array) -> Point:
        """A point of the inner problem with these extra variables. It calls no function."""
        c = np.concatenate([inner.c, self.lifting @ inner.x - u])
        return self._extended(inner, np.concatenate([inner.x, u]), c)

    def unlifted(self, point: Point) -> Point:
        """The inner problem's point. It costs nothing for a point that this problem made."""
        if (inner := getattr(point, "inner", None)) is not None:
            return inner
        n, m = self.inner.n, self.inner.m
        error, curvature = point.jacobian_error, point.second_differences
        return Point(
            point.x[:n],
            point.f,
            point.c[:m],
            point.gradient[:n],
            point.jacobian.own if self.matrix_free else point.jacobian[:m, :n],
            None if point.gradient_error is None else point.gradient_error[:n],
            None if error is None else error[:m, :n],
            None if point.truncation is None else point.truncation[:n],
            curvature and (lambda y: curvature(self._pad(y))[:n]),
        )

    def _extended(self, inner: Point, x: Array, c: Array) -> Point:
        curvature, k = inner.second_differences, self.n_auxiliary
        point = LiftedPoint(
            x,
            inner.f,
            c,
            self._pad(inner.gradient),
            None,
            None if inner.gradient_error is None else self._pad(inner.gradient_error),
            None,
            None if inner.truncation is None else self._pad(inner.truncation),
            curvature and (lambda y: np.concatenate([curvature(y), np.zeros(k)])),
        )
        point.defer_jacobian(inner, self._links)
        return point

    def sharpen(self) -> bool:
        return self.inner.sharpen()

    def hessian(self, point: Point, y: Array, strict: Array, typical_x: Array) -> Any:
        n, m = self.inner.n, self.inner.m
        hessian = self.inner.hessian(self.unlifted(point), y[:m], strict[:m], typical_x[:n])
        if hessian is None:
            return None
        if isinstance(hessian, LinearOperator):
            return from_products(lambda p: self._pad(hessian @ p[:n]), self.n)
        if not self._links.is_dense and self.n**2 > SMALL_ENTRIES:
            hessian = sparse.csr_array(hessian)
        return enlarged(hessian, (self.n, self.n))

    def _pad(self, array: Array, value: float = 0.0) -> Array:
        return np.concatenate([array, np.full(self.n_auxiliary, value, array.dtype)])
