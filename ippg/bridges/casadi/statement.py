"""The numbers of one solve of a CasADi model, and the keywords that they make."""

from __future__ import annotations

from typing import Any

import casadi
import numpy as np
from scipy.optimize import LinearConstraint

from ippg.adapters.arguments import read_floats
from ippg.arrays import Array, Matrix
from ippg.bridges.casadi import symbolic
from ippg.bridges.model import Limits, Model, keywords_of, pushed_inside

_ARGUMENTS = ("x0", "p", "lbx", "ubx", "lbg", "ubg", "lam_x0", "lam_g0")


def state(nlp: Any, arguments: dict[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in arguments.items() if value is not None}
    passed_on = {"cache": given.pop("cache")} if "cache" in given else {}
    _check_names(given)
    if isinstance(nlp, casadi.Opti):
        functions, given = _with_values_of_opti(nlp, given)
    else:
        functions = symbolic.functions_of(symbolic.read_dict(nlp), nlp["x"])
    n, m = functions.n, functions.constraints.m

    def read(name: str, size: int, default: float = 0.0) -> Array:
        return _read(name, given.get(name, default), size)

    bounds = Limits(read("lbx", n, -np.inf), read("ubx", n, np.inf)).with_infinities()
    rows = Limits(read("lbg", m, -np.inf), read("ubg", m, np.inf)).with_infinities()
    at_p = _AtParameters(functions, read("p", functions.n_parameters))
    start = _start(at_p, read("x0", n), bounds, rows)
    keywords = keywords_of(at_p.model(), start, bounds, rows)
    if m and functions.constraints.is_linear:
        matrix, offset = at_p.jacobian(np.zeros(n)), at_p.constraints(np.zeros(n))
        keywords["constraints"] = [LinearConstraint(matrix, *(limit - offset for limit in rows))]
    if "lam_x0" in given or "lam_g0" in given:
        keywords["warm_start"] = {"y": read("lam_g0", m), "y_bounds": read("lam_x0", n)}
    return keywords | passed_on


class _AtParameters:
    """The model's functions of x alone. It pickles, for `workers`."""

    def __init__(self, functions: symbolic.Functions, p: Array) -> None:
        self._p, self._linear_rows = p, functions.constraints.linear_rows
        self.rows_of_one_variable = functions.rows_of_one_variable
        self._objective, self._paired = functions.objective.values, functions.objective.paired
        self._constraints = functions.constraints.values
        self._jacobian, self._hessian = functions.constraints.jacobian, functions.hessian

    def model(self) -> Model:
        return Model(
            self.objective,
            None if self._paired is None else self.gradient,
            self.constraints,
            None if self._jacobian is None else self.jacobian,
            None if self._hessian is None else self.hessian,
            self._linear_rows,
        )

    def objective(self, x: Array) -> float:
        return float(self._objective(x, self._p)[0][0])

    def gradient(self, x: Array) -> Array:
        assert self._paired is not None
        return self._paired(x, self._p, 1.0)[1]

    def constraints(self, x: Array) -> Array:
        return self._constraints(x, self._p)[0]

    def jacobian(self, x: Array) -> Matrix:
        assert self._jacobian is not None
        return self._jacobian(x, self._p)

    def hessian(self, x: Array, y: Array, objective_factor: float) -> Matrix:
        assert self._hessian is not None
        return self._hessian(x, self._p, objective_factor, y)


def _start(at_p: _AtParameters, x0: Array, bounds: Limits, rows: Limits) -> Array:
    """`x0`, unless it breaks a row that is a bound, or lies on one where the model is undefined."""
    x = np.minimum(np.maximum(x0, bounds.lower), bounds.upper)
    lower, upper = implied = _implied_bounds(at_p, x, bounds, rows)
    inside = np.where(lower <= upper, pushed_inside(x, implied), x)
    # No further inside than it was outside, so that an earlier solution stays where it is.
    x = np.where(x < lower, np.minimum(inside, 2 * lower - x), x)
    x = np.where(x > upper, np.maximum(inside, 2 * upper - x), x)
    if not (((x == lower) | (x == upper)) & (lower < upper)).any():
        return x
    return (
        x if np.isfinite(at_p.constraints(x)).all() and np.isfinite(at_p.objective(x)) else inside
    )


def _implied_bounds(at_p: _AtParameters, x: Array, bounds: Limits, rows: Limits) -> Limits:
    """With the linear rows of one variable, which are the only bounds that an Opti can state."""
    indices, variables = at_p.rows_of_one_variable
    if not indices.size:
        return bounds
    lower, upper = bounds.lower.copy(), bounds.upper.copy()
    slopes, values = (at_p.jacobian(x) @ np.ones(len(x)))[indices], at_p.constraints(x)[indices]
    with np.errstate(all="ignore"):
        offsets = values - slopes * x[variables]
        ends = np.sort([(limit[indices] - offsets) / slopes for limit in rows], axis=0)
    ends[:, slopes == 0] = np.nan
    np.fmax.at(lower, variables, ends[0])
    np.fmin.at(upper, variables, ends[1])
    return Limits(lower, upper)


def _with_values_of_opti(opti: Any, given: dict[str, Any]) -> tuple[symbolic.Functions, dict]:
    baked = opti.advanced.baked_copy()
    functions, values = symbolic.functions_of(symbolic.read_opti(baked), opti), dict(given)
    if "x0" not in given:
        values["x0"] = casadi.veccat(*baked.active_values(casadi.OPTI_VAR))
    if "p" not in given and functions.n_parameters:
        values["p"] = casadi.veccat(*baked.active_values(casadi.OPTI_PAR))
        if np.isnan(values["p"].nonzeros()).any():
            raise ValueError(
                "A parameter of the `Opti` has no value. Call `set_value`, or give `p`."
            )
    p = _read("p", values.get("p", 0.0), functions.n_parameters)
    lower, upper = np.split(functions.limits(p)[0], 2)
    return functions, {"lbg": lower, "ubg": upper} | values


def _check_names(given: dict[str, Any]) -> None:
    if any(given.pop("discrete", ())):
        raise ValueError(f"`discrete` asks for integer variables, but {symbolic.NO_INTEGERS}")
    if unknown := [name for name in given if name not in _ARGUMENTS]:
        raise TypeError(
            f"`from_casadi` takes {', '.join(_ARGUMENTS)} and cache, but got `{unknown[0]}`. "
            "Give `prox` and options to `minimize_ip`."
        )


def _read(name: str, given: Any, size: int) -> Array:
    """Column by column, as CasADi flattens a matrix."""
    given = symbolic.plain(given)
    if isinstance(given, list | tuple) and any(isinstance(part, casadi.DM) for part in given):
        given = casadi.veccat(*given)
    values = read_floats(name, given.full() if isinstance(given, casadi.DM) else given).ravel("F")
    if values.size == 1:
        return np.full(size, values[0])
    if values.size != size:
        raise ValueError(
            f"`{name}` has {values.size} entries, but the model needs {size}. "
            "Give one number, or one for each."
        )
    return values
