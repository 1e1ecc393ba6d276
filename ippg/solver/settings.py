"""The options, checked and under one name each. None leaves the choice to the method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from ippg.arrays import Array
from ippg.cache import Cache
from ippg.solver.state import WarmStart


@dataclass(frozen=True)
class Settings:
    primal_tol: float | None = None
    dual_tol: float | None = None
    gtol: float | None = None  # scipy's absolute test, which may end a solve sooner
    maxiter: float | None = None
    maxfev: float | None = None
    max_time: float | None = None
    f_target: float | None = None
    verbosity: int = 0  # silent, a summary, a live table
    history: bool = False
    return_all: bool = False  # keep the start and each iterate in `Loop.iterates`
    warm_start: WarmStart | None = None
    max_step: float | None = None
    memory: int | None = None  # quasi-Newton pairs; giving it selects the limited-memory model
    cache: Cache | None = None  # what solves of one model share

    # The paper's parameters, with its defaults.
    mu0: float = 1.0
    theta_mu: float = 0.25
    theta_eps: float = 0.25
    kappa_eps: float = 1e-2
    eps0: float | None = None
    alpha: float = 0.9
    beta: float = 0.5
    regret: float | str = 1.1
    barrier: str | Callable[[Array], tuple[Array, Array]] = "inverse"
