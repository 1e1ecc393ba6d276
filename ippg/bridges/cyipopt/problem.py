"""The class `Problem` of cyipopt."""

from __future__ import annotations

import reprlib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeWarning

from ippg.adapters.arguments import read_floats
from ippg.arrays import Array
from ippg.bridges.cyipopt.callbacks import Callbacks
from ippg.bridges.cyipopt.options import Options
from ippg.bridges.cyipopt.reports import Iterate
from ippg.bridges.model import Limits, Model, keywords_of
from ippg.minimize import minimize_ip
from ippg.solver.state import Status


class Problem:
    """Minimise ``objective(x) + g(x)`` under ``lb <= x <= ub`` and ``cl <= constraints(x) <= cu``.

    It has the arguments and the methods of ``cyipopt.Problem``, and solves by `minimize_ip`.

    Parameters
    ----------
    n, m : int
        The numbers of variables and of constraints.
    problem_obj : object, optional
        It has the methods ``objective`` and ``gradient``; with constraints also ``constraints``
        and ``jacobian``; and perhaps ``jacobianstructure``, ``hessian``, ``hessianstructure`` and
        ``intermediate``. A subclass that defines them itself leaves this out.
    lb, ub, cl, cu : array_like, optional
        The limits. One that is left out, or of size 1e19 or more, is no limit.
    prox : operator or callable, optional
        The nonsmooth term g, as for `minimize_ip`. ``info["obj_val"]`` includes it.

    Examples
    --------
    >>> from ippg.bridges.cyipopt import Problem
    >>> class Parabola:
    ...     def objective(self, x):
    ...         return (x[0] - 2) ** 2
    ...     def gradient(self, x):
    ...         return 2 * (x - 2)
    >>> problem = Problem(n=1, m=0, problem_obj=Parabola(), ub=[1.0])
    >>> problem.add_option("print_level", 0)
    >>> x, info = problem.solve([0.0])
    >>> info["status"], x.tolist(), info["mult_x_U"].tolist()
    (0, [1.0], [2.0])
    """

    def __init__(
        self,
        n: int,
        m: int,
        problem_obj: Any = None,
        lb: ArrayLike | None = None,
        ub: ArrayLike | None = None,
        cl: ArrayLike | None = None,
        cu: ArrayLike | None = None,
        *,
        prox: Any = None,
    ) -> None:
        for name, count, least in (("n", n, 1), ("m", m, 0)):
            if not (isinstance(count, Integral) and count >= least):
                raise ValueError(f"`{name}` must be an integer from {least} up, but got {count!r}.")
        if m and cl is None and cu is None:
            raise ValueError(f"`m` is {m}, but neither `cl` nor `cu` is given. Give their limits.")
        source = self if problem_obj is None else problem_obj
        for name in ("objective", "gradient", "constraints", "jacobian")[: 4 if m else 2]:
            if not callable(getattr(source, name, None)):
                raise ValueError(
                    f"The method `{name}` is missing. Define it in `problem_obj`, or in a subclass."
                )
        bounds = Limits(_vector("lb", lb, n, -np.inf), _vector("ub", ub, n, np.inf))
        rows = Limits(_vector("cl", cl, m, -np.inf), _vector("cu", cu, m, np.inf))
        # One mangled name, since a subclass may use any other.
        self.__solver = _Solver(source, bounds, rows, prox)

    def add_option(self, keyword: str | bytes, val: str | bytes | float) -> None:
        """Set one of Ipopt's options. One that has no meaning here is accepted, and ignored."""
        self.__solver.options.add(keyword, val)

    def set_problem_scaling(
        self,
        obj_scaling: float = 1.0,
        x_scaling: ArrayLike | None = None,
        g_scaling: ArrayLike | None = None,
    ) -> None:
        """Only the sign of `obj_scaling` counts, since ippg finds its own scales."""
        self.__solver.options.user_scaling = float(obj_scaling)

    def solve(
        self, x: ArrayLike, lagrange: ArrayLike = (), zl: ArrayLike = (), zu: ArrayLike = ()
    ) -> tuple[Array, dict[str, Any]]:
        """Solve from x, and return the solution and a dict.

        The dict has the keys ``x``, ``g``, ``obj_val``, ``mult_g``, ``mult_x_L``, ``mult_x_U``,
        ``status`` and ``status_msg``. The three multipliers start the solve if the option
        ``warm_start_init_point`` is ``"yes"``.
        """
        info = self.__solver.solve(x, lagrange, zl, zu)
        return info["x"].copy(), info

    def get_current_iterate(self, scaled: bool = False) -> dict[str, Array]:
        """Within ``intermediate``: x, the constraints and the multipliers, always unscaled."""
        return self.__solver.current().vectors()

    def get_current_violations(self, scaled: bool = False) -> dict[str, Array]:
        """Within ``intermediate``: the residuals of the KKT conditions, always unscaled."""
        return self.__solver.current().violations()

    def close(self) -> None:
        """There is nothing to release."""


