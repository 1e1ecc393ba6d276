"""An expression of x and parameters p, with its derivatives. Each is built at its first use."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from ippg.arrays import Array
from ippg.autodiff.in_casadi.buffered import Buffered, BufferedMatrix

#: An MX graph is quicker as scalar operations if its nodes do this little work on average.
_SMALL_NODE = 30
#: Their derivatives are zero, so they hide from a test of linearity. A call may hold any.
_MAY_JUMP = frozenset(
    [casadi.OP_FLOOR, casadi.OP_CEIL, casadi.OP_SIGN, casadi.OP_COPYSIGN, casadi.OP_FMOD]
    + [casadi.OP_REMAINDER, casadi.OP_LT, casadi.OP_LE, casadi.OP_EQ, casadi.OP_NE, casadi.OP_NOT]
    + [casadi.OP_IF_ELSE_ZERO, casadi.OP_CALL]
)


class Graph:
    """It holds no state of a solve. A derivative that CasADi cannot form is None."""

    def __init__(self, function: Any) -> None:
        """`function` maps the columns x and p to a dense column."""
        function = _expanded(function) if _is_scalar_code(function) else function
        self.function, self.m, self.values = function, function.nnz_out(0), Buffered(function)

    @cached_property
    def paired(self) -> Buffered | None:
        """(x, p, weights) -> the values, and the gradient of their weighted sum."""

        def outputs(x: Any, values: Any, weights: Any) -> list[Any]:
            return [values, casadi.densify(casadi.gradient(casadi.dot(weights, values), x))]

        function = self._derived("gradient", outputs)
        return None if function is None else Buffered(function)

    @cached_property
    def jacobian(self) -> BufferedMatrix | None:
        """(x, p) -> the Jacobian."""
        function = self._derived("jacobian", lambda x, values: [casadi.jacobian(values, x)], False)
        return None if function is None else BufferedMatrix(function)

    @cached_property
    def hessian(self) -> BufferedMatrix | None:
        """(x, p, weights) -> the Hessian of the weighted sum of the values."""
        return hessian_of(self)

    @cached_property
    def linear_rows(self) -> Array:
        x, _, values = self.expressions()
        try:
            return ~np.array(casadi.which_depends(values, x, 2, True), bool).reshape(self.m)
        except RuntimeError:
            return np.zeros(self.m, bool)

    @cached_property
    def is_linear(self) -> bool:
        """For certain, so that a matrix can stand for it."""
        return bool(self.linear_rows.all()) and _MAY_JUMP.isdisjoint(operations(self.function))

    def expressions(self, x: Any = None, p: Any = None) -> tuple[Any, Any, Any]:
        """The symbols x and p, and the values in terms of them."""
        if x is None:
            x, p = self.function.sx_in() if self.is_scalar else self.function.mx_in()
        inline = self.is_scalar == isinstance(x, casadi.SX)
        return x, p, self.function.call([x, p], inline, False)[0]

    @property
    def is_scalar(self) -> bool:
        return self.function.is_a("SXFunction")

    def _derived(self, name: str, outputs: Callable[..., list[Any]], weighted: bool = True) -> Any:
        x, p, values = self.expressions()
        weights = [type(x).sym("weights", self.m)] * weighted
        try:
            return casadi.Function(name, [x, p, *weights], outputs(x, values, *weights))
        except RuntimeError:  # a `Callback` need not have derivatives
            return None


def hessian_of(*graphs: Graph) -> BufferedMatrix | None:
    """(x, p, weights for each graph) -> the Hessian of the weighted sum of all their values."""
    x, p, _ = min(graphs, key=lambda graph: graph.is_scalar).expressions()
    weights = [type(x).sym("weights", graph.m) for graph in graphs]
    total = sum(map(casadi.dot, weights, [graph.expressions(x, p)[2] for graph in graphs]))
    try:
        triangle = casadi.triu(casadi.hessian(total, x)[0])
        return BufferedMatrix(casadi.Function("hessian", [x, p, *weights], [triangle]), True)
    except RuntimeError:
        return None


def operations(function: Any) -> list[int]:
    return [function.instruction_id(k) for k in range(function.n_instructions())]


def _is_scalar_code(function: Any) -> bool:
    """As a loop over stages or entries makes it. A call of another function is left alone."""
    if not function.is_a("MXFunction") or casadi.OP_CALL in (codes := operations(function)):
        return False
    work = 0
    for k, code in enumerate(codes):
        node = function.instruction_MX(k)
        if code == casadi.OP_MTIMES:
            work += node.dep(1).nnz() * node.size2()
        elif code != casadi.OP_OUTPUT and not node.has_output():  # those have no entries
            work += node.nnz()
    return work <= _SMALL_NODE * len(codes)


def _expanded(function: Any) -> Any:
    try:
        return function.expand()
    except RuntimeError:  # some nodes, such as a spline, have no scalar form
        return function
