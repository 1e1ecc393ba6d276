"""The Jacobian of a prox that acts on disjoint parts."""

from __future__ import annotations

from functools import cached_property
from typing import TypeAlias

import numpy as np

from ippg.arrays import Array, Matrix, Step
from ippg.jacobians import Diagonal, Jacobian, LowRank, Product, stack_entries

Selector: TypeAlias = "slice | Array"


def assemble(n: int, parts: list[tuple[Selector, Jacobian]]) -> Jacobian:
    """The most structured Jacobian made of these parts, and of the identity elsewhere."""
    diagonal = np.ones(n)
    coupled = []
    for where, part in parts:
        diagonal[where] = part.diagonal if isinstance(part, Diagonal | LowRank) else 0.0
        if not isinstance(part, Diagonal):
            coupled.append((where, part))
    if not coupled:
        return Diagonal(diagonal)
    if all(isinstance(part, LowRank) for _, part in coupled):
        return BlockwiseLowRank(diagonal, coupled)
    return Blockwise(diagonal, coupled)


def restrict(values: Step, where: Selector) -> Step:
    return values[where] if np.ndim(values) else values


class Blockwise(Jacobian):
    """P is diagonal, except on the entries of some coupled parts that have their own Jacobians."""

    def __init__(self, diagonal: Array, parts: list[tuple[Selector, Jacobian]]) -> None:
        self._diagonal, self.parts = diagonal, parts

    def apply(self, rows: Array) -> Array:
        result = rows * self._diagonal
        for where, part in self.parts:
            result[..., where] = part.apply(rows[..., where])
        return result

    def resolvent(self, a: Step, b: Step) -> Product | None:
        products = []
        for where, part in self.parts:
            product = part.resolvent(restrict(a, where), restrict(b, where))
            if product is None:
                return None
            products.append((where, product))
        inverse = 1 / (a + b * self._diagonal)

        def solve(rows: Array) -> Array:
            result = rows * inverse
            for where, product in products:
                result[..., where] = product(rows[..., where])
            return result

        return solve


class BlockwiseLowRank(Blockwise, LowRank):
    """Every coupled part is `LowRank`, so the whole is; its vectors are stacked on demand."""

    parts: list[tuple[Selector, LowRank]]  # type: ignore[assignment]

    @property
    def diagonal(self) -> Array:  # type: ignore[override]
        return self._diagonal

    @cached_property
    def weights(self) -> Array:  # type: ignore[override]
        return np.concatenate([part.weights for _, part in self.parts])

    @cached_property
    def vectors(self) -> Matrix:  # type: ignore[override]
        return stack_entries(*self.entries(), (len(self.weights), len(self._diagonal)))

    def entries(self) -> tuple[Array, Array, Array]:
        everything = np.arange(len(self._diagonal))
        pieces, first = [], 0
        for where, part in self.parts:
            rows, columns, values = part.entries()
            pieces.append((first + rows, everything[where][columns], values))
            first += len(part.weights)
        rows, columns, values = map(np.concatenate, zip(*pieces, strict=True))
        return rows, columns, values
