"""A problem with named or labelled variables as a flat one, and its result by name again."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Mapping, MutableMapping
from copy import copy
from typing import Any

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

from ippg.adapters.arguments import read_floats
from ippg.adapters.constraints import list_constraints
from ippg.adapters.layout import Entry, Layout
from ippg.adapters.statement import Statement
from ippg.arrays import Array
from ippg.cache import Cache, Identity, fetch
from ippg.labels import in_order, labels_of
from ippg.problem.returns import FLOAT
from ippg.prox import Blocks
from ippg.prox._foreign import as_operator
from ippg.term import matched_to

#: The fields of a result that have a number per variable.
_PER_VARIABLE = ("x", "jac", "subgradient", "y_bounds", "grad", "lagrangian_grad")


class ByName:
    """A function of named variables as one of flat x. It pickles if the function does."""

    def __init__(self, function: Callable[..., Any], layout: Layout, name: str) -> None:
        self.function, self.layout, self.name = function, layout, name

    def __call__(self, x: Any, *more: Any) -> Any:
        return self.function(self.layout.unpack(x), *more)


class _Rows(ByName):
    """A constraint on a matrix may return one. It is flattened by rows, as its limits are."""

    def __call__(self, x: Any, *more: Any) -> Any:
        values = super().__call__(x, *more)
        return values.reshape(-1) if getattr(values, "ndim", 0) > 1 else values


class _Gradient(ByName):
    def __call__(self, x: Any, *more: Any) -> Any:
        return self.layout.pack(f"{self.name}(x)", super().__call__(x, *more), _dtype(x))


class _ValueAndGradient(ByName):
    def __call__(self, x: Any, *more: Any) -> Any:
        returned = super().__call__(x, *more)
        if not (isinstance(returned, tuple | list) and len(returned) == 2):
            return returned  # for the usual error
        return returned[0], self.layout.pack(f"{self.name}(x)[1]", returned[1], _dtype(x))


class _Product(ByName):
    def __call__(self, x: Any, *more: Any) -> Any:
        returned = super().__call__(x, self.layout.unpack(more[0]), *more[1:])
        return self.layout.pack(f"{self.name}(x, p)", returned)


class JacobianByName(ByName):
    def __call__(self, x: Any, *more: Any) -> Any:
        return self.layout.pack_columns(f"{self.name}(x)", super().__call__(x, *more), _dtype(x))


class _Hessian(ByName):
    def __call__(self, x: Any, *more: Any) -> Any:
        return self.layout.pack_hessian(f"{self.name}(x)", super().__call__(x, *more))


def _dtype(x: Any) -> Any:
    """Complex for a complex step."""
    return x.dtype if isinstance(x, np.ndarray) else FLOAT


class Flattener:
    """Restates the arguments of a call whose `x0` is a dict."""

    def __init__(self, layout: Layout, cache: Cache | None) -> None:
        self.layout, self.cache = layout, cache

    def statement(self, given: Statement, x0: Array) -> Statement:
        paired = given.jac is True or given.jac is np.True_
        constraints = enumerate(list_constraints(given.constraints))
        return Statement(
            self.function(_ValueAndGradient if paired else ByName, "fun", given.fun),
            x0,
            self._prox(given.prox),
            given.args,
            self.function(_Gradient, "jac", given.jac),
            self.function(_Hessian, "hess", given.hess),
            self.function(_Product, "hessp", given.hessp),
            self._bounds(given.bounds),
            [self._constraint(f"constraints[{i}]", one) for i, one in constraints],
        )

    def function(self, kind: type[ByName], name: str, given: Any) -> Any:
        """The cache knows functions by identity, so it also keeps their wrappers."""
        if not callable(given) or isinstance(given, type):
            return given
        key = "named", kind.__name__, name, Identity(given), self.layout
        return fetch(self.cache, key, lambda: kind(given, self.layout, name))

    def _constraint(self, name: str, given: Any) -> Any:
        if isinstance(given, NonlinearConstraint):
            flat = copy(given)
            flat.fun = self.function(_Rows, f"{name}.fun", given.fun)
            flat.jac = self.function(JacobianByName, f"{name}.jac", given.jac)
            flat.hess = self.function(_Hessian, f"{name}.hess", given.hess)
            return flat
        if isinstance(given, Mapping) and "fun" in given:
            fun = self.function(_Rows, f"{name}['fun']", given["fun"])
            jac = self.function(JacobianByName, f"{name}['jac']", given.get("jac"))
            return {**given, "fun": fun, "jac": jac}
        return given

    def _prox(self, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        self.layout.check_names("prox", given)
        parts = []
        for name, shape, start, stop, labels, _ in self.layout.entries:
            if (op := given.get(name)) is not None and stop > start:
                _check_prox(op, name, stop - start)
                op = op if labels is None or len(shape) > 1 else matched_to(op, list(labels))
                if stop - start == self.layout.n:
                    return op
                parts.append((slice(start, stop), op))
        return Blocks(parts) if parts else None

    def _bounds(self, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        self.layout.check_names("bounds", given)
        limits = np.full((self.layout.n, 2), np.nan)
        for entry in self.layout.entries:
            if (pair := given.get(entry.name)) is not None:
                limits[entry.start : entry.stop] = _limits(entry, pair)
        return limits


def _check_prox(op: Any, name: Any, size: int) -> None:
    operator = as_operator(op, f"prox[{name!r}]")
    try:
        operator._check_size(size)
    except ValueError as error:
        raise ValueError(
            f"`prox[{name!r}]` does not fit the {size} variables of `x0[{name!r}]`: {error}"
        ) from None


def _limits(entry: Entry, pair: Any) -> Array:
    """A row (lower, upper) for each variable of the entry, with NaN for no limit."""
    name = f"bounds[{entry.name!r}]"
    try:
        lower, upper = (pair.lb, pair.ub) if isinstance(pair, Bounds) else pair
    except (TypeError, ValueError):
        raise ValueError(
            f"`{name}` must be one pair (lower, upper), but got {reprlib.repr(pair)}. Each of "
            "the two is None, a number, or an array of the entry's shape."
        ) from None
    ends = []
    for end in (lower, upper):
        values = read_floats(name, entry.in_order(name, end))
        try:
            values = values.ravel()[0] if values.size == 1 else values
            ends.append(np.broadcast_to(values, entry.shape).ravel())
        except ValueError:
            raise ValueError(
                f"`{name}` has a limit of shape {values.shape}, but `x0[{entry.name!r}]` has "
                f"shape {entry.shape}. Give a number, or an array of that shape."
            ) from None
    return np.column_stack(ends)


def by_label(given: Statement, labels: list[Any]) -> Statement:
    """For a Series as `x0`: the statement with all that has labels in the order of these."""
    prox, bounds = matched_to(given.prox, labels), in_order("bounds", given.bounds, labels)
    if labels_of(bounds) is not None and bounds.ndim == 1:  # a Series of pairs
        bounds = list(bounds)
    return given._replace(prox=prox, bounds=bounds)


def flat_result(what: str, result: Any, layout: Layout) -> Any:
    """An earlier result, with vectors in this layout's order."""
    if not isinstance(result, Mapping):
        return result
    fields = [name for name in ("x", "subgradient", "y_bounds") if name in result]
    flat = {name: layout.pack(f"{what}.{name}", result[name]) for name in fields}
    return {**dict(result.items()), **flat}


def name_result(result: MutableMapping[str, Any], layout: Layout) -> None:
    for name in _PER_VARIABLE:
        result[name] = layout.unpack(result[name])
    if "allvecs" in result:
        result["allvecs"] = [layout.unpack(x) for x in result["allvecs"]]
    for record in result.get("history", ()):
        if record["x"] is not None:
            record["x"] = layout.unpack(record["x"])
