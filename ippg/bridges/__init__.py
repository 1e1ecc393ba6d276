"""Models that were written for Ipopt, in CasADi or for cyipopt.

Each bridge restates its model for `minimize_ip`, and imports its library only when it is used.
"""

from ippg.bridges import cyipopt
from ippg.bridges.casadi import from_casadi

__all__ = ["cyipopt", "from_casadi"]
