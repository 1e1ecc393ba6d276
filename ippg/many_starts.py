"""Solve from many starts, and keep the best."""

from __future__ import annotations

import reprlib
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from math import inf, isnan, nan
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from ippg.adapters.result import Result
from ippg.adapters.statement import Start
from ippg.cache import Cache
from ippg.minimize import minimize_ip
from ippg.solver.state import Status
from ippg.workers import Workers, resolve, warn_of_serial_run


def multistart(
    fun: Callable[..., Any] | None,
    starts: Iterable[Start],
    prox: Any = None,
    *,
    workers: int | Callable[..., Iterable[Any]] | None = 1,
    **keywords: Any,
) -> OptimizeResult:
    """Run `minimize_ip` from each start, and return the best successful result.

    Parameters
    ----------
    fun : callable
        The smooth term, ``fun(x, *args) -> float``.
    starts : iterable of array_like or of dicts
        One x0 per item, such as the rows of an array or of a DataFrame.
    prox : operator or callable, optional
        The nonsmooth term g, as for `minimize_ip`. If it gives no values, the results are ranked
        by f alone.
    workers : int or map-like callable, optional
        A process count (-1 for every core), or a map such as ``pool.map`` or Dask's
        ``client.map``. The answer is that of a serial run.
    **keywords
        Passed on to `minimize_ip`. Unless they hold a `cache`, the solves share a new one.

    Returns
    -------
    res : OptimizeResult
        The successful result with the lowest `fun`, the earliest among equals. If none
        succeeds, the least infeasible one. ``res.results`` lists all, in the order of `starts`,
        and ``res.message`` counts those that did not succeed. A start that raises, or whose
        worker dies, has status -1 there and the cause in its own `message`.

    Raises
    ------
    Exception
        That of the first start, if every start raises before its first step.

    Warns
    -----
    OptimizeWarning
        If a start raised or was lost, or if the workers could not be used.

    See Also
    --------
    minimize_ip : Solve from one start.

    Examples
    --------
    A function with several valleys, of which the starts find four:

    >>> import numpy as np
    >>> from ippg import multistart
    >>> res = multistart(lambda x: np.sin(3 * x[0]) + x[0] ** 2 / 10, [-2.5, -0.5, 1.5, 3.5])
    >>> res.success, res.x.round(3).tolist()
    (True, [-0.512])
    >>> [round(one.fun, 2) for one in res.results]
    [-0.33, -0.97, -0.76, 0.31]
    """
    listed = _read_starts(starts)
    # An iterator would be used up by the first start.
    keywords = {k: list(v) if isinstance(v, Iterator) else v for k, v in keywords.items()}
    if keywords.get("cache") is None and not _has_cache(keywords.get("options")):
        keywords["cache"] = Cache()
    solve = _Solve(fun, prox, keywords)
    with closing(Workers(workers)) as pool:
        outcomes = pool.start(solve, listed)
        attempts = [_collect(outcome, x0) for outcome, x0 in zip(outcomes, listed, strict=True)]
    results = [attempt.solution for attempt in attempts]
    if all(attempt.raised and not attempt.solution.nit for attempt in attempts):
        # Most likely bad input. Exceptions do not all pickle, so this one is raised afresh.
        first = minimize_ip(fun, listed[0], prox, **keywords)
        if pool.parallel:
            warn_of_serial_run(f"every start failed in the workers. {results[0].message}")
        results = [first, *(solve(x0).solution for x0 in listed[1:])]
    _warn_of_unfinished(results)
    # A value of g may be dropped in one solve and not in another, and f is not comparable to f + g.
    objective = "f" if any(result.success and result.g is None for result in results) else "fun"
    best = Result(min(results, key=lambda result: _rank(result, objective)), results=results)
    if failures := sum(not result.success for result in results):
        best.message += f" {failures} of the {len(results)} starts did not succeed; see `results`."
    return best


class _Attempt(NamedTuple):
    solution: OptimizeResult
    raised: bool  # an ordinary exception, which can be provoked again without harm


class _Solve:
    def __init__(self, fun: Callable[..., Any] | None, prox: Any, keywords: dict[str, Any]) -> None:
        self.fun, self.prox, self.keywords = fun, prox, keywords

    def __call__(self, x0: Any) -> _Attempt:
        try:
            return _Attempt(minimize_ip(self.fun, x0, self.prox, **self.keywords), False)
        except Exception as error:
            return _Attempt(_failure("raised", error, x0), True)


def _has_cache(options: Any) -> bool:
    return isinstance(options, Mapping) and options.get("cache") is not None


def _read_starts(starts: Any) -> list[Any]:
    if hasattr(starts, "iterrows"):  # a DataFrame, whose columns label the variables
        starts = [row for _, row in starts.iterrows()]
    elif hasattr(starts, "__array__"):
        starts = np.asarray(starts)
    if isinstance(starts, Mapping) or not np.iterable(starts):
        raise TypeError(f"`starts` must hold one x0 per item, but got {reprlib.repr(starts)}.")
    listed = list(starts)
    if not listed:
        raise ValueError("`starts` is empty. Give at least one x0.")
    return listed


def _collect(outcome: Any, x0: Any) -> _Attempt:
    try:
        return resolve(outcome)
    except (Exception, SystemExit) as error:  # the worker died, or was told to exit
        return _Attempt(_failure("was lost to", error, x0), False)


def _failure(fate: str, error: BaseException, x0: Any) -> OptimizeResult:
    result = getattr(error, "partial_result", None)
    if result is None:
        x = dict(x0) if isinstance(x0, Mapping) else np.array(x0, ndmin=1)
        result = Result(x=x, fun=nan, f=nan, g=None, constr_violation=nan)
        result.update(success=False, status=int(Status.UNFINISHED), nit=0, nfev=0, njev=0, nhev=0)
    result.message = f"This start {fate} {type(error).__name__}: {error}"
    return result


def _warn_of_unfinished(results: list[OptimizeResult]) -> None:
    unfinished = [i for i, result in enumerate(results) if result.status == Status.UNFINISHED]
    if unfinished:
        warnings.warn(
            f"{len(unfinished)} of the {len(results)} starts did not finish, so a better minimum "
            f"may have been missed. The first is `results[{unfinished[0]}]`: "
            f"{results[unfinished[0]].message}",
            OptimizeWarning,
            stacklevel=3,
        )


def _rank(result: OptimizeResult, objective: str) -> tuple[bool, float, float]:
    violation = 0.0 if result.success else result.constr_violation
    if isnan(violation) or isnan(result[objective]):
        return True, inf, inf
    return not result.success, violation, result[objective]
