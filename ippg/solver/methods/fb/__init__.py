"""The method "ip-fb": Algorithms 1 and 2 of De Marchi and Themelis.

The paper is "An interior proximal gradient method for nonconvex optimization". Read in order:

    interior_point.py    Algorithm 1: the loop over mu and epsilon
    forward_backward.py  Algorithm 2: proximal gradient steps that stay strictly feasible
    subproblem.py        the barrier problem, to minimise q_mu = f_mu + g
    barriers.py          the function b

The other files add what the paper leaves out: two-sided rows (sides), equalities and
infeasible starts (penalty), bounds (backward), starts outside the domain of g (entry), warm
starts (start), and failures (diagnosis).
"""

from ippg.solver.methods.fb.interior_point import run

#: A first-order method needs many cheap steps: the paper's largest problems take 100,000s.
MAXITER = 1_000_000

__all__ = ["MAXITER", "run"]
