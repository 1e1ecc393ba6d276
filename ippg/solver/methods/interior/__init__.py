"""The primal-dual barrier method: the path for many sparse constraints, or a sparse Hessian.

docs/paths/barrier.md describes the method. Read in order:

    structure.py    which problems it takes
    iteration.py    the main loop
    form.py         slacks, limits and kinks as pairs of a gap and a dual
    context.py      the scales and the strict constraints, which all stages share
    start.py        the first iterate, cold or warm
    hessian.py      the Lagrangian's Hessian; elements.py and borrowed.py difference it
    newton.py       the Newton system and its inertia correction
    parameter.py    predictor, correctors and the barrier parameter
    controls.py     when to cross over, to restore, or to give up
    search.py       the filter line search
    restoration.py  what to do when the iterate jams
    crossover.py    exact zeros and active limits, on the faces of faces.py
"""

from ippg.solver.methods.interior.iteration import run
from ippg.solver.methods.interior.structure import suits

__all__ = ["run", "suits"]
