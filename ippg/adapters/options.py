"""Our options and scipy's, checked and under one name each."""

from __future__ import annotations

import reprlib
import warnings
from collections.abc import Callable, Mapping
from math import inf
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeWarning

from ippg.adapters.arguments import read_floats
from ippg.arrays import Array
from ippg.cache import read_cache
from ippg.problem.differences.rule import SCHEMES
from ippg.problem.user import UserFunction


class Range(NamedTuple):
    words: str
    holds: Callable[[float], bool]  # false for NaN


TOLERANCE = Range("0 or more", lambda value: value >= 0)
ANY_NUMBER = Range("a number", lambda value: value <= inf)
POSITIVE = Range("positive and finite", lambda value: 0 < value < inf)
FRACTION = Range("between 0 and 1, exclusive", lambda value: 0 < value < 1)

#: Each number among the `Settings`: its range, and scipy's names for it. Our own name wins.
NUMBERS: dict[str, tuple[Range, tuple[str, ...]]] = {
    "primal_tol": (TOLERANCE, ("catol", "feasibility_tol", "barrier_tol")),
    "dual_tol": (TOLERANCE, ("gtol",)),
    "maxiter": (TOLERANCE, ()),
    "maxfev": (TOLERANCE, ("maxfun",)),
    "max_time": (TOLERANCE, ()),
    "f_target": (ANY_NUMBER, ()),
    "max_step": (Range("positive", lambda value: value > 0), ()),
    "memory": (Range("1 or more", lambda value: 1 <= value < inf), ("maxcor",)),
    "mu0": (POSITIVE, ("initial_barrier_parameter",)),
    "eps0": (POSITIVE, ("initial_barrier_tolerance",)),
    "theta_mu": (FRACTION, ()),
    "theta_eps": (FRACTION, ()),
    "kappa_eps": (FRACTION, ()),
    "alpha": (FRACTION, ()),
    "beta": (FRACTION, ()),
}
#: Settings that are public only under scipy's name.
INTERNAL_NAMES = ("memory", "eps0")
SETTING_OF = {
    name: setting
    for setting, (_, aliases) in NUMBERS.items()
    for name in (*reversed(aliases), setting)  # later names override earlier ones
    if name not in INTERNAL_NAMES
}
#: These stop scipy's methods when progress is slow. Only the KKT conditions end ours.
PROGRESS_TOLERANCES = ("ftol", "xtol", "fatol", "xatol", "xrtol", "final_tr_radius")
#: No default of scipy's is looser, so a caller who goes above it wants a rough answer.
ROUGH_TOLERANCE = 1e-4
#: scipy hands `tol` to these methods as `gtol`.
TOL_IS_GTOL = frozenset(
    ["bfgs", "cg", "l-bfgs-b", "tnc", "trust-constr"]
    + ["dogleg", "trust-ncg", "trust-exact", "trust-krylov"]
)
#: These tune the inner workings of one of scipy's methods.
IGNORED = (
    *("adaptive", "direc"),  # Nelder-Mead and Powell
    *("c1", "c2", "norm", "hess_inv0", "maxls"),  # the methods with a line search
    *("scale", "offset", "rescale", "mesg_num", "maxCGit", "eta", "stepmx"),  # TNC
    *("accuracy", "minfev"),  # TNC
    *("rhobeg", "initial_tr_radius"),  # COBYLA and COBYQA
    *("initial_constr_penalty", "factorization_method", "sparse_jacobian"),  # trust-constr
    *("initial_trust_radius", "max_trust_radius", "inexact", "subproblem_maxiter"),  # trust-*
)
OTHERS = (
    *("tol", "regret", "barrier", "disp", "iprint", "verbose", "history", "warm_start"),
    *("check_derivatives", "workers", "eps", "finite_diff_rel_step", "finite_diff_scheme"),
    *("return_all", "initial_simplex", "autodiff", "covariance", "cache"),
)
KNOWN = frozenset((*SETTING_OF, *PROGRESS_TOLERANCES, *IGNORED, *OTHERS))


class Steps(NamedTuple):
    """The options for finite differences."""

    scheme: str | None = None
    absolute: Array | None = None
    relative: Array | None = None


def merge_options(options: Any, more_options: dict[str, Any], tol: Any) -> dict[str, Any]:
    """One new dict without the entries that are None, which asks for the default."""
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"`options` must be a dict, but got {reprlib.repr(options)}.")
    merged = {} if tol is None else {"tol": tol}
    for source in (options, more_options):
        if source:
            merged.update({name: value for name, value in source.items() if value is not None})
    return merged


def warn_of_unknown(options: dict[str, Any]) -> None:
    if not KNOWN.issuperset(options):
        unknown = [str(name) for name in options if name not in KNOWN]
        message = f"Unknown solver options: {', '.join(unknown)}. They are ignored."
        warnings.warn(message, OptimizeWarning, stacklevel=3)


