"""The expressions of a model, and the functions that are built from them."""

from __future__ import annotations

import reprlib
import weakref
from collections import deque
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import casadi
import numpy as np

from ippg.arrays import Array
from ippg.autodiff.in_casadi.buffered import Buffered, BufferedMatrix
from ippg.autodiff.in_casadi.graph import Graph, hessian_of

NO_INTEGERS = (
    "ippg solves continuous problems only. Relax them to their bounds, and state what they "
    "decide through `prox`, as with `Cardinality` or `SemiContinuous`."
)
#: `Opti` joins its parts anew at each reading, so expressions are compared this far down.
_DEPTH = 3
#: A few models may share one symbol x, but a loop that makes new ones must not keep them all.
_MOST_PER_SYMBOL = 4


class Expressions(NamedTuple):
    x: Any
    p: Any
    f: Any
    g: Any
    limits: Any  # of an Opti's constraints, the lower and then the upper, in terms of p

    def equal(self, other: Expressions) -> bool:
        return all(
            type(one) is type(two)
            and one.sparsity() == two.sparsity()
            and (not one.nnz() or casadi.is_equal(one, two, _DEPTH))
            for one, two in zip(self, other, strict=True)
        )


class Functions:
    """All that depends on the expressions alone."""

    def __init__(self, objective: Graph, constraints: Graph, limits: Buffered) -> None:
        self.objective, self.constraints, self.limits = objective, constraints, limits
        self.n, self.n_parameters = map(objective.function.nnz_in, (0, 1))

    @cached_property
    def hessian(self) -> BufferedMatrix | None:
        return hessian_of(self.objective, self.constraints)

    @cached_property
    def rows_of_one_variable(self) -> tuple[Array, Array]:
        """The linear ones, and the variable of each."""
        graph = self.constraints
        if graph.jacobian is None:
            return np.zeros(0, int), np.zeros(0, int)
        rows, columns = np.array(graph.jacobian.sparsity.get_triplet(), int)
        alone = (np.bincount(rows, minlength=graph.m) == 1) & graph.linear_rows
        return rows[alone[rows]], columns[alone[rows]]


#: By the `id` of a model's x, or of an Opti, and for as long as that object lives.
_built: dict[int, deque[tuple[Expressions, Functions]]] = {}


def functions_of(expressions: Expressions, owner: Any) -> Functions:
    """Expressions never change, so what was built from equal ones is used again."""
    if (known := _built.get(id(owner))) is None:
        known = _built[id(owner)] = deque(maxlen=_MOST_PER_SYMBOL)
        weakref.finalize(owner, _built.pop, id(owner), None)
    for earlier, functions in list(known):
        if expressions.equal(earlier):
            return functions
    known.appendleft((expressions, functions := _build(expressions)))
    return functions


def _build(expressions: Expressions) -> Functions:
    x, p, f, g, limits = expressions
    if f.numel() > 1:
        raise ValueError(f"`nlp['f']` must be a scalar, but has shape {f.shape}. Sum its terms.")

    def function(name: str, inputs: list[Any], output: Any) -> Any:
        try:
            return casadi.Function(name, inputs, [casadi.densify(casadi.vec(output))])
        except RuntimeError as error:
            raise ValueError(
                f"`nlp[{name!r}]` is no function of 'x' and 'p'. Those two must be plain symbols, "
                "and hold every symbol that it uses."
            ) from error

    objective = Graph(function("f", [x, p], f if f.numel() else type(x)(0)))
    return Functions(
        objective, Graph(function("g", [x, p], g)), Buffered(function("g", [p], limits))
    )


def read_dict(nlp: Any) -> Expressions:
    if not (isinstance(nlp, Mapping) and "x" in nlp):
        raise TypeError(
            "`nlp` must be an `Opti`, or the dict that `nlpsol` takes, with the keys 'x', 'f' and "
            f"perhaps 'g' and 'p', but got {reprlib.repr(nlp)}."
        )
    if any(nlp.get("discrete", ())):
        raise ValueError(f"`nlp` has integer variables, but {NO_INTEGERS}")
    if unknown := set(nlp) - {"x", "p", "f", "g", "discrete"}:
        raise ValueError(f"`nlp` has the keys {sorted(unknown)}. Use only 'x', 'p', 'f' and 'g'.")
    parts = {name: plain(part) for name, part in nlp.items()}
    if (symbol := type(parts["x"])) not in (casadi.SX, casadi.MX):
        raise TypeError(f"`nlp['x']` must be an SX or MX symbol, but got {reprlib.repr(nlp['x'])}.")

    def column(name: str) -> Any:
        """A copy, since the caller may assign to entries of the original."""
        part = parts.get(name, [])
        try:
            pieces = part if isinstance(part, list | tuple) else [part]
            return symbol(casadi.veccat(*pieces)) if pieces else symbol(0, 1)
        except (RuntimeError, TypeError) as error:
            raise TypeError(
                f"`nlp[{name!r}]` must be an {symbol.__name__} expression, as `nlp['x']` is, but "
                f"got {reprlib.repr(part)}."
            ) from error

    return Expressions(column("x"), column("p"), column("f"), column("g"), symbol(0, 1))


def read_opti(baked: Any) -> Expressions:
    """From an Opti that has been baked, which is to say that it has joined its parts."""
    variables = baked.active_symvar(casadi.OPTI_VAR)
    if any(getattr(baked.get_meta(one), "domain", 0) for one in variables):
        raise ValueError(f"The `Opti` has integer variables, but {NO_INTEGERS}")
    if any(baked.get_meta_con(one).type == casadi.OPTI_PSD for one in baked.constraints()):
        raise ValueError(
            "The `Opti` has a matrix inequality. Leave it out, and state it through `prox` with "
            "`PSDCone`; or use `casadi.vec` if it is meant entry by entry."
        )
    parts = baked.x, baked.p, baked.f, baked.g, casadi.vertcat(baked.lbg, baked.ubg)
    return Expressions(*(casadi.vec(part) if part.numel() else casadi.MX(0, 1) for part in parts))


def plain(given: Any) -> Any:
    """The matrix within a structure of `casadi.tools`."""
    return given.cat if type(given).__module__.startswith("casadi.tools") else given
