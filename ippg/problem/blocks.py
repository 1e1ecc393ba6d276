"""The rows of one constraint object, lb <= c(x) <= ub."""

from __future__ import annotations

from dataclasses import dataclass, field

from ippg.arrays import Array, Matrix
from ippg.problem.differences.rule import Rule
from ippg.problem.user import UserFunction


@dataclass(eq=False)
class Block:
    name: str
    lb: Array
    ub: Array
    keep_feasible: Array
    #: Its place among all rows, which `ConstraintFunction` sets.
    rows: slice = field(init=False)
    nfev: int = field(default=0, init=False)
    njev: int = field(default=0, init=False)
    nhev: int = field(default=0, init=False)


@dataclass(eq=False)
class LinearBlock(Block):
    matrix: Matrix


@dataclass(eq=False)
class NonlinearBlock(Block):
    fun: UserFunction
    jac: UserFunction | Rule
    hess: UserFunction | Rule | None
    sparsity: Matrix | None
    start: Array  # the values at x0, which told how many rows there are
    precision: float
