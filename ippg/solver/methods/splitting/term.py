"""What the splitting asks of g: its parts, a step that suits it, and how exact its prox is."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ippg.arrays import Array, largest, length_of
from ippg.problem.blackbox import BlackBox
from ippg.prox import Blocks, Shifted
from ippg.prox._base import Operator
from ippg.prox._foreign import max_step_of
from ippg.solver import endings
from ippg.solver.settings import Settings
from ippg.solver.state import Ending, State

#: A prox counts as exact within this many times `dual_tol`. By default single precision does.
_LEEWAY = 5.0


def parts_of(term: Operator) -> Iterator[Operator]:
    """The operators that `term` combines, at any depth."""
    if isinstance(term, Blocks):
        for _, part in term._parts:
            yield from parts_of(part)
    elif isinstance(term, Shifted):
        yield from parts_of(term._inner)
    else:
        yield term


def is_foreign(term: Operator) -> bool:
    return any(isinstance(part, BlackBox) for part in parts_of(term))


def longest_step(term: Operator, settings: Settings) -> float:
    return min(max_step_of(term), settings.max_step or np.inf) / 2


def natural_step(term: Operator, x: Array, gradient: Array, scales: Array) -> float:
    """The step at which f and g would move x by about its own length."""
    if not x.any():
        x = scattered(scales)
    size, g = length_of(x), term._value(x)
    slope = length_of(gradient) + (abs(g) / size if g is not None and g < np.inf else 0.0)
    return size / slope if slope > 0 else 1.0


def scattered(scales: Array) -> Array:
    """A point of these magnitudes, without ties or a pattern."""
    return scales * np.cos(np.arange(scales.size) ** 2)


def prox_error(term: Operator, x: Array, subgradient: Array, step: float) -> float:
    """About how far x, the prox of x + step * subgradient, is from the exact prox.

    Whatever g is, an exact prox returns x again from halfway there, with half the step.
    """
    return largest(np.abs(term._prox(x + step / 2 * subgradient, step / 2) - x))


def is_tolerable(error: float, v: Array, dual_tol: float) -> bool:
    return error <= _LEEWAY * dual_tol * largest(np.abs(v))


def limited_by_prox(state: State, error: float) -> Ending:
    cause = (
        f"`prox` is inexact. Near x its outputs are off by about {error:.0e}, so x is no more "
        "accurate than that, and its error may be many times larger. Tighten the inner iteration "
        "of `prox`, or state g with the operators of `ippg.prox`: total variation is "
        "`Composed(L1(weight), differences)`."
    )
    return endings.stalled(state, cause)
