"""Derivatives from PyTorch, in double precision and without a change to its default dtype.

function.py   a function with the products that its graph gives
precision.py  the mode in which the user's code runs
"""

from ippg.autodiff.function import Library
from ippg.autodiff.in_torch.function import TorchFunction, call
from ippg.autodiff.in_torch.precision import ADVICE

LIBRARY = Library(TorchFunction, call, ADVICE)
