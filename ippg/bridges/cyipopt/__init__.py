"""The interface of cyipopt, on ippg.

problem.py    the class that callers use
callbacks.py  their functions, called in Ipopt's order
options.py    Ipopt's options as ours
reports.py    our results as Ipopt's
"""

import sys

from ippg.bridges.cyipopt.callbacks import CyIpoptEvaluationError
from ippg.bridges.cyipopt.problem import Problem
from ippg.bridges.model import INFINITY as INF

__all__ = ["INF", "CyIpoptEvaluationError", "Problem", "install"]


def install() -> None:
    """Make ``import cyipopt`` give this module, in this process.

    Call it before importing the library that uses cyipopt. Neither Ipopt nor cyipopt has to be
    installed.
    """
    sys.modules["cyipopt"] = sys.modules["cyipopt.exceptions"] = sys.modules[__name__]
