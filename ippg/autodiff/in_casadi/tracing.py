"""The user's function as an expression of CasADi, from one call on symbols."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import casadi
import numpy as np

from ippg.arrays import Array
from ippg.autodiff.function import Request, left_the_library, not_numbers
from ippg.autodiff.in_casadi.graph import Graph, operations
from ippg.cache import Identity, contents_key, fetch

ADVICE = (
    "CasADi, so `autodiff` cannot differentiate it. Use the functions of `casadi` in place of "
    "those of scipy and `math`, `casadi.if_else` in place of `if`, and `casadi.vertcat` to join "
    "values, and avoid `float()`."
)
#: The kinds of x to try: a matrix expression, one of scalars, and a numpy array of scalars.
_KINDS: tuple[tuple[Any, bool], ...] = ((casadi.MX, False), (casadi.SX, False), (casadi.SX, True))


def find_graph(request: Request) -> tuple[Graph, Array]:
    """The graph, from the cache if it is there, and the values of its parameters."""
    args = request.args
    floats = tuple(i for i, argument in enumerate(args) if _is_floats(argument))
    # `sensitivity` must see a parameter that reaches the function through shared state.
    if request.cache is None or not request.often:
        return _trace(request, args, ()), np.zeros(0)
    key = "graph of CasADi", Identity(request.function), len(request.x)
    others = contents_key(a for i, a in enumerate(args) if i not in floats)
    if others is not None and floats:
        shapes = tuple((i, np.shape(args[i])) for i in floats)
        build = partial(_trace_with_parameters, request, floats)
        if graph := fetch(request.cache, (*key, shapes, others), build):
            return graph, _parameters(args, floats)
    contents = contents_key(args)
    cache = None if contents is None else request.cache
    return fetch(cache, (*key, contents), partial(_trace, request, args, ())), np.zeros(0)


def _trace_with_parameters(request: Request, floats: tuple[int, ...]) -> Graph | None:
    """None unless the code reads symbols as it reads arrays. `data[0]` of a matrix does not."""
    rng, args = np.random.default_rng(0), list(request.args)
    for i in floats:  # zeros or equal entries would hide a difference
        args[i] = args[i] + 0.01 * rng.random(np.shape(args[i])) * (np.abs(args[i]) + 1e-3)
    try:
        general, fixed = _trace(request, request.args, floats), _trace(request, tuple(args), ())
    except Exception:  # the plain trace that follows raises what the user should see
        return None
    if general.m != fixed.m or general.paired is None or fixed.paired is None:
        return None
    weights = rng.random(fixed.m)
    found = general.paired(request.x, _parameters(tuple(args), floats), weights)
    expected = fixed.paired(request.x, (), weights)
    return general if all(map(partial(np.allclose, rtol=1e-10, atol=0), found, expected)) else None


def _trace(request: Request, args: tuple, floats: tuple[int, ...]) -> Graph:
    errors = []
    for symbol, as_array in _KINDS:
        convert: Callable[[Any, tuple[int, ...]], Any] = _as_array if as_array else lambda s, _: s
        x, symbols = symbol.sym("x", len(request.x)), list(args)
        parameters = [symbol.sym("p", *np.shape(args[i])) for i in floats]
        for i, parameter in zip(floats, parameters, strict=True):
            symbols[i] = convert(symbol(parameter), np.shape(args[i]))
        try:  # on a copy, since the function may write to its x
            returned = request.function(convert(symbol(x), request.x.shape), *symbols)
        except Exception as error:
            errors.append(error)
            if "to_double" in str(error):  # `float` of a symbol, which the next kind would hide
                break
            continue
        if returned is None or isinstance(returned, str | dict):
            raise not_numbers(request.name, returned)
        try:
            p = casadi.veccat(symbol(0, 1), *parameters)
            function = casadi.Function("traced", [x, p], [_column(symbol, returned)])
        except (RuntimeError, TypeError) as error:  # symbols of another kind, or free ones
            errors.append(error)
            continue
        if not _holds_nan(function):
            return Graph(function)
    if errors and not isinstance(errors[0], RuntimeError | TypeError):
        _raise_if_it_fails_on_numbers(request)
    raise left_the_library(request.name, ADVICE) from (errors[0] if errors else None)


def _raise_if_it_fails_on_numbers(request: Request) -> None:
    """A plain mistake in the user's code is not one of tracing."""
    request.function(request.x.copy(), *request.args)


def _holds_nan(function: Any) -> bool:
    """`float` of a scalar symbol is NaN, without an error."""
    if not function.is_a("SXFunction"):
        return False
    constants = (k for k, code in enumerate(operations(function)) if code == casadi.OP_CONST)
    return any(np.isnan(function.instruction_constant(k)) for k in constants)


def _as_array(symbols: Any, shape: tuple[int, ...]) -> Any:
    array = np.empty(symbols.numel(), object)
    for i, scalar in enumerate(symbols.nonzeros()):
        array[i] = casadi.SX(scalar)
    return array.reshape(shape, order="F")[()]


def _column(symbol: Any, returned: Any) -> Any:
    """Row by row, as numpy flattens a matrix."""
    if isinstance(returned, np.ndarray):
        returned = returned.ravel().tolist() if returned.dtype == object else returned.ravel()
    if isinstance(returned, list | tuple):
        return casadi.vertcat(symbol(0, 1), *(_column(symbol, part) for part in returned))
    return casadi.densify(casadi.vec(symbol(returned).T))


def _is_floats(argument: Any) -> bool:
    is_array = type(argument) is np.ndarray and argument.dtype.kind == "f" and argument.ndim <= 2
    return is_array or isinstance(argument, float)


def _parameters(args: tuple, floats: tuple[int, ...]) -> Array:
    return np.concatenate([np.ravel(args[i], "F") for i in floats])
