"""The active constraints, bounds and kinks of a solution."""

from __future__ import annotations

from copy import copy
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ippg.analysis.solution import Solution
from ippg.arrays import Array, Matrix
from ippg.problem.matrices import stack
from ippg.problem.problem import Problem
from ippg.solver.optimality.face import Face, active_face
from ippg.solver.state import Multipliers
from ippg.term import Term


class Limits(NamedTuple):
    """A problem as one term, and limits on the constraints and then on the variables.

    A separable g takes in the bounds, and then the variables have no limits of their own.
    """

    term: Term
    lower: Array
    upper: Array
    bounds_in_term: bool


class ActiveSet(NamedTuple):
    face: Face
    limits: Limits
    active: Array  # which of the limits; `face.normals` has a row for each, in their order
    multipliers: Array  # one per limit, and 0 for an inactive one
    subgradient: Array  # of `limits.term`
    still: Array  # the entries that the term holds still


def limits_of(problem: Problem) -> Limits:
    term, lb, ub = problem.term, problem.lb, problem.ub
    joint = Term.of_box(lb, ub) if term is None else term.within(lb, ub) if term.separable else None
    if joint is not None:
        term, lb, ub = joint, np.full(problem.n, -np.inf), np.full(problem.n, np.inf)
    assert term is not None
    lower, upper = np.append(problem.c_lb, lb), np.append(problem.c_ub, ub)
    return Limits(term, lower, upper, joint is not None)


def find_active_set(solution: Solution, diagonal: Array) -> ActiveSet:
    """`diagonal` is that of the Hessian, roughly, and positive."""
    problem, point = solution.problem, solution.point
    y, subgradient, y_bounds = solution.multipliers
    limits, zeros = limits_of(problem), np.zeros(problem.n)
    if limits.bounds_in_term:
        subgradient, y_bounds = subgradient + y_bounds, zeros

    # A barrier leaves every multiplier off zero. One counts if it could close its slack.
    multipliers, values = np.append(y, y_bounds), np.append(point.c, point.x)
    slack = np.where(multipliers > 0, limits.upper - values, values - limits.lower)
    reach = np.abs(multipliers) * np.append(_compliance(point.jacobian, diagonal), 1 / diagonal)
    active = ((multipliers != 0) & (reach >= slack)) | (limits.lower == limits.upper)
    multipliers = multipliers * active

    # Active bounds become normals of their own, so that their multipliers get derivatives too.
    unbounded = copy(problem)
    unbounded.term, unbounded.lb, unbounded.ub = limits.term, zeros - np.inf, zeros + np.inf
    own = Multipliers(multipliers[: problem.m], subgradient, zeros)
    face = active_face(unbounded, point, own, diagonal)
    still = held_still(face)
    active[problem.m :] &= ~still
    if (held := active[problem.m :].nonzero()[0]).size:
        axes = sparse.csr_array(sparse.identity(problem.n, format="csr"))[held]
        face = face._replace(normals=stack([face.normals, axes], problem.n))
    return ActiveSet(face, limits, active, multipliers, subgradient, still)


def held_still(face: Face) -> Array:
    """The entries whose row in the Jacobian of the prox is zero, as a random product shows."""
    probe = np.random.default_rng(0).uniform(1, 2, face.diagonal.size)
    return face.g.jacobian.apply(probe) == 0


def normal_lengths(face: Face) -> Array:
    """In the metric of the Hessian's diagonal; 1 for a normal that is zero."""
    lengths = np.sqrt(_compliance(face.normals, face.diagonal))
    return np.where(lengths > 0, lengths, 1.0)


def _compliance(normals: Matrix, diagonal: Array) -> Array:
    """How far each constraint gives per unit of its multiplier, under a diagonal Hessian."""
    return (normals * normals) @ (1 / diagonal)
