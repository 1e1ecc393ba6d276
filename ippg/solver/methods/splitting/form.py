"""The nonsmooth half of the splitting: g on x, and a prox on a copy of each row.

The rows are the constraints, then the bounded entries of x that g's prox cannot hold, then the
entries of each map A x. The prox on the first two kinds is a clip.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ippg.arrays import Array, Matrix, Step, clip
from ippg.problem.lifted import LiftedProblem
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.term import Term


class Split(NamedTuple):
    """Outputs of the proxes, with the multipliers that are valid there."""

    x: Array
    g: float | None  # of the term on x alone
    subgradient: Array
    copies: Array
    y: Array
    of_images: float | None  # the other terms' values at their copies


class Image(NamedTuple):
    """A term of `matrix @ x`."""

    term: Term
    matrix: Any  # dense, sparse or an operator
    transposed: Any  # kept, since forming it costs more than a product
    rows: slice
    blocks: Blocks


class Blocks:
    """The groups of entries that a term's prox couples, so that they have to share a step."""

    def __init__(self, term: Term, n: int) -> None:
        self._labels: Array | None = None
        self.is_whole = False
        if not term.separable:
            even = term.even_steps(2 + np.cos(np.arange(n)))
            self.is_whole = np.ndim(even) == 0
            self._labels = None if self.is_whole else np.unique(even, return_inverse=True)[1]

    def greatest(self, values: Array) -> Step:
        """The greatest of some values that are not negative, over the group of each entry."""
        if self._labels is None:
            return float(values.max()) if self.is_whole else values
        greatest = np.zeros(values.size)
        np.maximum.at(greatest, self._labels, values)
        return greatest[self._labels]


class Form:
    def __init__(self, problem: Problem) -> None:
        self.whole = problem
        #: The problem in x alone.
        self.problem = inner = problem.inner if isinstance(problem, LiftedProblem) else problem
        #: g on x, with the bounds if their joint prox is exact.
        self.term, self.bounded = with_bounds(inner.term, inner.lb, inner.ub)
        self.blocks = Blocks(self.term, inner.n)
        self.lower = np.concatenate((inner.c_lb, inner.lb[self.bounded]))
        self.upper = np.concatenate((inner.c_ub, inner.ub[self.bounded]))
        self.m, self.clipped = inner.m, self.lower.size
        self.size = self.clipped + problem.n_auxiliary
        self.images: list[Image] = []
        for image in problem.images:
            term, matrix, rows = image.term, image.matrix, image.rows
            at = slice(self.clipped + rows.start, self.clipped + rows.stop)
            self.images.append(Image(term, matrix, matrix.T, at, Blocks(term, matrix.shape[0])))
        self.terms = [self.term, *(image.term for image in self.images)]
        self.convex = all(term.convex for term in self.terms)

    def own_point(self, point: Point) -> Point:
        return self.whole.unlifted(point) if isinstance(self.whole, LiftedProblem) else point

    def whole_point(self, point: Point, copies: Array) -> Point:
        whole = self.whole
        return (
            whole.lifted(point, copies[self.clipped :])
            if isinstance(whole, LiftedProblem)
            else point
        )

    def keep_inside(self, margins: Array) -> None:
        """Aim inside the constraints' limits, since the iterates reach them from both sides."""
        c_lb, c_ub = self.problem.c_lb, self.problem.c_ub
        margins = np.minimum(margins, (c_ub - c_lb) / 4)
        self.lower[: self.m], self.upper[: self.m] = c_lb + margins, c_ub - margins

    def rows(self, x: Array, c: Array) -> Array:
        """The values of all rows at x, given those of the constraints."""
        return np.concatenate((c, x[self.bounded], *(image.matrix @ x for image in self.images)))

    def pull(self, jacobian: Matrix, y: Array) -> Array:
        """The sum of the rows' gradients, weighted by y."""
        return self.fixed_pull(y) + jacobian.T @ y[: self.m] if self.m else self.fixed_pull(y)

    def fixed_pull(self, y: Array) -> Array:
        """That of the bounds and the maps alone, which is the same at every x."""
        pull = np.zeros(self.problem.n)
        pull[self.bounded] = y[self.m : self.clipped]
        for image in self.images:
            pull += image.transposed @ y[image.rows]
        return pull

    def copies(self, wanted: Array, image_steps: list[Step]) -> tuple[Array, float | None]:
        """The prox on the rows, and the images' values there."""
        found = [
            image.term.evaluate(wanted[image.rows], step)
            for image, step in zip(self.images, image_steps, strict=True)
        ]
        clipped = clip(wanted[: self.clipped], self.lower, self.upper)
        return np.concatenate([clipped, *(u for u, _ in found)]), total(g for _, g in found)


def total(values: Iterable[float | None]) -> float | None:
    """None if one of the values is unknown."""
    listed = list(values)
    return None if None in listed else sum(value or 0.0 for value in listed)


def with_bounds(term: Term | None, lb: Array, ub: Array) -> tuple[Term, Array]:
    """g with the bounds if their joint prox is exact; otherwise g, and the bounded entries."""
    joint = Term.of_box(lb, ub) if term is None else term.within(lb, ub)
    if joint is not None:
        return joint, np.zeros(0, int)
    assert term is not None
    return term, np.flatnonzero(np.isfinite(lb) | np.isfinite(ub))
