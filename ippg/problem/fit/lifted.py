"""Terms of z(x) that are not smooth, through extra variables u and the links z(x) - u = 0."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, replace
from math import nan

import numpy as np
from scipy import sparse

from ippg.arrays import Array, Matrix, largest, length_of
from ippg.problem.differences.differencer import Differencer
from ippg.problem.evaluator import Evaluator
from ippg.problem.fit.problem import FitPoint, FitProblem
from ippg.problem.fit.tangent import Tangent
from ippg.problem.lifted import LiftedProblem
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.term import Image, Term

#: A prox step that moves u by this share of its size outweighs rounding, and nothing else.
_SETTLING = 1e-9


class LiftedFit(LiftedProblem):
    """u holds the linear images first, and then the trailing entries of z.

    `curved` has each term of those, with its place in z. `lifting` is the Jacobian of all that u
    stands for, at the point that was differentiated last.
    """

    inner: FitProblem

    def __init__(
        self, inner: FitProblem, images: Sequence[Image], curved: Sequence[tuple[Term, slice]]
    ) -> None:
        self._linear_images, self.curved, self._first = images, curved, inner.smooth.size
        z = inner.residuals.start
        super().__init__(inner, self._images_for(sparse.csr_array((z.size, inner.n))))
        #: Where those entries of z stand among the variables, and among the constraints.
        self._variables = slice(self.n - (z.size - self._first), self.n)
        self._links_of_z = slice(self.m - (z.size - self._first), self.m)
        self.x0[self._variables] = z[self._first :]
        self.linear[self._links_of_z] = self.exact_constraints[self._links_of_z] = False
        self._guard_of_z = Evaluator(inner, inner.strict_at(inner.c0), inner.c0)
        self._last: tuple[tuple[bytes, ...], FitPoint, LiftedProblem] | None = None

    @property
    def nfev(self) -> int:
        return self.inner.nfev

    @property
    def njev(self) -> int:
        return self.inner.njev

    @property
    def nhev(self) -> int:
        return self.inner.nhev

    def constraint_values(self, x: Array) -> Array:
        """r is called only where `fun` may be. Elsewhere its last tangent stands in."""
        c, own = super().constraint_values(x), x[: self.inner.n]
        if not self.curved:
            return c
        if self._last is None or self._guard_of_z.allows(c[: self.inner.m]):
            z = self.inner.residuals.values(own)
        else:
            point = self._last[1]
            z = point.tangent.z + point.tangent.jacobian.dot(own - point.x)
        c[self._links_of_z] = z[self._first :] - x[self._variables]
        return c

    def constraint_name(self, row: int) -> str:
        if row < self._links_of_z.start:
            return super().constraint_name(row)
        return f"row {row - self._links_of_z.start} of the function in `Composed`"

    def point(self, x: Array, f: float, c: Array, strict: Array, typical_x: Array) -> FitPoint:
        n, m = self.inner.n, self.inner.m
        inner, linear = self._linearized(x[:n], f, c[:m], strict[:m], typical_x[:n])
        tangent, c = inner.tangent, c.copy()
        c[self._links_of_z] = tangent.z[self._first :] - x[self._variables]
        point = linear._extended(inner, x, c)
        if self.curved and tangent.found.noise is not None:
            point = replace(point, jacobian_error=self._jacobian_error(point, tangent))
        return FitPoint(
            **{f.name: getattr(point, f.name) for f in fields(Point) if f.init}, tangent=tangent
        )

    def sharpen(self) -> bool:
        self._forget()
        return super().sharpen()

    def set_central_steps(self, steps: Array, of_constraints: Array | None = None) -> None:
        self._forget()
        n = self.inner.n
        self.inner.set_central_steps(
            steps[:n], None if of_constraints is None else of_constraints[:n]
        )

    def central_steps(self, x: Array, typical_x: Array) -> Array:
        return self._pad(self.inner.central_steps(x[: self.inner.n], typical_x[: self.inner.n]))

    def _differencers(self) -> list[Differencer]:
        return self.inner._differencers()

    def lifted_magnitudes(self, own: Array) -> Array:
        """An entry of z has its own size too, also where x has no effect on it yet."""
        magnitudes, z = super().lifted_magnitudes(own), self.x0[self._variables]
        if z.size:
            magnitudes[-z.size :] = np.maximum(
                magnitudes[-z.size :], length_of(z) / np.sqrt(z.size)
            )
        return magnitudes

    def with_matrices(self) -> LiftedFit:
        images = LiftedProblem(self.inner, self._linear_images).with_matrices().images
        return LiftedFit(self.inner, images, self.curved)

    def images_at(self, point: Point) -> Array:
        return point.c[self.inner.m :] + point.x[self.inner.n :]

    def pull_back(self, point: Point, auxiliary_y: Array) -> Array:
        y = np.concatenate([np.zeros(self.inner.m), auxiliary_y])
        return point.jacobian.T.dot(y)[: self.inner.n]

    def terms_of(self, z: Array) -> float:
        values = [term.value(z[rows]) for term, rows in self.curved]
        return sum(nan if value is None else value for value in values)

    def excess(self, x: Array, z: Array) -> float:
        """By how much those terms are greater at z than at the variables that stand for it."""
        return self.terms_of(z) - self.terms_of(
            np.concatenate([z[: self._first], x[self._variables]])
        )

    def noise_of_terms(self, tangent: Tangent) -> float:
        """What the rounding of z does to them."""
        rounding = self.inner.residuals.precision * tangent.magnitudes
        return abs(
            self.terms_of(tangent.z + np.copysign(rounding, tangent.z)) - self.terms_of(tangent.z)
        )

    def on_tangent(self, inner: Problem, tangent: Tangent, z: Array) -> LiftedProblem:
        """`inner` with these terms, of z + J (x - x0). Its variables for those stand for J x."""
        return LiftedProblem(inner, self._images_for(tangent.jacobian, _centers(tangent, z)))

    def from_tangent(self, x: Array, tangent: Tangent, z: Array, subgradient: Array) -> Array:
        """A solution of that problem as a point of this one, and exactly on its kinks."""
        x, centers, shift = x.copy(), _centers(tangent, z), self._variables.start - self._first
        for term, rows in self.curved:
            where = slice(rows.start + shift, rows.stop + shift)
            u, slopes = x[where] - centers[rows], subgradient[where]
            step = (
                _SETTLING * largest(tangent.magnitudes[rows]) / (largest(np.abs(slopes)) or np.inf)
            )
            x[where] = term.prox(u + step * slopes, step) if 0 < step < term.max_step else u
        return x

    def _images_for(self, jacobian: Matrix, centers: Array | None = None) -> list[Image]:
        return [
            *self._linear_images,
            *(
                Image(term if centers is None else term.shifted(centers[rows]), jacobian[rows])
                for term, rows in self.curved
            ),
        ]

    def _linearized(
        self, x: Array, f: float, c: Array, strict: Array, typical_x: Array
    ) -> tuple[FitPoint, LiftedProblem]:
        """The point in x, and the problem with its Jacobian. A move of u alone calls nothing."""
        key = x.tobytes(), strict.tobytes(), typical_x.tobytes()
        if self._last is None or self._last[0] != key:
            point = self.inner.point(x, f, c, strict, typical_x)
            linear: LiftedProblem = self
            if self.curved:
                linear = LiftedProblem(self.inner, self._images_for(point.tangent.jacobian))
            self._last, self.lifting = (key, point, linear), linear.lifting
            self._guard_of_z = Evaluator(self.inner, strict, c)
        return self._last[1:]

    def _forget(self) -> None:
        self._last = self._last and ((), *self._last[1:])

    def _jacobian_error(self, point: Point, tangent: Tangent) -> Matrix:
        assert tangent.found.noise is not None
        rows = np.zeros(self.m)
        rows[self._links_of_z] = tangent.magnitudes[self._first :]
        noise = self._pad(tangent.found.noise)
        if isinstance(point.jacobian, np.ndarray):
            error = rows[:, None] * noise
        else:
            error = sparse.csr_array(rows[:, None]) @ sparse.csr_array(noise[None])
        return error if point.jacobian_error is None else error + point.jacobian_error


def _centers(tangent: Tangent, z: Array) -> Array:
    return tangent.jacobian.dot(tangent.own.x) - z