def read_settings(options: dict[str, Any], method: str, errors: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `Settings`, all but the warm start. `method` may be a name of scipy's."""
    settings: dict[str, Any] = {}
    if not options:
        return settings
    options = _without_negative_defaults(options, method)
    if "tol" in options:
        settings["primal_tol"] = settings["dual_tol"] = _number("tol", options["tol"], TOLERANCE)
    for name, setting in SETTING_OF.items():
        if name in options:
            settings[setting] = _number(name, options[name], NUMBERS[setting][0])
    has_gtol = "gtol" in options or ("tol" in options and method in TOL_IS_GTOL)
    if has_gtol and "dual_tol" not in options:
        settings["gtol"] = settings["dual_tol"]
    for name in ("maxiter", "maxfev", "memory"):
        if settings.get(name, inf) < inf:
            settings[name] = int(settings[name])
    if "regret" in options:
        settings["regret"] = _regret(options["regret"])
    if "barrier" in options:
        settings["barrier"] = _barrier(options["barrier"], errors)
    if "cache" in options:
        settings["cache"] = read_cache(options["cache"])
    settings["verbosity"] = _verbosity(options)
    settings["history"] = bool(options.get("history"))
    settings["return_all"] = bool(options.get("return_all"))
    return settings


def remark_on_rough_tolerances(options: dict[str, Any]) -> str:
    """What to add to the result's message for a caller who hoped to stop early, if anything."""
    rough = [
        f"`{name}`"
        for name in PROGRESS_TOLERANCES
        if name in options and _number(name, options[name], ANY_NUMBER) > ROUGH_TOLERANCE
    ]
    if not rough:
        return ""
    return f" {' and '.join(rough)} had no effect: for a rougher answer sooner, loosen `tol`."


def read_steps(options: dict[str, Any], n: int) -> Steps:
    if not options:
        return Steps()
    scheme = options.get("finite_diff_scheme")
    if scheme is not None and not (isinstance(scheme, str) and scheme in SCHEMES):
        raise ValueError(f"`finite_diff_scheme` must be one of {SCHEMES}, but got {scheme!r}.")
    absolute = read_step("eps", options.get("eps"), n)
    relative = read_step("finite_diff_rel_step", options.get("finite_diff_rel_step"), n)
    return Steps(scheme, absolute, relative)


def read_step(name: str, given: Any, n: int) -> Array | None:
    if given is None:
        return None
    step = np.abs(read_floats(name, given)).ravel()  # in scipy the sign picks a side
    if step.size not in (1, n) or not ((step > 0) & (step < inf)).all():
        raise ValueError(
            f"`{name}` must be a positive number, or one for each of the {n} variables, "
            f"but got {reprlib.repr(given)}."
        )
    return step


def _without_negative_defaults(options: dict[str, Any], method: str) -> dict[str, Any]:
    """To TNC a negative tolerance means "use your default"."""
    for name in ("gtol", "tol") if method == "tnc" else ("gtol",):
        if name in options and _number(name, options[name], ANY_NUMBER) < 0:
            options = {key: value for key, value in options.items() if key != name}
    return options


def _number(name: str, given: Any, allowed: Range) -> float:
    try:
        if isinstance(given, str):
            raise TypeError
        value = float(given) if type(given) in (int, float) else np.asarray(given, float).item()
    except (TypeError, ValueError):
        raise ValueError(f"`{name}` must be a number, but got {reprlib.repr(given)}.") from None
    if not allowed.holds(value):
        raise ValueError(f"`{name}` must be {allowed.words}, but got {given!r}.")
    return value


def _regret(given: Any) -> float | str:
    words = "a finite number from 1 up, or 'adaptive'"
    if not isinstance(given, str):
        return _number("regret", given, Range(words, lambda value: 1 <= value < inf))
    if given != "adaptive":
        raise ValueError(f"`regret` must be {words}, but got {given!r}.")
    return given


def _barrier(given: Any, errors: dict[str, Any]) -> Any:
    if callable(given):
        return UserFunction(given, errors)
    if not (isinstance(given, str) and given in ("inverse", "log")):
        raise ValueError(
            "`barrier` must be 'inverse', 'log' or a function t -> (b, slope of b), "
            f"but got {reprlib.repr(given)}."
        )
    return given


def _verbosity(options: dict[str, Any]) -> int:
    if "verbose" not in options and "disp" not in options:
        return 0
    verbose, disp = options.get("verbose", 0), options.get("disp", 0)
    # `verbose=True` asks for the table; numbers count levels, as in trust-constr.
    level = 2 if verbose is True or verbose is np.True_ else _number("verbose", verbose, TOLERANCE)
    if shown := _number("disp", disp, ANY_NUMBER):
        iprint = _number("iprint", options.get("iprint", shown), ANY_NUMBER)
        level = max(level, iprint)
    return int(min(level, 2))
