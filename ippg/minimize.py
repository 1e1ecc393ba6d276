"""The entry point: read the arguments, run a method, build the result."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning, minimize

from ippg.adapters.arguments import FORWARD_BACKWARD, NEWTON, read_method
from ippg.adapters.assemble import Purpose, Reading, read_problem
from ippg.adapters.callback import Callback, read_callback
from ippg.adapters.named import name_result
from ippg.adapters.options import (
    merge_options,
    read_settings,
    remark_on_rough_tolerances,
    warn_of_unknown,
)
from ippg.adapters.result import add_fields_of_scipy_method, build_result, count_calls
from ippg.adapters.solution import read_solution
from ippg.adapters.statement import (
    BoundsLike,
    Constraints,
    Function,
    Gradient,
    Hessian,
    Prox,
    Start,
    Statement,
    read_prox_and_args,
)
from ippg.adapters.warm_start import read_warm_start
from ippg.analysis.covariance import check_covariance_size, covariance
from ippg.analysis.solution import unlifted
from ippg.arrays import Array
from ippg.autodiff.supply import Autodiff
from ippg.autodiff.verify import verify_derivatives, verifying
from ippg.problem.budget import Budget
from ippg.problem.checks.derivatives import check_derivatives
from ippg.problem.fit.check import check_jacobians
from ippg.problem.fit.problem import FitProblem
from ippg.problem.problem import Problem
from ippg.problem.user import CarriedStop
from ippg.solver.driver import default
from ippg.solver.driver.loop import Loop
from ippg.solver.driver.trivial import without_multipliers
from ippg.solver.methods import fb
from ippg.solver.settings import Settings
from ippg.solver.state import Ending, State, Status
from ippg.workers import Workers

_DEFAULTS = Settings()


def minimize_ip(
    fun: Function | None,
    x0: Start,
    prox: Prox | Mapping[Any, Prox] | tuple[object, ...] | None = None,
    *,
    args: object = (),
    method: str | Callable[..., OptimizeResult] | None = None,
    jac: Gradient | None = None,
    hess: Hessian | None = None,
    hessp: Function | None = None,
    bounds: BoundsLike | None = None,
    constraints: Constraints | None = (),
    tol: float | None = None,
    callback: Callable[..., object] | None = None,
    options: Mapping[str, object] | None = None,
    **more_options: object,
) -> OptimizeResult:
    """Minimise ``fun(x) + g(x)`` under bounds and constraints.

    `fun` and the constraints are smooth. g may be nonsmooth, nonconvex or the indicator of a
    set, and is given by its proximal operator. All other arguments take the forms that
    `scipy.optimize.minimize` takes, and this function can serve as its `method`.

    Parameters
    ----------
    fun : callable or None
        The smooth term, ``fun(x, *args) -> float``. None stands for 0.
    x0 : array_like, shape (n,), or dict
        The start. It is clipped to `bounds`, and need not meet the constraints. With a dict of
        numbers and arrays of any shape, all functions get x in that form, `jac` returns it, and
        the result has it. Matrices then use the dict's order, row-major within an entry.
    prox : operator, callable or dict, optional
        g, as an operator of `ippg.prox`; an object with ``.prox(v, step)`` whose call gives g,
        such as pyproximal's; a function ``(v, step) -> (point, g(point))``; or a function
        ``(v, step) -> point``, which leaves g unknown. A tuple here is taken as `args`.
        With a dict `x0`, a dict gives an operator for each entry that needs one.
    args : tuple, optional
        Passed on to `fun`, `jac`, `hess` and `hessp`. Anything but a tuple is one argument.
    method : str, optional
        ``"ip-newton"``, which suits its algorithm to the problem, is the default, and also runs for
        the name of any of scipy's methods. ``"ip-fb"`` is the first-order method of [1]_.
    jac : callable, bool or {"2-point", "3-point", "cs"}, optional
        The gradient of `fun`; True if `fun` returns ``(value, gradient)``; or a scheme of
        finite differences. The default is forward differences, made central when needed.
    hess : callable, {"2-point", "3-point", "cs"} or HessianUpdateStrategy, optional
        ``hess(x, *args)`` gives an array, a sparse matrix or a LinearOperator. A scheme takes
        differences of `jac`. Otherwise the method builds its own quasi-Newton model.
    hessp : callable, optional
        The Hessian times a vector, ``hessp(x, p, *args)``. Used only if `hess` is None.
    bounds : sequence of (lower, upper), Bounds or dict, optional
        None means no limit. Equal limits fix a variable. With a dict `x0`, a dict gives one pair
        for each entry that needs one.
    constraints : constraint or iterable of constraints, optional
        Any mix of `LinearConstraint`, `NonlinearConstraint` and dicts with the keys ``"type"``
        (``"eq"``, or ``"ineq"`` for ``fun(x) >= 0``), ``"fun"``, ``"jac"`` and ``"args"``.
    tol : float, optional
        The default for both `primal_tol` and `dual_tol`.
    callback : callable, optional
        Called after each accepted step as ``callback(xk)``, ``callback(xk, state)`` or
        ``callback(intermediate_result)``. It ends the solve by raising `StopIteration` or, in
        the last two forms, by returning True.
    options : dict, optional
        scipy's usual options are understood too, and unknown ones give an `OptimizeWarning`.

        primal_tol, dual_tol : float
            Tolerances on feasibility with complementarity, and on stationarity.
        maxiter, maxfev, max_time : float
            Limits on accepted steps, calls of `fun` and seconds.
        warm_start : OptimizeResult
            An earlier result on a problem of the same shape. Its x replaces `x0`.
        disp, verbose, history : bool
            Print a summary; print a live table; keep a record of each step in ``res.history``.
        gtol : float
            Sets `dual_tol`, and also ends the solve once the constraints hold and `optimality` is
            below ``gtol * min(1, optimality at the start)``.
        return_all : bool
            List the start and each iterate in ``res.allvecs``.
        check_derivatives : bool
            First compare all given derivatives and the prox with differences.
        autodiff : {"jax", "torch", "casadi"}
            `fun` and the constraints are written in this library, and every derivative that is
            not given comes from it, in float64. `x0`, the callback and the result stay numpy's.
        cache : Cache
            Kept by the caller between solves of one model, so that nothing is compiled or analysed
            again.
        covariance : bool
            Add ``res.covariance``. Its calls of the functions come on top of `maxfev`.
        finite_diff_scheme, finite_diff_rel_step, eps
            The scheme where `jac` names none, and the relative or absolute step.
        workers : int or map-like callable
            Evaluates finite differences in parallel.
        max_step : float
            The prox is only called with steps below this.
        mu0, theta_mu, theta_eps, kappa_eps, alpha, beta, regret, barrier
            The parameters of ``"ip-fb"``, as in [1]_.
    **more_options
        Joined to `options`.

    Returns
    -------
    res : OptimizeResult
        x, fun, f, g
            The last accepted point, which is an output of the prox, and ``fun = f + g`` there.
            If g is unknown it is None, and `fun` is f alone.
        y, y_bounds, subgradient, jac
            ``jac + subgradient + J.T @ y + y_bounds`` is near 0 at a solution, where J is the
            Jacobian of all constraint rows. A multiplier is positive at an upper limit.
        optimality, constr_violation
            The largest entry of that sum, and the largest violation of a row.
        success, status, message
            Status 0 is solved, 1 a limit, 2 infeasible, 3 unbounded, 4 stalled, 5 not finite
            at the start, and 99 stopped by the callback.
        nit, nfev, njev, nhev
            Accepted steps, calls of `fun`, gradients and Hessians.
        hess_inv
            The inverse of the method's last model of the Hessian, on the active face: an array,
            or an operator beyond 300 variables. It is only as good as that model, and a
            first-order method has none.
        covariance
            With the option of that name, the inverse of the Lagrangian's true Hessian on the
            active face. If `fun` is a negative log-likelihood, the square roots of its diagonal
            are standard errors.

        It also has the fields of SLSQP and trust-constr, such as `multipliers` and `v`.

    Raises
    ------
    ValueError, TypeError
        For bad input. A solve that fails returns a status instead. An exception from the
        user's code passes through, with the last iterate as its attribute ``partial_result``.

    See Also
    --------
    sensitivity : Differentiate a solution by the parameters of its problem.
    multistart : Solve from several starts.
    plot_history : Plot the convergence of a solve.

    Notes
    -----
    `success` is true only where the KKT conditions hold. No function but the prox is called
    outside `bounds`. From a start that meets every inequality strictly, `fun` and its
    derivatives are called only where all of them hold, finite differences included; with
    equalities or an infeasible start, that is certain only for rows with `keep_feasible`.

    References
    ----------
    .. [1] A. De Marchi and A. Themelis, "An interior proximal gradient method for nonconvex
       optimization".

    Examples
    --------
    The point of the unit ball that is nearest to a target, with an L1 penalty for exact zeros:

    >>> import numpy as np
    >>> from ippg import minimize_ip
    >>> from ippg.prox import L1
    >>> target = np.array([4.0, 0.5, 5.0])
    >>> res = minimize_ip(
    ...     lambda x: np.sum((x - target) ** 2) / 2,
    ...     np.zeros(3),
    ...     L1(1.0),
    ...     constraints={"type": "ineq", "fun": lambda x: 1 - x @ x},
    ... )
    >>> res.success, res.x.round(5).tolist()
    (True, [0.6, 0.0, 0.8])

    The shares of three outcomes from their counts, with standard errors:

    >>> counts = np.array([50, 30, 20])
    >>> res = minimize_ip(
    ...     lambda share: -counts @ np.log(share),
    ...     np.full(3, 1 / 3),
    ...     bounds=[(1e-9, 1)] * 3,
    ...     constraints={"type": "eq", "fun": lambda share: share.sum() - 1},
    ...     covariance=True,
    ... )
    >>> res.x.round(3).tolist(), np.sqrt(np.diag(res.covariance)).round(3).tolist()
    ([0.5, 0.3, 0.2], [0.05, 0.046, 0.04])
    """
    options = merge_options(options, more_options, tol)
    term, args = read_prox_and_args(prox, args, options.pop("prox", None))
    if callable(method) and method is not minimize_ip:
        options.update({} if term is None else {"prox": term})
        return minimize(
            fun, x0, args, method, jac, hess, hessp, bounds, constraints, None, callback, options
        )
    asked = read_method(None if method is minimize_ip else method)
    name = FORWARD_BACKWARD if asked == FORWARD_BACKWARD else NEWTON
    warn_of_unknown(options)

    # Our own arithmetic runs silently; the user's code keeps the caller's error state.
    errors = dict(np.geterr())
    try:
        with np.errstate(all="ignore"), closing(Workers(options.get("workers"))) as workers:
            settings = read_settings(options, asked, errors)
            remark = remark_on_rough_tolerances(options) if options else ""
            notify = read_callback(callback, asked, errors)
            budget = Budget(settings.get("maxfev"), settings.get("max_time"))
            statement = Statement(fun, x0, term, args, jac, hess, hessp, bounds, constraints)
            purpose = Purpose.SOLVE_BY_GRADIENTS if name == FORWARD_BACKWARD else Purpose.SOLVE
            reading = read_problem(statement, options, errors, budget, workers, purpose)
            problem, autodiff, layout, earlier = reading
            warm = read_warm_start(earlier, problem, name, settings.get("mu0", Settings.mu0))
            if options.get("check_derivatives"):
                _check_derivatives(problem)
            if autodiff is not None:
                verify_derivatives(autodiff, problem, problem.x0)
            has_bounds, with_covariance = bounds is not None, bool(options.get("covariance"))
            if with_covariance:
                check_covariance_size(problem)
            chosen = Settings(**settings, warm_start=warm) if options else _DEFAULTS
            result = _solve(reading, chosen, name, notify, has_bounds)
            try:
                if autodiff is not None or with_covariance:
                    _follow_up(result, problem, autodiff, with_covariance, has_bounds)
                if asked != name:
                    add_fields_of_scipy_method(result, asked, problem.smooth)
            finally:  # an exception carries this result
                if layout is not None:
                    name_result(result, layout)
            if (
                remark and result.status != Status.CALLBACK
            ):  # that message is scipy's, to the letter
                result["message"] += remark
            return result
    except CarriedStop as carried:
        stop = carried.args[0]
    raise stop


# shgo takes a method for a string, and lets a callable through only under this name.
minimize_ip.lower = lambda: "_custom"  # type: ignore[attr-defined]


def _check_derivatives(problem: Problem) -> None:
    if isinstance(fit := unlifted(problem), FitProblem):
        check_jacobians(fit)
        check_derivatives(fit.plain)
    else:
        check_derivatives(problem)


def _solve(
    reading: Reading, settings: Settings, name: str, callback: Callback | None, has_bounds: bool
) -> OptimizeResult:
    """The result has flat vectors. Those that the callback or an exception gets are by name."""
    problem, autodiff, layout, _ = reading
    method = fb if name == FORWARD_BACKWARD else default
    loop = Loop(problem, settings, method.MAXITER)

    def unfinished(state: State, message: str) -> OptimizeResult:
        result = build_result(loop, Ending(Status.UNFINISHED, message, state), name, has_bounds)
        if layout is not None:
            name_result(result, layout)
        return result

    def show(x: Array, result: Callable[[], OptimizeResult]) -> bool:
        assert callback is not None
        return callback(x.copy() if layout is None else layout.unpack(x.copy()), result)

    notify = callback and show
    if autodiff is not None:
        notify = verifying(notify, autodiff, problem)

    def observe(state: State) -> bool:
        assert notify is not None
        x = state.point.x[: problem.n - problem.n_auxiliary]
        return notify(x, lambda: unfinished(state, "The solve is still running."))

    try:
        return build_result(loop, loop.solve(method.run, notify and observe), name, has_bounds)
    except BaseException as caught:
        error = caught.args[0] if isinstance(caught, CarriedStop) else caught
        message = _interrupted(error)
        # The multipliers may need the prox, which may be just what is failing.
        for state in (loop.state, without_multipliers(loop.state)):
            with suppress(BaseException):
                error.partial_result = unfinished(state, message)  # type: ignore[union-attr]
                break
        raise


def _follow_up(
    result: OptimizeResult,
    problem: Problem,
    autodiff: Autodiff | None,
    with_covariance: bool,
    has_bounds: bool,
) -> None:
    """The work that calls the user's functions again once the method has ended."""
    # After a limit or a callback's stop, the caller wants no further calls.
    at_rest, doubt = result["status"] in (Status.SOLVED, Status.STALLED), None
    try:
        if autodiff is not None and at_rest:
            verify_derivatives(autodiff, problem, result["x"])
        if with_covariance and at_rest:
            result["covariance"], doubt = covariance(read_solution(problem, result))
        elif with_covariance:
            result["covariance"] = np.full(2 * result["x"].shape, np.nan)
    except BaseException as caught:
        error = caught.args[0] if isinstance(caught, CarriedStop) else caught
        result.update(success=False, status=int(Status.UNFINISHED), message=_interrupted(error))
        with suppress(BaseException):
            error.partial_result = result  # type: ignore[union-attr]
        raise
    result.update(count_calls(problem, has_bounds))
    if doubt is not None:
        warnings.warn(doubt, OptimizeWarning, stacklevel=3)


def _interrupted(error: BaseException) -> str:
    return f"Interrupted by {type(error).__name__}. x is the last accepted iterate."
