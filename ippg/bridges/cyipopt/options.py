"""Those of Ipopt's options that have a meaning here. All others are accepted and do nothing."""

from __future__ import annotations

import reprlib
from numbers import Real
from typing import Any

import numpy as np

from ippg.arrays import Array
from ippg.bridges.model import BOUND_PUSH, INFINITY, Limits, pushed_inside

#: Ipopt's defaults.
_PRINT_LEVEL, _TOL, _ACCEPTABLE_TOL, _MAX_ITER = 5, 1e-8, 1e-6, 3000


class Options:
    def __init__(self) -> None:
        self._given: dict[str, Any] = {}
        self.user_scaling = 1.0  # of the objective

    def add(self, keyword: Any, value: Any) -> None:
        keyword, value = (v.decode() if isinstance(v, bytes) else v for v in (keyword, value))
        if not (isinstance(keyword, str) and isinstance(value, str | Real)):
            raise TypeError(
                "`add_option` takes a name, and a string or a number, but got "
                f"{reprlib.repr(keyword)} and {reprlib.repr(value)}."
            )
        self._given[keyword.lower()] = value.lower() if isinstance(value, str) else value

    def says(self, name: str, value: str) -> bool:
        return self._given.get(name) == value

    def number(self, name: str, default: float) -> float:
        if isinstance(value := self._given.get(name, default), str):
            raise TypeError(f"The option `{name}` must be a number, but got {value!r}.")
        return value

    @property
    def sign(self) -> float:
        """A negative scale of the objective asks for its maximum."""
        own = self.user_scaling if self.says("nlp_scaling_method", "user-scaling") else 1.0
        return -1.0 if own * self.number("obj_scaling_factor", 1.0) < 0 else 1.0

    @property
    def is_warm(self) -> bool:
        return self.says("warm_start_init_point", "yes")

    @property
    def tests_derivatives(self) -> bool:
        return self._given.get("derivative_test", "none") != "none"

    @property
    def acceptable_tol(self) -> float:
        """An `acceptable_iter` of 0 switches that ending off."""
        allowed = self.number("acceptable_iter", 1) > 0
        return self.number("acceptable_tol", _ACCEPTABLE_TOL) if allowed else -np.inf

    @property
    def max_iter(self) -> float:
        return self.number("max_iter", _MAX_ITER)

    @property
    def time_limits(self) -> tuple[float, float]:
        return self.number("max_cpu_time", np.inf), self.number("max_wall_time", np.inf)

    def limits(self, given: Limits) -> Limits:
        lowest = self.number("nlp_lower_bound_inf", -INFINITY)
        return given.with_infinities(lowest, self.number("nlp_upper_bound_inf", INFINITY))

    def start(self, x: Array, bounds: Limits) -> Array:
        if self.is_warm:
            return np.minimum(np.maximum(x, bounds.lower), bounds.upper)
        push, share = self.number("bound_push", BOUND_PUSH), self.number("bound_frac", BOUND_PUSH)
        return pushed_inside(x, bounds, push, share)

    def linear_rows(self, rows: Limits) -> Array:
        equalities, others = self.says("jac_c_constant", "yes"), self.says("jac_d_constant", "yes")
        return np.where(rows.lower == rows.upper, equalities, others)

    def for_minimize(self) -> dict[str, Any]:
        level = self.number("print_level", _PRINT_LEVEL)
        options = {"maxiter": self.max_iter, "verbose": 2 if level >= 5 else int(level == 4)}
        if min(self.time_limits) < np.inf:
            options["max_time"] = min(self.time_limits)
        # As in Ipopt, the special tolerances can only tighten `tol`.
        for ours, special in (("primal_tol", "constr_viol_tol"), ("dual_tol", "dual_inf_tol")):
            tolerance = min(self.number("tol", _TOL), self.number(special, np.inf))
            if "tol" in self._given or tolerance < _TOL:
                options[ours] = tolerance
        return options
