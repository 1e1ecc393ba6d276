"""Derivatives of a solution by the parameters of its problem."""

from __future__ import annotations

import reprlib
import warnings
from collections.abc import Callable, Mapping
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, OptimizeWarning

from ippg.adapters.arguments import read_floats
from ippg.adapters.assemble import Purpose, Reading, read_problem
from ippg.adapters.named import flat_result
from ippg.adapters.solution import read_solution
from ippg.adapters.statement import read_keywords
from ippg.analysis.doubts import doubts
from ippg.analysis.implicit import differentiate
from ippg.arrays import Array
from ippg.cache import Cache
from ippg.labels import labels_of
from ippg.problem.budget import Budget
from ippg.problem.problem import Problem
from ippg.problem.user import CarriedStop
from ippg.workers import Workers


def sensitivity(
    problem: Callable[[Any], Mapping[str, Any]], p: ArrayLike, result: OptimizeResult
) -> OptimizeResult:
    """Differentiate a solution with respect to the parameters of its problem.

    It differentiates the KKT conditions on the active face, which takes one linear system and
    no further solve.

    Parameters
    ----------
    problem : callable
        ``problem(p)`` returns a dict with the keywords of `minimize_ip`. p may enter anywhere:
        in `fun`, the constraints, their limits, `bounds` or `prox`.
    p : float or array_like, shape (k,)
        The parameters that were solved for.
    result : OptimizeResult
        What ``minimize_ip(**problem(p))`` returned.

    Returns
    -------
    derivatives : OptimizeResult
        x : ndarray, shape (n, k)
            ``x[i, j]`` is the derivative of ``result.x[i]`` by ``p[j]``. With a dict `x0` it is a
            dict, whose entries have that last axis after their own.
        y : ndarray, shape (m, k)
            Those of the multipliers ``result.y``.
        fun : ndarray, shape (k,)
            Those of the least value ``result.fun``.

        If `p` is a single number, the last axis is left out.

    Warns
    -----
    OptimizeWarning
        If the active face is about to change, if the linear system is singular, or if `result`
        does not solve ``problem(p)``. The message names the entries concerned.

    See Also
    --------
    minimize_ip : Its option ``covariance=True`` gives standard errors.

    Notes
    -----
    `problem` is called at `p` and on both sides of each parameter. With `jac`, the gradient is
    evaluated about twice per parameter and twice per variable that is free to move. With `hess`
    too, it is only twice per parameter.

    Examples
    --------
    A lasso entry shrinks as its weight grows, and an entry at zero stays there:

    >>> import numpy as np
    >>> from ippg import minimize_ip, sensitivity
    >>> from ippg.prox import L1
    >>> def problem(p):
    ...     weight, target = p[0], np.array([p[1], 0.5])
    ...     return dict(fun=lambda x: np.sum((x - target) ** 2) / 2, x0=[0, 0], prox=L1(weight))
    >>> res = minimize_ip(**problem([1.0, 3.0]))
    >>> sensitivity(problem, [1.0, 3.0], res).x.round(4).tolist()
    [[-1.0, 1.0], [0.0, 0.0]]
    """
    if not callable(problem):
        raise TypeError(
            "`problem` must be a function of p that returns the keywords of `minimize_ip`, but "
            f"got {reprlib.repr(problem)}."
        )
    values = read_floats("p", p)
    if not (values.size and np.isfinite(values).all()):
        raise ValueError(f"`p` must hold one or more finite numbers, but got {reprlib.repr(p)}.")
    if not (isinstance(result, Mapping) and "subgradient" in result):
        raise TypeError(
            f"`result` must be what `minimize_ip` returned, but got {reprlib.repr(result)}."
        )
    try:
        with closing(Workers(None)) as workers:
            family = _Family(problem, values, result["x"], dict(np.geterr()), workers)
            with np.errstate(all="ignore"):
                derivatives, messages = _differentiate(family, values, result)
    except CarriedStop as carried:
        raise carried.args[0] from None
    for message in messages:
        warnings.warn(message, OptimizeWarning, stacklevel=2)
    return derivatives


class _Family:
    """The problems at p and next to it."""

    def __init__(
        self,
        keywords: Callable[[Any], Mapping[str, Any]],
        p: Array,
        x: Any,
        errors: dict[str, Any],
        workers: Workers,
    ) -> None:
        self.keywords, self.p, self.x, self.errors, self.workers = keywords, p, x, errors, workers
        self.cache = Cache()
        with np.errstate(all="ignore"):
            self.base, _, self.layout, _ = self._read(p.copy(), Purpose.ANALYSE)
        self._newest = p, self.base

    def moved(self, index: tuple[int, ...], value: float) -> Problem:
        p = self.p.copy()
        p[index] = value
        if not np.array_equal(p, self._newest[0]):
            self._newest = p * np.nan, self.base  # in case `problem` raises half-way
            self._newest = p, self._at(p.copy())
        problem = self._newest[1]
        if (problem.n, problem.m) != (self.base.n, self.base.m):
            raise TypeError(
                f"The number of variables or constraints changes with {_name(index)}. "
                "`problem` must keep its shape next to `p`."
            )
        return problem

    def _at(self, p: Array) -> Problem:
        if not np.array_equal(p, self.p):
            return self._read(p, Purpose.COMPARE).problem
        self._call(p)  # which puts p back into any model that the problems share
        return self.base

    def _call(self, p: Array) -> Mapping[str, Any]:
        with np.errstate(**self.errors):
            return self.keywords(p if p.ndim else p.item())

    def _read(self, p: Array, purpose: Purpose) -> Reading:
        statement, options = read_keywords(self._call(p), self.x)
        if purpose is Purpose.COMPARE:
            statement = statement._replace(x0=_in_form_of(statement.x0, self.x))
        options.setdefault("cache", self.cache)
        for name in ("warm_start", "initial_simplex", "check_derivatives"):
            options.pop(name, None)
        return read_problem(statement, options, self.errors, Budget(), self.workers, purpose)


def _in_form_of(x0: Any, x: Any) -> Any:
    """x with the order of names and the labels that `x0` has."""
    if isinstance(x0, Mapping):
        return {name: _in_form_of(start, x[name]) for name, start in x0.items()}
    return type(x0)(x, x0.index) if labels_of(x0) is not None else x


def _differentiate(
    family: _Family, p: Array, result: OptimizeResult
) -> tuple[OptimizeResult, list[str]]:
    if (layout := family.layout) is not None:
        result = flat_result("result", result, layout)
    solution, indices = read_solution(family.base, result), list(np.ndindex(p.shape))
    parameters = [(partial(family.moved, index), float(p[index])) for index in indices]
    system, derivatives = differentiate(solution, parameters)

    def by_parameter(columns: list[Any]) -> Any:
        stacked = np.stack(columns, axis=-1) + 0.0  # without negative zeros
        return stacked.reshape(stacked.shape[:-1] + p.shape)[()]

    answer = OptimizeResult(
        x=by_parameter([one.x[: solution.size] for one in derivatives]),
        y=by_parameter([one.multipliers[: len(result["y"])] for one in derivatives]),
        fun=by_parameter([one.fun for one in derivatives]),
    )
    if layout is not None:
        answer.x = layout.unpack_rows(answer.x)
    return answer, list(doubts(system, derivatives, [_name(index) for index in indices]))


def _name(index: tuple[int, ...]) -> str:
    return f"p[{', '.join(map(str, index))}]" if index else "p"
