"""The primal-dual interior method: for many constraints, kinks or cones, or a sparse Hessian.

docs/paths/interior.md describes it. Read in order:

    iteration.py     the stages of a solve
    rows.py          the variables and rows, with those that g adds
    form.py          limits and kinks as pairs of a gap and a dual; cones.py has the cones
    context.py       the scales, the Hessian and the strict constraints, which all stages share
    newton.py        the Newton system and its inertia correction
    standing.py      what that system shows at an iterate
    parameter.py     predictor, correctors and the barrier parameter
    program.py       the loop for convex quadratic programs, from far_start.py
    central_path.py  the general loop, from start.py, with the line search of search.py
    restoration.py   what to do when the iterate jams
    finish.py        when to try crossover.py, which makes zeros exact on the faces of faces.py
    costs.py         when it is quicker than SQP
"""

from __future__ import annotations

from ippg.problem.problem import Problem
from ippg.solver.methods.interior.costs import (
    LEAST_COST,
    affords_dense_hessian,
    cost_of_interior,
    cost_of_sqp,
    has_awkward_hessian,
)
from ippg.solver.methods.interior.iteration import DenseCurvature, run
from ippg.solver.path import Start
from ippg.solver.settings import Settings

__all__ = ["DenseCurvature", "affords_dense_hessian", "applies", "run", "suits"]

#: SQP copes with degenerate vertices among fewer variables and rows than this.
_FEW = 12


def suits(problem: Problem, settings: Settings, start: Start) -> str | None:
    """The algorithm and why it suits the problem, or None if it does not."""
    term = problem.term
    if problem.matrix_free or not (term is None or term.convex):
        return None
    if not (problem.m or problem.exact_objective or (term and not term.separable)):
        return None
    sqp = cost_of_sqp(problem)
    if sqp > LEAST_COST and sqp > cost_of_interior(problem, start):
        reason = "so many constraints, kinks or cones would make the steps of SQP costly"
    elif 2 * problem.n_auxiliary > problem.n >= _FEW:
        reason = "g acts on more rows than there are variables, which makes vertices degenerate"
    elif (term is None or term.separable) and has_awkward_hessian(problem, start):
        reason = "the Hessian is large and sparse, or indefinite among many bounds"
    else:
        return None
    return f"a primal-dual barrier method, since {reason}" if applies(problem) else None


def applies(problem: Problem) -> bool:
    """Whether every map has entries, and g is made of kinks, norms and cones."""
    term = problem.term
    return not problem.matrix_free and (term is None or term.structure(problem.n) is not None)
