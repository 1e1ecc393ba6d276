"""Test a user's prox against what holds for the prox of any g, convex or not."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ippg.arrays import EPS, Array
from ippg.problem.checks.compare import Comparison
from ippg.problem.differences.region import Region
from ippg.problem.returns import as_array, as_hessian

Evaluate = Callable[[Array, float], tuple[Array, float | None]]

#: Relative; loose enough for a prox that is computed by iteration.
TOLERANCE = 1e-5
#: The prox at these multiples of a step supplies the rivals of a point.
RIVAL_STEPS = (0.5, 0.9, 1.1, 2.0)


def check_prox(
    evaluate: Evaluate, jacobian: Callable[..., Any] | None, near: Array, max_step: float
) -> None:
    """Raise a ValueError unless the prox passes at a few seeded points around `near`."""
    rng = np.random.default_rng(0)
    size = np.abs(near).max() or 1.0
    for spread, longest in ((size, 0.1), (3 * max(size, 1.0), 0.7)):
        v = near + spread * rng.standard_normal(len(near))
        step = min(longest, max_step / 4)
        point, value = evaluate(v, step)
        if not np.isfinite(point).all():
            j = int(np.isfinite(point).argmin())
            raise ValueError(f"`prox` returned {point[j]} in entry [{j}] for a finite v.")
        _check_step(evaluate, v, step, point)
        if value is not None:
            _check_value(evaluate, v, step, point, value)
        if jacobian is not None:
            _check_jacobian(evaluate, jacobian(v, step), v, step, point)


def _check_step(evaluate: Evaluate, v: Array, step: float, point: Array) -> None:
    """Halfway from v to its prox, half the step leads to the same point."""
    again = evaluate((v + point) / 2, step / 2)[0]
    errors = np.abs(again - point)
    j = int(errors.argmax())
    if not errors[j] <= 100 * TOLERANCE * np.abs(v - point).max() + TOLERANCE * np.abs(v).max():
        raise ValueError(
            "`prox` is inconsistent: with p = prox(v, step), prox((v + p) / 2, step / 2) "
            f"must be p again, but entry [{j}] moves from {point[j]:.8g} to {again[j]:.8g}. "
            "It must minimise g(x) + |x - v|^2 / (2 step); check how it uses `step`."
        )


def _check_value(evaluate: Evaluate, v: Array, step: float, point: Array, value: float) -> None:
    distance = (point - v) @ (point - v) / (2 * step)
    for factor in RIVAL_STEPS:
        rival, rival_value = evaluate(v, factor * step)
        if rival_value is None:
            continue
        gain = value + distance - rival_value - (rival - v) @ (rival - v) / (2 * step)
        if not gain <= TOLERANCE * distance + 1e-9 * abs(value):
            j = int(np.abs(rival - point).argmax())
            raise ValueError(
                "`prox` disagrees with the value of g: its point does not minimise "
                f"g(x) + |x - v|^2 / (2 step), which is lower by {gain:.3g} at another of its "
                f"outputs. The worst is entry [{j}], {point[j]:.8g} against {rival[j]:.8g}. "
                "Check that both use the same weight, and that g is taken at the returned point."
            )


def _check_jacobian(evaluate: Evaluate, given: Any, v: Array, step: float, point: Array) -> None:
    n = len(v)
    if not (sparse.issparse(given) or isinstance(given, LinearOperator)):
        given = as_array("prox_jacobian", given)
        if given.shape == (n,):
            given = sparse.diags(given)
    everywhere = Region(v, np.full(n, -np.inf), np.full(n, np.inf))
    Comparison(
        lambda probes: np.array([evaluate(probe, step)[0] for probe in probes]),
        point,
        everywhere,
        np.full(n, np.abs(v).max()),
        EPS,
    ).check(
        "prox_jacobian", as_hessian("prox_jacobian", n, given), lambda i, j: f"entry [{i}, {j}]"
    )
