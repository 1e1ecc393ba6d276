"""The default method: interior proximal Newton."""

from ippg.solver.newton.iteration import run

MAXITER = 3000

__all__ = ["MAXITER", "run"]
