"""The reasons why derivatives of a solution may not be what they seem, as warnings."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ippg.analysis.active import normal_lengths
from ippg.analysis.implicit import Derivative
from ippg.analysis.solution import listing
from ippg.analysis.system import System, dependent_limits, factor_normals
from ippg.arrays import Array, largest

#: A result does not solve a problem if it misses the KKT conditions by this share of their scales.
_UNSOLVED = 1e-2
#: The prox has met a kink if it strays from a straight line by this share of the move, and by
#: this multiple of its noise.
_KINK, _PROX_NOISE = 1e-2, 100.0


def doubts(system: System, derivatives: list[Derivative], names: list[str]) -> Iterator[str]:
    """`names` are those of the parameters."""
    solution = system.solution
    if not _is_solved(system):
        yield (
            "`result` is not a solution of `problem(p)`, so these are not the derivatives of one. "
            "Pass the `p` that was solved for, or solve to a tighter `tol`."
        )
    if system.hessian.unknown.any():
        yield (
            "The derivatives are unreliable: the Hessian is not finite, or no probe stays "
            f"feasible, along {solution.variable_names(system.hessian.unknown)}. Give a finite "
            "`hess`."
        )
    if system.undetermined.any():
        yield (
            "The KKT system is singular, within the accuracy of the Hessian: the problem does not "
            f"determine {solution.variable_names(system.undetermined)}, so their derivatives mean "
            "nothing. Fix one by its bounds, or add a constraint or a penalty."
        )
    elif failed := [name for name, one in zip(names, derivatives, strict=True) if not one.accurate]:
        yield (
            f"The derivatives by {listing(failed)} are unreliable: the KKT system is too "
            "ill-conditioned to solve, or the problem is not finite next to p."
        )
    if dependent := _dependent(system, derivatives):
        yield (
            f"The KKT system is singular: the active limits of {listing(dependent)} are dependent. "
            "Their multipliers have no unique derivatives, and x has none by a parameter that "
            "moves these limits apart. Drop the redundant ones."
        )
    changing = [
        f"{entry} with {name}"
        for name, one in zip(names, derivatives, strict=True)
        for entry in _about_to_change(system, one)
    ]
    if changing and not system.undetermined.any():
        yield (
            f"The active face is about to change, at {listing(changing)}. A constraint, a bound or "
            "a kink is on the verge of being active, so the derivatives hold on one side of p "
            "at most."
        )


def _is_solved(system: System) -> bool:
    solution, active_set = system.solution, system.active_set
    point, limits, face = solution.point, active_set.limits, active_set.face
    root, values = np.sqrt(face.diagonal), np.append(point.c, point.x)
    back = limits.term.prox(point.x + face.g.gamma * active_set.subgradient, face.g.gamma)
    limit = np.where(active_set.multipliers > 0, limits.upper, limits.lower)
    dropped = solution.multipliers.y - active_set.multipliers[: point.c.size]
    misses = (
        (solution.residual() - point.jacobian.T @ dropped) / root,
        (back - point.x) * root,
        (values - limit)[active_set.active] / normal_lengths(face),
    )
    scale = largest(root * np.maximum(np.abs(point.x), solution.scales.variables))
    return largest(np.abs(np.concatenate(misses))) <= _UNSOLVED * scale


def _dependent(system: System, derivatives: list[Derivative]) -> list[str]:
    problem, active_set = system.solution.problem, system.active_set
    indices = active_set.active.nonzero()[0]
    # Only the user's own constraints show their multipliers. The others matter if they conflict.
    shown = indices < problem.m - problem.n_auxiliary
    dependent = np.any([one.unmet for one in derivatives], axis=0)
    if shown.any():
        dependent |= shown & dependent_limits(active_set.face, factor_normals(active_set.face))
    return [_limit_name(system, index) for index in indices[dependent]]


def _about_to_change(system: System, derivative: Derivative) -> list[str]:
    """What enters or leaves the face within the step that the differences took."""
    active_set, point, change = system.active_set, system.solution.point, derivative.change
    limits, rest = active_set.limits, derivative.x - change.x
    step = max(abs(side.offset) for side in change.sides)
    values = np.append(point.c, point.x)
    moves = change.values + np.append(point.jacobian @ rest, rest)
    enters = (limits.upper - values < step * np.abs(moves - change.upper)) | (
        values - limits.lower < step * np.abs(moves - change.lower)
    )
    leaves = np.abs(active_set.multipliers) < step * np.abs(derivative.multipliers)
    changing = np.where(active_set.active, leaves, enters) & (limits.lower < limits.upper)
    changing[point.c.size :] |= _kinks(system, derivative)
    return [_limit_name(system, index) for index in changing.nonzero()[0].tolist()]


def _kinks(system: System, derivative: Derivative) -> Array:
    """The entries where the prox leaves the straight line that the derivatives predict."""
    active_set, x = system.active_set, system.solution.point.x
    gamma, root = active_set.face.g.gamma, np.sqrt(active_set.face.diagonal)
    argument = x + gamma * active_set.subgradient
    slope = derivative.x + gamma * derivative.subgradient
    here, term = active_set.limits.term.prox(argument, gamma), active_set.limits.term
    noise = _PROX_NOISE * term.noise * largest(np.abs(argument) * root)
    move = largest((np.abs(derivative.x) + np.abs(derivative.change.prox) + np.abs(slope)) * root)
    kinks = np.zeros(x.size, bool)
    for side in derivative.change.sides:
        there = side.limits.term.prox(argument + side.offset * slope, gamma)
        miss = np.abs(there - here - side.offset * derivative.x) * root
        if largest(miss) > _KINK * abs(side.offset) * move + noise:
            kinks |= miss > 0.3 * largest(miss)
    return kinks & derivative.accurate


def _limit_name(system: System, index: int) -> str:
    problem = system.solution.problem
    if index < problem.m:
        return problem.constraint_name(index)
    return system.solution.variable_name(index - problem.m)