@dataclass
class _Solver:
    source: Any
    bounds: Limits
    rows: Limits
    prox: Any
    options: Options = field(default_factory=Options)
    _current: Iterate | None = None

    def solve(self, x: Any, lagrange: Any, zl: Any, zu: Any) -> dict[str, Any]:
        options, n, m = self.options, len(self.bounds.lower), len(self.rows.lower)
        bounds, rows = options.limits(self.bounds), options.limits(self.rows)
        callbacks = Callbacks(self.source, n, m, options.sign)
        start = options.start(_vector("x", x, n), bounds)
        keywords = keywords_of(self._model(callbacks, rows), start, bounds, rows)
        keywords["prox"] = self.prox
        y, lower = _vector("lagrange", lagrange, m, 0.0), _vector("zl", zl, n, 0.0)
        y_bounds = _vector("zu", zu, n, 0.0) - lower
        if options.is_warm:
            keywords["warm_start"] = {"y": options.sign * y, "y_bounds": options.sign * y_bounds}
        if options.tests_derivatives:
            _test_derivatives(keywords)

        def stops(intermediate_result: Mapping[str, Any]) -> bool:
            nonlocal start
            self._current = Iterate(intermediate_result, bounds, rows, options.sign)
            progress, start = self._current.progress(start), intermediate_result["x"]
            try:
                answer = self.source.intermediate(*progress)
            finally:
                self._current = None
            return answer is not None and not answer

        watched = callbacks.has("intermediate")
        # Ipopt reports its start too, and our callback only steps.
        if watched and stops(result := minimize_ip(**keywords, maxiter=0)):
            result.update(status=Status.CALLBACK, message="`intermediate` stopped the solve.")
        else:
            callback = stops if watched else None
            result = minimize_ip(**keywords, callback=callback, options=options.for_minimize())
        if result.status == Status.STALLED and callbacks.lacked_a_derivative:
            result.status = Status.NOT_FINITE
        return Iterate(result, bounds, rows, options.sign).info(options)

    def current(self) -> Iterate:
        if self._current is None:
            raise RuntimeError("The current iterate exists only during a call of `intermediate`.")
        return self._current

    def _model(self, callbacks: Callbacks, rows: Limits) -> Model:
        says = self.options.says
        gradient = not says("gradient_approximation", "finite-difference-values")
        jacobian = not says("jacobian_approximation", "finite-difference-values")
        hessian = callbacks.has("hessian") and not says("hessian_approximation", "limited-memory")
        return Model(
            callbacks.objective,
            callbacks.gradient if gradient else None,
            callbacks.constraints,
            callbacks.jacobian if jacobian else None,
            callbacks.hessian if hessian and gradient and jacobian else None,
            self.options.linear_rows(rows),
            None if jacobian else callbacks.jacobian_sparsity(),
        )


def _test_derivatives(keywords: dict[str, Any]) -> None:
    """As in Ipopt, the solve goes on whatever the test finds."""
    try:
        minimize_ip(**keywords, maxiter=0, check_derivatives=True)
    except ValueError as error:
        warnings.warn(f"`derivative_test` failed. {error}", OptimizeWarning, stacklevel=4)


def _vector(name: str, given: Any, size: int, default: float | None = None) -> Array:
    if default is not None and (given is None or not np.size(given)):
        return np.full(size, default)
    values = read_floats(name, given).ravel()
    if values.size != size:
        raise ValueError(f"`{name}` must have {size} entries, but got {reprlib.repr(given)}.")
    return values
