"""An iterate of the splitting, and what the outer loop sees of it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import EPS, Array, length_of
from ippg.hessians.curvature import Curvature
from ippg.problem.normals import split_normal
from ippg.solver.methods.splitting.form import Form, Split, total
from ippg.solver.methods.splitting.model import Model
from ippg.solver.path import Start
from ippg.solver.state import Multipliers, State
from ippg.term import Term


class Iterate(NamedTuple):
    model: Model
    split: Split
    reached: bool = False  # whether the model is expanded at the prox's output


def first_split(form: Form, model: Model, start: Start) -> Split:
    point, m = model.point, form.m
    copies = form.rows(point.x, point.c)
    copies[: form.clipped] = np.clip(copies[: form.clipped], form.lower, form.upper)
    y, subgradient = np.zeros(form.size), np.zeros(point.x.size)
    if (known := start.multipliers) is not None:
        y = np.nan_to_num(np.concatenate((known.y[:m], known.y_bounds[form.bounded], known.y[m:])))
        subgradient = -point.gradient - form.pull(model.jacobian, y)
    of_images = total(image.term.value(copies[image.rows]) for image in form.images)
    return Split(point.x, form.term.value(point.x), subgradient, copies, y, of_images)


def remembered_balance(start: Start) -> float | None:
    balance = np.ravel(start.memory.get("splitting_step", []))
    return float(balance[0]) if balance.size == 1 and 0 < balance[0] < np.inf else None


def needs_no_multipliers(form: Form, model: Model) -> bool:
    """Whether f is constant and g a set, so that every feasible point is a solution."""
    is_flat = not (model.point.gradient.any() or model.hessian.diagonal.any())
    return is_flat and all(term.is_set for term in form.terms)


def state_of(form: Form, balance: float, current: Iterate, first_order: bool) -> State:
    model, split, reached = current
    problem, point, inner, m = form.whole, model.point, form.problem, form.m
    g = total((split.g if reached else form.term.value(point.x), split.of_images))
    if needs_no_multipliers(form, model):
        split = split._replace(subgradient=np.zeros(inner.n), y=np.zeros(form.size))

    def multipliers() -> Multipliers:
        own, y_bounds, links = split.subgradient, np.zeros(problem.n), split.y[form.clipped :]
        if not reached:
            own = _nearest_subgradient(form.term, point.x, own)
        if form.bounded.size:
            y_bounds[form.bounded] = split.y[m : form.clipped]
        else:
            own, y_bounds[: inner.n] = split_normal(inner.term, inner.lb, inner.ub, point.x, own)
        return Multipliers(np.append(split.y[:m], links), np.append(own, links), y_bounds)

    def memory() -> dict[str, Array]:
        return {"splitting_step": np.array([balance])}

    def hessian() -> Curvature:
        if not form.images:
            return model.hessian
        return Curvature(np.pad(model.hessian.absolute_diagonal(), (0, problem.n_auxiliary)))

    whole = form.whole_point(point, split.copies)
    return State(whole, g, multipliers, 0.0, memory, hessian=hessian, first_order=first_order)


def _nearest_subgradient(term: Term, x: Array, wanted: Array) -> Array:
    """By a prox step that moves x far above rounding, but too little to bend g."""
    if not wanted.any():
        return wanted
    step = min(EPS**0.5 * (length_of(x) or 1.0) / length_of(wanted), term.max_step / 2)
    return wanted + (x - term.prox(x + step * wanted, step)) / step
