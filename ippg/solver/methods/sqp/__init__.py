"""Proximal SQP: the path for few or dense constraints, and for any prox.

It is a feasible sequential quadratic programming method that keeps g exact in its subproblem.
Read in order:

    iteration.py    the main loop
    constraints.py  strict and elastic constraints, and their linearisation
    hessians.py     the choice of a model for the Lagrangian's Hessian
    nonsmooth.py    g and the bounds, as the subproblem sees them
    model.py        all of these at one iterate
    subproblem.py   a trial step: convexification, elastic mode, Levenberg-Marquardt damping
    correction.py   second-order corrections
    merit.py        the merit function and its predicted reduction
    search.py       the trust-region loop that calls `fun`
    multipliers.py  multipliers at the iterate
    restoration.py  what to do when no step lowers the violation
    solvers/        solvers of the subproblem
"""

from ippg.solver.methods.sqp.iteration import run

__all__ = ["run"]
