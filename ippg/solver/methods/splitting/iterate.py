"""An iterate of ADMM: the first one, and what the outer loop sees of each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import Array
from ippg.hessians.curvature import Curvature
from ippg.problem.normals import split_normal
from ippg.problem.problem import Problem
from ippg.solver.methods.splitting.douglas_rachford import Map, Split, build_map
from ippg.solver.methods.splitting.limits import Limits, limits_of
from ippg.solver.methods.splitting.model import Model, first_model
from ippg.solver.methods.splitting.residuals import (
    Residuals,
    measure,
    needs_no_multipliers,
)
from ippg.solver.methods.splitting.step_size import Window, first_step
from ippg.solver.methods.splitting.term import (
    longest_step,
)
from ippg.solver.path import Start
from ippg.solver.settings import Settings
from ippg.solver.state import Multipliers, State


class Iterate(NamedTuple):
    mapping: Map
    model: Model
    split: Split  # the newest output of the prox
    reached: bool = False  # whether the model is expanded at that output

    def residuals(self) -> Residuals:
        return measure(self.mapping.limits, self.model, self.split)


def first_iterate(problem: Problem, settings: Settings, start: Start) -> tuple[Iterate, Window]:
    limits, model = limits_of(problem), first_model(start.point)
    split, ceiling = _first_split(problem, limits, start), longest_step(limits.term, settings)
    step = min(_remembered_step(start) or first_step(limits, model, split, start.scales), ceiling)
    return Iterate(build_map(limits, model, step), model, split, True), Window(step, ceiling, split)


def _first_split(problem: Problem, limits: Limits, start: Start) -> Split:
    point, bounded = start.point, limits.bounded
    copies = np.clip(np.concatenate((point.c, point.x[bounded])), limits.lower, limits.upper)
    y, subgradient = np.zeros(copies.size), np.zeros(problem.n)
    if (known := start.multipliers) is not None:
        y = np.nan_to_num(np.concatenate((known.y, known.y_bounds[bounded])))
        subgradient = -point.gradient - point.jacobian.T @ y[: problem.m]
        subgradient[bounded] -= y[problem.m :]
    return Split(point.x, limits.term._value(point.x), subgradient, copies, y)


def _remembered_step(start: Start) -> float | None:
    step = np.ravel(start.memory.get("splitting_step", []))
    return float(step[0]) if step.size == 1 and 0 < step[0] < np.inf else None


def state_of(problem: Problem, current: Iterate) -> State:
    mapping, model, split, reached = current
    point, bounded, m = model.point, mapping.limits.bounded, problem.m
    step, curvature = mapping.step, model.curvature
    g = split.g if reached else mapping.limits.term._value(point.x)
    if needs_no_multipliers(mapping.limits, model):
        split = split._replace(subgradient=np.zeros(problem.n), y=np.zeros(split.y.size))

    def multipliers() -> Multipliers:
        if not bounded.size:
            parts = split_normal(problem.term, problem.lb, problem.ub, point.x, split.subgradient)
            return Multipliers(split.y, *parts)
        y_bounds = np.zeros(problem.n)
        y_bounds[bounded] = split.y[m:]
        return Multipliers(split.y[:m], split.subgradient, y_bounds)

    def memory() -> dict[str, Array]:
        return {"splitting_step": np.array([step])}

    return State(point, g, multipliers, 0.0, memory, hessian=lambda: Curvature(curvature))
