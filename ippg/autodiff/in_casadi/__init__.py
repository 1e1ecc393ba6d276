"""Derivatives from CasADi, for the option `autodiff` and for `ippg.bridges.from_casadi`.

tracing.py   the user's function as an expression
graph.py     an expression's derivatives, as functions that are built once
buffered.py  such a function on numpy's arrays
function.py  one solve's view of a function
"""

from ippg.autodiff.function import Library
from ippg.autodiff.in_casadi.function import CasadiFunction, call
from ippg.autodiff.in_casadi.tracing import ADVICE

LIBRARY = Library(CasadiFunction, call, ADVICE, is_symbolic=True)
