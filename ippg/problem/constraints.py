"""All constraints as one function c, with its Jacobian."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from ippg.arrays import Array, Matrix, dense
from ippg.cache import Cache, fetch, pattern_key
from ippg.problem.blocks import Block, LinearBlock, NonlinearBlock
from ippg.problem.budget import Budget
from ippg.problem.differences.colouring import Colouring
from ippg.problem.differences.differencer import Derivative, Differencer
from ippg.problem.differences.region import Region
from ippg.problem.differences.rule import Rule
from ippg.problem.matrices import SMALL_ENTRIES, check_dense_size, scale_columns, scale_rows, stack
from ippg.problem.user import UserFunction
from ippg.workers import Workers, pickles


class Joined:
    """Several functions as one. It holds nothing else, so that it can go to a worker."""

    def __init__(self, functions: Sequence[UserFunction]) -> None:
        self.functions = functions

    def __call__(self, x: Array) -> Array:
        return np.concatenate([function(x) for function in self.functions])


class Bundle:
    """Nonlinear blocks that are probed together, because they are differenced alike."""

    def __init__(
        self, blocks: list[NonlinearBlock], budget: Budget, workers: Workers, cache: Cache | None
    ) -> None:
        self.blocks, self.budget, self.workers = blocks, budget, workers
        self.rows = _row_indices(blocks)
        first = blocks[0]
        self.function = first.fun if len(blocks) == 1 else Joined([b.fun for b in blocks])
        self.differencer = None
        #: Sees each probe and the values there, before the next probe is evaluated.
        self.companion: Callable[[Array, Array], None] | None = None
        if isinstance(first.jac, Rule):
            colouring = None
            if (pattern := first.sparsity) is not None:
                key = "colouring", pattern_key(pattern)
                colouring = fetch(cache, key, partial(Colouring, pattern))
            self.differencer = Differencer(self.sample, first.jac, first.precision, colouring)

    def sample(self, probes: Array) -> Array:
        for block in self.blocks:
            block.nfev += len(probes)
        if self._parallel:
            self.budget.check()
            return np.array(self.workers.map(self.function, list(probes)))
        if len(self.blocks) == 1 and self.companion is None:
            return np.array(self.blocks[0].fun.at_each(probes, self.budget.check))
        # Probe by probe, since constraints often share a simulation that remembers its last x.
        values, companion, is_limited = [], self.companion, self.budget.limited
        for probe in probes:
            if is_limited:
                self.budget.check()
            values.append(found := self.function(probe))
            if companion is not None:
                companion(probe, found)
        return np.array(values)

    @cached_property
    def _parallel(self) -> bool:
        # scipy maps only `fun`, so existing calls pair a process pool with lambdas here.
        return self.workers.parallel and pickles(self.function)


@dataclass
class Linearization:
    jacobian: Matrix
    error: Matrix | None = None
    truncation: Array | None = None
    #: What the differences found, by bundle, so that no probe is evaluated twice.
    derivatives: dict[Bundle, Derivative] = field(default_factory=dict)


class ConstraintFunction:
    def __init__(
        self,
        blocks: list[Block],
        x0: Array,
        budget: Budget,
        workers: Workers,
        cache: Cache | None = None,
    ) -> None:
        self.blocks, self.budget, self.n = blocks, budget, len(x0)
        self.m = 0
        for block in blocks:
            block.rows = slice(self.m, self.m + len(block.lb))
            self.m = block.rows.stop
        self.lb, self.ub, self.keep_feasible = np.zeros(0), np.zeros(0), np.zeros(0, bool)
        if blocks:
            self.lb = np.concatenate([block.lb for block in blocks], dtype=float)
            self.ub = np.concatenate([block.ub for block in blocks], dtype=float)
            flags = np.concatenate([block.keep_feasible for block in blocks])
            self.keep_feasible = flags & (self.lb != self.ub)

        self._filled = [block for block in blocks if len(block.lb)]
        linear = [block for block in self._filled if isinstance(block, LinearBlock)]
        self.nonlinear = [block for block in self._filled if isinstance(block, NonlinearBlock)]
        if self.m * self.n <= SMALL_ENTRIES:
            for part in linear:
                part.matrix = dense(part.matrix)
        self.linear_rows = _row_indices(linear)
        self.matrix = stack([block.matrix for block in linear], self.n)
        self.linear = np.zeros(self.m, dtype=bool)
        self.linear[self.linear_rows] = True
        for block in self.nonlinear:  # a modelling library can tell which of its rows are linear
            self.linear[block.rows] = getattr(block.fun.function, "linear_rows", False)
        self.bundles = [Bundle(group, budget, workers, cache) for group in _alike(self.nonlinear)]
        self.differenced = [(b, b.differencer) for b in self.bundles if b.differencer]
        self._check_size()

        self.start = self._linear_values(x0)
        for block in self.nonlinear:
            block.nfev += 1
            self.start[block.rows] = block.start
        self._last_x, self._last = x0.tobytes(), self.start

    def values(self, x: Array) -> Array:
        if not self.m:
            return self.start
        key = x.tobytes()
        if key != self._last_x:
            self.budget.check()
            c = self._linear_values(x)
            for block in self.nonlinear:
                block.nfev += 1
                c[block.rows] = block.fun(x)
            self._last_x, self._last = key, c
        return self._last

    def linearize(self, x: Array, c: Array, box: Region | None, typical_x: Array) -> Linearization:
        """The Jacobian at x. `box` is needed only if some block is differenced."""
        if not self.nonlinear:
            return Linearization(self.matrix)
        parts: dict[Block, Matrix] = {}
        for block in self.nonlinear:
            block.njev += 1
            if isinstance(block.jac, UserFunction):
                parts[block] = block.jac(x)
        if box is None or not self.differenced:
            return Linearization(self._assemble(parts))

        derivatives = {b: differ(c[b.rows], box, typical_x) for b, differ in self.differenced}
        if len(self.bundles) == 1 and not self.linear_rows.size:  # its rows are all there are
            ((_, whole),) = derivatives.items()
            if isinstance(whole.matrix, np.ndarray) and whole.noise is not None:
                error = _rounding_error(whole.matrix, whole.noise, x, c)
                return Linearization(whole.matrix, error, whole.truncation, derivatives)
        errors: dict[Block, Matrix] = {}
        truncation = None
        for bundle, derivative in derivatives.items():
            parts.update(_split(derivative.matrix, bundle.blocks))
            if derivative.noise is not None:
                error = _rounding_error(derivative.matrix, derivative.noise, x, c[bundle.rows])
                errors.update(_split(error, bundle.blocks))
            truncation = larger(truncation, derivative.truncation)
        jacobian = self._assemble(parts)
        error = self._assemble_errors(errors, jacobian) if errors else None
        return Linearization(jacobian, error, truncation, derivatives)

    def name(self, row: int) -> str:
        block = next(block for block in self.blocks if row < block.rows.stop)
        return block.name if len(block.lb) == 1 else f"{block.name} row {row - block.rows.start}"

    def _linear_values(self, x: Array) -> Array:
        if not self.nonlinear:
            return self.matrix.dot(x)
        c = np.empty(self.m)
        if self.linear_rows.size:
            c[self.linear_rows] = self.matrix.dot(x)
        return c

    def _assemble(self, parts: dict[Block, Matrix]) -> Matrix:
        if len(self._filled) == 1 and type(only := parts[self._filled[0]]) is np.ndarray:
            return only
        return stack(
            [b.matrix if isinstance(b, LinearBlock) else parts[b] for b in self._filled], self.n
        )

    def _assemble_errors(self, errors: dict[Block, Matrix], jacobian: Matrix) -> Matrix:
        if len(self._filled) == 1:
            error = errors[self._filled[0]]
            return dense(error) if isinstance(jacobian, np.ndarray) else error
        zeros = np.zeros if isinstance(jacobian, np.ndarray) else sparse.csr_array
        parts = [errors[b] if b in errors else zeros((len(b.lb), self.n)) for b in self._filled]
        error = stack(parts, self.n)
        return error if isinstance(jacobian, np.ndarray) else sparse.csr_array(error)

    def _check_size(self) -> None:
        unpatterned = [b for b in self.nonlinear if isinstance(b.jac, Rule) and b.sparsity is None]
        if unpatterned:
            check_dense_size(
                (sum(len(block.lb) for block in unpatterned), self.n),
                f"The differenced Jacobian of `{max(unpatterned, key=lambda b: len(b.lb)).name}`",
                "Give a `NonlinearConstraint` its `finite_diff_jac_sparsity`, or a `jac` that "
                "returns a sparse matrix.",
            )


def larger(first: Array | None, second: Array | None) -> Array | None:
    if first is None or second is None or first is second:
        return second if first is None else first
    return np.maximum(first, second)


def _row_indices(blocks: Sequence[Block]) -> Array:
    if not blocks:
        return np.zeros(0, int)
    ranges = (np.arange(block.rows.start, block.rows.stop) for block in blocks)
    return np.concatenate(list(ranges))


def _alike(blocks: list[NonlinearBlock]) -> list[list[NonlinearBlock]]:
    groups: dict[object, list[NonlinearBlock]] = {}
    for block in blocks:
        key: object = None  # all blocks with a Jacobian of their own
        if isinstance(block.jac, Rule):
            key = (block.jac, block.precision) if block.sparsity is None else block
        groups.setdefault(key, []).append(block)
    return list(groups.values())


def _split(matrix: Matrix, blocks: list[NonlinearBlock]) -> dict[Block, Matrix]:
    if len(blocks) == 1:
        return {blocks[0]: matrix}
    parts: dict[Block, Matrix] = {}
    first = 0
    for block in blocks:
        parts[block] = matrix[first : first + len(block.lb)]
        first += len(block.lb)
    return parts


def _rounding_error(jacobian: Matrix, noise: Array, x: Array, c: Array) -> Matrix:
    # A row near zero is a sum of terms that are not, and it is those that get rounded.
    magnitudes = np.maximum(np.abs(c), abs(jacobian).dot(np.abs(x)))
    if isinstance(jacobian, np.ndarray):
        return magnitudes[:, None] * noise
    ones = sparse.csr_array(
        (np.ones(jacobian.nnz), jacobian.indices, jacobian.indptr), jacobian.shape
    )
    return scale_rows(scale_columns(ones, noise), magnitudes)
