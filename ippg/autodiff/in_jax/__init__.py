"""Derivatives from JAX. Double precision is switched on for each call, in this thread alone.

function.py   one solve's view of a function
tracing.py    the user's code as a program, from the cache if it is there
program.py    a trace, and the derivatives that are compiled from it
arguments.py  which of `args` a compiled program can take anew at each solve
jaxprs.py     what a trace shows of the code
"""

from ippg.autodiff.function import Library
from ippg.autodiff.in_jax.function import ADVICE, JaxFunction, call

LIBRARY = Library(JaxFunction, call, ADVICE)
