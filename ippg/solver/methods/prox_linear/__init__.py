"""The prox-linear method: the path for terms g(r(x)).

Its model replaces r by r + J d and keeps g, the bounds and the constraints as they are. For a sum
of squares that is Gauss-Newton, with Levenberg and Marquardt's damping. Read in order:

    iteration.py  the main loop
    model.py      the model at an iterate, a step, and what a solver of the subproblem offers
    models.py     how each model is built, with the metric of its trust region
    secant.py     the curvature that the model leaves out, learnt for large residuals
    direct.py     the subproblem with smooth terms and bounds alone, and its damping
    piecewise.py  its least where a bound or a bend of a term is met
    damped.py     their linear systems
    nested.py     any other subproblem, by the method that suits it
    sharpening.py when forward differences turn central
    search.py     the trust-region loop that calls the user's functions
"""

from __future__ import annotations

from ippg.problem.fit.lifted import LiftedFit
from ippg.problem.fit.problem import FitProblem
from ippg.problem.problem import Problem
from ippg.solver.methods.prox_linear.iteration import run
from ippg.solver.path import Start
from ippg.solver.settings import Settings

__all__ = ["run", "suits"]


def suits(problem: Problem, settings: Settings, start: Start) -> str | None:
    """The algorithm and why it suits the problem, or None if it does not."""
    if not isinstance(problem, FitProblem | LiftedFit):
        return None
    return "the prox-linear method, since a term acts on a function of x"
