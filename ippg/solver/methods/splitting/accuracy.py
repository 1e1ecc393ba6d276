"""How exact a user's prox is, and the ending where its error is what limits a solve."""

from __future__ import annotations

import numpy as np

from ippg.arrays import Array, Step, largest
from ippg.solver import endings
from ippg.solver.monitor import Monitor
from ippg.solver.state import Ending, State
from ippg.term import Term

#: A prox counts as exact within this many times `dual_tol`. By default single precision does.
_LEEWAY = 5.0


def prox_error(term: Term, x: Array, subgradient: Array, step: Step, tol: float) -> float:
    """About how far x, the prox of x + step * subgradient, is from the exact prox; 0 if within tol.

    Whatever g is, an exact prox returns x again from halfway there, with half the step.
    """
    move = step * subgradient
    error = largest(np.abs(term.prox(x + move / 2, step / 2) - x))
    return error if error > _LEEWAY * tol * largest(np.abs(x + move)) else 0.0


def blamed_prox(
    monitor: Monitor, term: Term, state: State, output: tuple[Array, Array, Step], move: float
) -> Ending | None:
    """The ending, if the prox misses the tolerance and its error hides the next `move`.

    `output` is its last x, the subgradient there and the step.
    """
    error = prox_error(term, *output, monitor.dual_tol)
    if not error > move:
        return None
    cause = (
        f"`prox` is inexact. Near x its outputs are off by about {error:.0e}, so x is no more "
        "accurate than that, and its error may be many times larger. Tighten the inner iteration "
        "of `prox`, or state g with the operators of `ippg.prox`, such as `TotalVariation`."
    )
    return endings.stalled(state, cause)
