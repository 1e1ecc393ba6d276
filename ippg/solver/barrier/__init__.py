"""The primal-dual barrier method: the path for many sparse constraints, or a sparse Hessian.

Read `iteration.py` first. docs/paths/barrier.md describes the method.
"""

from ippg.solver.barrier.iteration import run
from ippg.solver.barrier.structure import suits

__all__ = ["run", "suits"]
