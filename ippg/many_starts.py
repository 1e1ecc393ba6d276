"""Solve from many starts, and keep the best."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Iterator
from contextlib import closing
from math import inf, isnan, nan
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ippg.adapters.result import Result
from ippg.minimize import minimize_ip
from ippg.solver.state import Status
from ippg.workers import Workers, resolve


def multistart(
    fun: Callable[..., Any], starts: Any, prox: Any = None, *, workers: Any = 1, **keywords: Any
) -> OptimizeResult:
    """Run `minimize_ip` from each start, and return the best successful result.

    Parameters
    ----------
    fun, prox, **keywords
        As for `minimize_ip`.
    starts : iterable of array_like
        One x0 per item, such as the rows of an array.
    workers : int or map-like callable, optional
        A process count (-1 for every core), or a map such as ``pool.map`` or Dask's
        ``client.map``. The answer is that of a serial run.

    Returns
    -------
    res : OptimizeResult
        The successful result with the lowest `fun`, the earliest among equals. If none
        succeeds, the least infeasible one. ``res.results`` lists all, in the order of `starts`.
        A start that raises has status -1 there, and the exception in its `message`.

    Raises
    ------
    Exception
        That of the first start, if every start raises before its first step.
    """
    starts = _read_starts(starts)
    # An iterator would be used up by the first start.
    keywords = {k: list(v) if isinstance(v, Iterator) else v for k, v in keywords.items()}
    solve = _Solve(fun, prox, keywords)
    with closing(Workers(workers)) as pool:
        outcomes = pool.start(solve, starts)
        results = [_collect(outcome, x0) for outcome, x0 in zip(outcomes, starts, strict=True)]
    if all(result.status == Status.UNFINISHED and not result.nit for result in results):
        # Most likely bad input. Exceptions do not all pickle, so this one is raised afresh.
        results[0] = minimize_ip(fun, starts[0], prox, **keywords)
    return Result(min(results, key=_rank), results=results)


class _Solve:
    def __init__(self, fun: Callable[..., Any], prox: Any, keywords: dict[str, Any]) -> None:
        self.fun, self.prox, self.keywords = fun, prox, keywords

    def __call__(self, x0: Any) -> OptimizeResult:
        try:
            return minimize_ip(self.fun, x0, self.prox, **self.keywords)
        except Exception as error:
            return _failure(error, x0)


def _read_starts(starts: Any) -> list[Any]:
    if hasattr(starts, "__array__"):  # a DataFrame would iterate over its column names
        starts = np.asarray(starts)
    if not np.iterable(starts):
        raise TypeError(f"`starts` must hold one x0 per item, but got {reprlib.repr(starts)}.")
    listed = list(starts)
    if not listed:
        raise ValueError("`starts` is empty. Give at least one x0.")
    return listed


def _collect(outcome: Any, x0: Any) -> OptimizeResult:
    try:
        return resolve(outcome)
    except Exception as error:  # the worker died
        return _failure(error, x0)


def _failure(error: Exception, x0: Any) -> OptimizeResult:
    result = getattr(error, "partial_result", None)
    if result is None:
        result = Result(x=np.array(x0, ndmin=1), fun=nan, f=nan, g=None, constr_violation=nan)
        result.update(success=False, status=int(Status.UNFINISHED), nit=0, nfev=0, njev=0, nhev=0)
    result.message = f"This start raised {type(error).__name__}: {error}"
    return result


def _rank(result: OptimizeResult) -> tuple[bool, float, float]:
    violation = 0.0 if result.success else result.constr_violation
    if isnan(violation) or isnan(result.fun):
        return True, inf, inf
    return not result.success, violation, result.fun
