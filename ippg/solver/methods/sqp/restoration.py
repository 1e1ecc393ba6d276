"""What SQP tries when no step lowers the violation, before it leaves that to the driver."""

from __future__ import annotations

import math
from enum import Enum, auto

import numpy as np

from ippg.arrays import any_of, length_of
from ippg.problem.problem import Problem
from ippg.solver.methods.sqp.constraints import linearize
from ippg.solver.methods.sqp.model import Model
from ippg.solver.methods.sqp.subproblem import TrialStep, first_step
from ippg.solver.path import Start
from ippg.solver.stall import Stall

#: A step that removes less than this share of the violation, under a penalty this near the
#: highest, shows that the violation is stationary.
_NO_DESCENT, _NEARLY_HIGHEST = 1e-8, 1e-4
#: Hindered trials are counted with this much fading per step, and this many make a crawl.
_FADING, _MOST_HINDERED = 0.95, 6
#: Multipliers are huge if their forces are this many times what they balance. Elastic mode is as
#: suspect under the second violation.
_HUGE, _NEARLY_FEASIBLE = 10.0, 1e-4
#: The violation is stuck after this many elastic steps that leave over this share of it.
_MOST_ELASTIC, _SHARE_LEFT = 8, 0.99


class Remedy(Enum):
    RAISE_PENALTY = auto()
    RELAX = auto()  # make every constraint elastic that has no `keep_feasible`
    RELEARN = auto()  # drop the learnt curvature, which may stem from a steep region


class Restoration:
    """Serves one run. Each remedy can be used only a few times, so a run without steps ends."""

    def __init__(self, problem: Problem, start: Start, in_domain: bool) -> None:
        # From a start that meets all the user's constraints strictly, they are kept come what may.
        # After a restart it is not known whether that start was in g's domain, so they are too.
        all_hold = problem.strict_at(problem.c0)[: problem.m - problem.n_auxiliary].all()
        self._may_relax = not (all_hold and (in_domain or start.point.x is not problem.x0))
        self._hindered, self._has_relearnt = 0.0, False
        self._elastic = Stall(_MOST_ELASTIC, _SHARE_LEFT)

    def remedy(self, model: Model, is_stuck: bool) -> Remedy | None:
        """The next one at a standstill."""
        self._elastic = Stall(_MOST_ELASTIC, _SHARE_LEFT)
        may_rise = model.penalty_limit < model.highest_penalty_limit
        if not is_stuck and model.linear.violation and may_rise:
            return Remedy.RAISE_PENALTY
        if self._can_relax(model):
            return Remedy.RELAX
        if not (is_stuck or self._has_relearnt):
            self._has_relearnt = True
            return Remedy.RELEARN
        return None

    def with_room(self, model: Model, step: TrialStep) -> tuple[Model, TrialStep]:
        """The same, unless the step shows that the constraints leave no interior.

        The margins that keep a step inside then conflict, and only huge multipliers can meet
        them. Without the margins those go.
        """
        constraints, linear = model.constraints, model.linear
        if not (constraints.any_inequality and constraints.any_elastic):
            return model, step
        if step.formulation.elastic:
            if not model.is_feasible(_NEARLY_FEASIBLE):
                return model, step
        elif not _forces(model, step) > _HUGE * _resistance(model, step):
            return model, step
        if self._can_relax(model):
            constraints = constraints.with_strict(model.problem, model.problem.keep_feasible)
            linear = linearize(constraints, model.iterate.point, model.scales, None)
        roomy = model._replace(constraints=constraints.widened(), linear=linear)
        other = first_step(roomy, step.formulation.radius, step.formulation.damping)
        if other is None or other.formulation.elastic:
            return model, step
        has_helped = step.formulation.elastic or _HUGE * _forces(roomy, other) < _forces(
            model, step
        )
        return (roomy, other) if has_helped else (model, step)

    def is_stuck(self, model: Model, step: TrialStep | None) -> bool:
        """Whether the violation cannot fall, or has ceased to while the objective goes on."""
        if step is None or not step.formulation.elastic or model.is_feasible():
            self._elastic.idle = 0
            return False
        is_highest = model.penalty_limit >= _NEARLY_HIGHEST * model.highest_penalty_limit
        if is_highest and step.formulation.relaxation == 1:
            left = model.violation_after(step.solution.d)
            if left > (1 - _NO_DESCENT) * model.linear.violation:
                return True
        return self._elastic.after(length_of(model.linear.excess))

    def is_pinched(self, model: Model, hindered: int) -> bool:
        """Whether steps crawl along a strict constraint that elastic ones press them against."""
        self._hindered = _FADING * self._hindered + hindered
        crawls = self._hindered > _MOST_HINDERED
        return crawls and model.constraints.any_elastic and self._can_relax(model)

    def _can_relax(self, model: Model) -> bool:
        insisted = model.problem.keep_feasible[model.constraints.general]
        return self._may_relax and any_of(model.constraints.strict & ~insisted)


def _forces(model: Model, step: TrialStep) -> float:
    return float(np.abs(step.solution.y).dot(model.linear.scales))


def _resistance(model: Model, step: TrialStep) -> float:
    """The forces of the gradient and the curvature, which the multipliers have to balance."""
    along = abs(step.damped_curvature) / step.length if step.length else 0.0
    return model.total_first_order + model.objective_scale + along * math.sqrt(model.scales.size)
