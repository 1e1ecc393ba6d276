"""Nonsmooth terms g for `minimize_ip`.

Each has ``op(x)`` for its value, which is 0 or inf for a set, and ``op.prox(v, step)`` for a
minimiser over x of g(x) + |x - v|^2 / (2 step). Both take flat arrays; matrices are row-major.
Terms add with ``+``, and ``c * op`` is a multiple.
"""

from ippg.prox._blocks import Blocks
from ippg.prox._box import Box
from ippg.prox._cardinality import Cardinality
from ippg.prox._composed import Composed
from ippg.prox._counting import SemiContinuous
from ippg.prox._euclidean import Ball, L2Norm, SecondOrderCone, Sphere
from ippg.prox._groups import GroupL2
from ippg.prox._losses import Hinge, Huber, Quantile, SumSquares
from ippg.prox._matrices import Nuclear, PSDCone, Rank, Stiefel
from ippg.prox._nonconvex import L0, MCP, SCAD, LHalf
from ippg.prox._ordered import SortedL1, SumLargest
from ippg.prox._polyhedral import L1Ball, LInfNorm, Simplex
from ippg.prox._rows import Rows
from ippg.prox._separable import L1, ElasticNet
from ippg.prox._shifted import Shifted
from ippg.prox._sum import Sum
from ippg.prox._variation import TotalVariation

__all__ = [
    "L0",
    "L1",
    "MCP",
    "SCAD",
    "Ball",
    "Blocks",
    "Box",
    "Cardinality",
    "Composed",
    "ElasticNet",
    "GroupL2",
    "Hinge",
    "Huber",
    "L1Ball",
    "L2Norm",
    "LHalf",
    "LInfNorm",
    "Nuclear",
    "PSDCone",
    "Quantile",
    "Rank",
    "Rows",
    "SecondOrderCone",
    "SemiContinuous",
    "Shifted",
    "Simplex",
    "SortedL1",
    "Sphere",
    "Stiefel",
    "Sum",
    "SumLargest",
    "SumSquares",
    "TotalVariation",
]
