"""When to search for a way down, and how often. Each search costs calls, so it needs a cause."""

from __future__ import annotations

from math import inf

from ippg.arrays import any_of
from ippg.problem.point import Point
from ippg.solver import endings
from ippg.solver.optimality.escape.descent import Descent
from ippg.solver.optimality.escape.lost_parameter import lost_parameter
from ippg.solver.optimality.escape.plateau import find_plateau
from ippg.solver.optimality.escape.saddle import below_saddle
from ippg.solver.optimality.escape.symmetry import suspects
from ippg.solver.optimality.finding import Finding
from ippg.solver.optimality.outcomes import Descend, Solved, Stalled
from ippg.solver.path import Start

#: Negative curvature is sought with this many products, and one more for so many steps taken.
_LANCZOS, _STEPS_PER_PRODUCT = 11, 20
#: A solve descends this often at most.
_MOST_DESCENTS = 50
#: A slope that promises this many times the objective's size is that of a wall.
_STEEP = 1e3


class Escapes:
    """Serves one solve."""

    def __init__(self) -> None:
        self.descents, self.met_saddle = 0, False
        #: The objective at the point from which the last descent was found.
        self.left_behind = inf

    def from_a_stationary_point(
        self, finding: Finding, nit: int, remark: str
    ) -> Solved | Descend | Stalled:
        """One that passes the tests of first order may be a saddle, or lie on a plateau."""
        state, probes, _, gain = finding
        if (descent := self._off_a_saddle(finding, nit)) is not None:
            return descent
        plateau = lost_parameter(probes, gain, find_plateau(probes, gain))
        if plateau is None:
            return Solved(state, remark)
        if plateau.lower is not None and self._may_descend(finding):
            return self._descend(finding, plateau.lower)
        if plateau.is_shelf:
            return Stalled(state, endings.plateau(probes.problem, plateau.lost))
        return Solved(state, remark + endings.undetermined(probes.problem, plateau.lost))

    def from_a_standstill(self, finding: Finding, nit: int) -> Descend | None:
        """Where there is no slope to go by, or one too steep, a survey would show nothing."""
        _, probes, _, gain = finding
        if not (gain.feasible and self._may_descend(finding)):
            return None
        if not any_of(probes.residual.terms):  # differences cannot tell a saddle from rounding
            return self._off_a_saddle(finding, nit)
        if gain.slope.dot(probes.magnitudes) > _STEEP * (abs(probes.objective) + probes.fall):
            lower = Descent(probes, probes.magnitudes, gain.allowed).steepest()
            return None if lower is None else self._descend(finding, lower)
        return None

    def _off_a_saddle(self, finding: Finding, nit: int) -> Descend | None:
        state, probes, _, gain = finding
        if state.no_negative_curvature or not self._may_descend(finding):
            return None
        if (unexplored := suspects(probes, gain, self.met_saddle)) is None:
            return None
        lower = below_saddle(probes, gain, unexplored, _LANCZOS + nit // _STEPS_PER_PRODUCT)
        self.met_saddle |= lower is not None
        return None if lower is None else self._descend(finding, lower)

    def _may_descend(self, finding: Finding) -> bool:
        """A run that has come back to where the last descent began would do so again."""
        is_back = abs(finding.probes.objective - self.left_behind) <= finding.gain.allowed
        return self.descents < _MOST_DESCENTS and not is_back

    def _descend(self, finding: Finding, lower: Point) -> Descend:
        probes = finding.probes
        self.descents, self.left_behind = self.descents + 1, probes.objective
        return Descend(Start(lower, probes.criteria.scaling.magnitudes(lower.x), probes.strict))
