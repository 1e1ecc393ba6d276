"""What the default method hands to one of its paths, and what it gets back.

A path is one known algorithm. It yields a `State` for its start and for each accepted step. When
its own model has converged, or no step pays, it returns a `Candidate`. Only the verdict, which all
paths share, may call that a solution.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import TYPE_CHECKING, TypeAlias

from ippg.arrays import Array
from ippg.problem.point import Point
from ippg.problem.problem import Problem
from ippg.solver.settings import Settings
from ippg.solver.state import Ending, Multipliers, State

if TYPE_CHECKING:
    from ippg.solver.monitor import Monitor


@dataclass(frozen=True)
class Start:
    """The user's start, a warm start, or the point at which another run stopped."""

    point: Point
    scales: Array  # per variable, a move that changes the functions appreciably
    strict: Array  # the constraints that must hold wherever `fun` is called
    multipliers: Multipliers | None = None
    #: What `State.memory` gave earlier. It may come from another path or release.
    memory: Mapping[str, Array] = field(default_factory=dict)
    #: The Lagrangian's Hessian as measured here: a positive diagonal (n,) or a matrix (n, n).
    hessian: Array | None = None


class Stop(Enum):
    CONVERGED = auto()  # `Monitor.should_stop` said so
    NO_PROGRESS = auto()  # no step pays, or the path does not suit the problem after all
    NOT_FINITE = auto()  # every step that might pay meets a value that is not finite
    INFEASIBLE = auto()  # no step lowers the violation; the multipliers may be a Farkas certificate
    UNBOUNDED = auto()  # the iterates run away along a ray
    SLOW = auto()  # the default method interrupted a long run


@dataclass(frozen=True)
class Candidate:
    state: State
    reason: Stop
    strict: Array


#: A path returns an `Ending` only for what it has shown itself, such as infeasibility.
PathRun: TypeAlias = Generator[State, None, Candidate | Ending]
Path: TypeAlias = Callable[[Problem, Settings, Start, "Monitor"], PathRun]
