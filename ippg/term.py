"""A nonsmooth term as the solver sees it. Nothing else of `ippg.prox` is the solver's concern."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from ippg.arrays import Array, Step
from ippg.jacobians import Jacobian
from ippg.maps import Map
from ippg.prox._absolute_values import AbsoluteValues, Kinked, absolute_values_of
from ippg.prox._base import Operator
from ippg.prox._blocks import Blocks
from ippg.prox._box import Box
from ippg.prox._counting import Count, split_count
from ippg.prox._foreign import max_step_of
from ippg.prox._labelled import matched_to
from ippg.prox._normal_form import Curved, split
from ippg.prox._pieces import Pieces, Slopes
from ippg.prox._shifted import Shifted
from ippg.structure import Structure

__all__ = [
    "AbsoluteValues",
    "Count",
    "Counting",
    "Curved",
    "Image",
    "NormalForm",
    "Slopes",
    "Term",
    "matched_to",
    "normal_form",
]


class Counting(NamedTuple):
    """A term as a choice of which entries are nonzero, plus what is left once that is made."""

    count: Count  # type: ignore[assignment]
    rest: Term | None


class Term:
    """A function g that has a prox.

    Its functions take float arrays of the right size, check nothing, and never write to their
    arguments. A step is a positive float, or whatever `even_steps` returns.
    """

    #: The prox at v: a global minimiser over x of g(x) + |x - v|^2 / (2 step).
    prox: Callable[[Array, Step], Array]
    #: The prox, and g there: 0 for a set, None where g is unknown.
    evaluate: Callable[[Array, Step], tuple[Array, float | None]]
    #: The prox, and its Jacobian at v.
    linearize: Callable[[Array, Step], tuple[Array, Jacobian]]
    #: g at any point, or None where only the prox can tell.
    value: Callable[[Array], float | None]
    #: The nearest thing to one step per entry that this prox can take.
    even_steps: Callable[[Array], Step]

    # Made on first use, when the number of entries shows. It never changes.
    _pieces: Pieces | None = None
    _differentiate: Callable[[Array], tuple[float, Array, Array]] | None = None

    def __init__(self, operator: Operator) -> None:
        # The operator's own methods, so that a call costs nothing extra.
        self.operator = operator
        self.prox, self.evaluate = operator._prox, operator._evaluate
        self.linearize, self.value = operator._linearize, operator._value
        self.even_steps = operator._even_steps
        #: Whether g is a sum of functions of one entry each. Its Jacobian is then `Diagonal`.
        self.separable = operator._separable
        #: True only where g is known to be convex.
        self.convex = operator._convex

    @staticmethod
    def of_box(lb: Array, ub: Array) -> Term:
        return Term(Box(lb, ub))

    @staticmethod
    def of_absolute_values(absolute_values: AbsoluteValues) -> Term:
        return Term(Kinked(absolute_values))

    @staticmethod
    def of_blocks(parts: Sequence[tuple[slice, Term]]) -> Term:
        """Terms on disjoint ranges of entries. The other entries are free."""
        return Term(Blocks([(where, term.operator) for where, term in parts]))

    def block(self, where: slice) -> Term | None:
        """What a term from `of_blocks`, or the rest of its `counting`, has on one of its ranges."""
        assert isinstance(self.operator, Blocks)
        return next((Term(op) for at, op in self.operator._parts if at == where), None)

    def shifted(self, center: Array) -> Term:
        """g(x - center)."""
        return Term(Shifted(self.operator, center))

    def within(self, lb: Array, ub: Array) -> Term | None:
        """g plus the indicator of a box as one term, if their joint prox is exact."""
        joint = self.operator._within(lb, ub)
        if joint is None:
            return None
        return self if joint is self.operator else Term(joint)

    @cached_property
    def max_step(self) -> float:
        """The prox may be called only with steps under this."""
        return max_step_of(self.operator)

    @cached_property
    def continuous_below(self) -> float:
        """The prox has no jumps for steps under this; 0 if it has some for every step."""
        return self.operator._continuous_below

    @property
    def jumps(self) -> bool:
        """Whether a solver should guard against jumps of the prox."""
        return self.operator._jumps

    @property
    def noise(self) -> float:
        """The error of the prox, relative to its argument."""
        return self.operator._noise

    def absolute_values(self, x: Array) -> AbsoluteValues | None:
        """g as one weighted absolute value per entry, if it has that form.

        MCP and SCAD give their tangent at x: a convex bound from above with the same subgradients.
        """
        return absolute_values_of(self.operator, x)

    def slopes(self, x: Array) -> Slopes | None:
        """The one-sided slopes at x and the next kinks, if g is separable and convex."""
        if self._pieces is None and self.convex:
            self._pieces = self.operator._pieces(len(x))
        return None if self._pieces is None else self._pieces.slopes(x)

    def is_quadratic(self, n: int) -> bool:
        """Whether a `smooth` term has the same curvature everywhere."""
        pieces = self.operator._pieces(n)
        return pieces is not None and not any(square.ends for square in pieces.squares)

    def derivatives(self, x: Array) -> tuple[float, Array, Array]:
        """The value, the gradient and the diagonal Hessian of a `smooth` term."""
        if self._differentiate is None:
            pieces = self.operator._pieces(len(x))
            assert pieces is not None
            self._differentiate = pieces.differentiator(len(x))
        return self._differentiate(x)

    def structure(self, n: int) -> Structure | None:
        """g on n entries as kinks, norms and cones, if it is convex and has that form."""
        return self.operator._structure(n)

    def counting(self, n: int) -> Counting | None:
        """None unless g limits or prices the nonzeros among its n entries."""
        count, rest = split_count(self.operator, n)
        return None if count is None else Counting(count, None if rest is None else Term(rest))

    @cached_property
    def parts(self) -> tuple[Term, ...]:
        """The terms that g combines, at any depth; g itself if it is no combination."""
        return tuple(self if leaf is self.operator else Term(leaf) for leaf in self._leaves)

    @cached_property
    def is_set(self) -> bool:
        """Whether g is known to take no value but 0 and inf."""
        return all(leaf._is_set for leaf in self._leaves)

    @cached_property
    def finite(self) -> bool:
        """Whether g is known to be finite everywhere."""
        return all(leaf._finite for leaf in self._leaves)

    @cached_property
    def smooth(self) -> bool:
        """Whether g is separable, convex and differentiable."""
        return all(leaf._smooth for leaf in self._leaves)

    @cached_property
    def spectral(self) -> bool:
        """Whether the prox factorises a matrix, so that it and its Jacobian are costly."""
        return any(leaf._spectral for leaf in self._leaves)

    @cached_property
    def foreign(self) -> bool:
        """Whether g holds a user's prox, which may be inexact and does not pickle."""
        return any(leaf._foreign for leaf in self._leaves)

    @cached_property
    def differenced(self) -> bool:
        """Whether the Jacobian of the prox comes from differences."""
        return any(leaf._differenced for leaf in self._leaves)

    @property
    def unstructured(self) -> bool:
        """Whether each product with the Jacobian last returned calls a user's prox."""
        return any(leaf._unstructured for leaf in self._leaves)

    @cached_property
    def _leaves(self) -> tuple[Operator, ...]:
        return tuple(self.operator._leaves())

    def __reduce__(self) -> tuple[Any, ...]:
        return Term, (self.operator,)


class Image(NamedTuple):
    """term(matrix @ x). An offset is a center within the term."""

    term: Term
    matrix: Map
    copies: bool = False  # the matrix only picks entries, for a term that acts on x itself
    summed: bool = False  # it comes from a sum without a prox, not from a lone `Composed`
    rows: slice = slice(0)  # its place among the rows of all images, once they are lifted


class NormalForm(NamedTuple):
    """g as direct(x), plus terms of linear images of x, plus terms of smooth functions of x."""

    direct: Term | None = None
    images: tuple[Image, ...] = ()
    curved: tuple[Curved, ...] = ()


def normal_form(operator: Operator, n: int) -> NormalForm:
    """Raises a ValueError unless the operator can act on n entries."""
    operator._check_size(n)
    direct, mapped, curved = split(operator, n)
    images = tuple(Image(Term(m.op), m.matrix, m.copies, m.summed) for m in mapped)
    return NormalForm(None if direct is None else Term(direct), images, tuple(curved))
