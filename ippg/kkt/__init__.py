"""The linear systems of Newton steps under constraints.

`systems.py` factors one system in the way that fits its structure, with or without a prox.
`sequence.py` factors the systems of an interior method, which share one pattern.
"""

from collections.abc import Callable
from typing import TypeAlias

from ippg.arrays import Array

#: A factored system: from the right-hand sides (a, b) to the step and the multipliers (d, y).
Solve: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
