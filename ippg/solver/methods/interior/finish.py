"""How a stage ends, and when it tries the crossover."""

from __future__ import annotations

from collections.abc import Generator
from typing import NamedTuple, TypeAlias

from ippg.arrays import EPS
from ippg.solver.methods.interior.context import Context
from ippg.solver.methods.interior.crossover import cross_over
from ippg.solver.methods.interior.faces import identify_face
from ippg.solver.methods.interior.newton import Iterate
from ippg.solver.methods.interior.standing import Standing
from ippg.solver.path import Stop
from ippg.solver.state import State

#: The crossover is first tried when this share of the objective's scale is left to gain, and again
#: each time that has fallen by `_RETRY`. Cones stay under the barrier, so they need the second.
_FIRST_CROSSOVER, _FIRST_WITH_CONES, _RETRY = 1e-8, 1e-11, 30.0


class End(NamedTuple):
    """Why a stage stopped, and where. No reason means that the next stage is to go on."""

    reason: Stop | None
    context: Context
    iterate: Iterate | None = None


#: Yields each accepted step.
Stage: TypeAlias = Generator[State, None, End]


class Finish:
    """Serves one stage."""

    def __init__(self, context: Context) -> None:
        self._due_at = _FIRST_CROSSOVER if context.form.cones is None else _FIRST_WITH_CONES
        self._on_face: State | None = None

    @property
    def is_exhausted(self) -> bool:
        """Whether rounding hides all that is left."""
        return self._due_at < EPS

    def is_due(self, standing: Standing, anyway: bool) -> bool:
        return (anyway or standing.left <= self._due_at) and standing.is_feasible

    def attempt(self, standing: Standing) -> Generator[State, None, End | None]:
        """This overwrites the factors of `standing`."""
        system, hessian, predictor = standing[:3]
        self._due_at = min(standing.left, self._due_at) / _RETRY
        face = identify_face(system.form, system.iterate, predictor.step)
        mu = max(predictor.gap, EPS * standing.objective_scale) / max(system.form.degree, 1)
        allowance = predictor.gap + predictor.residuals
        steps = cross_over(system.context, system.iterate, hessian, face, mu, allowance)
        for context, self._on_face in steps:  # noqa: B020 - the last is kept
            yield self._on_face
            if self._on_face.may_be_final:
                return End(Stop.CONVERGED, context)
        return None

    def give_up(self, context: Context) -> Stage:
        """The verdict gets the last point on a face, since only that has exact zeros."""
        if self._on_face is not None:
            yield self._on_face._replace(may_be_final=True)
        return End(Stop.NO_PROGRESS, context)
