"""The option `autodiff`: derivatives of functions that are written in JAX, PyTorch or CasADi.

supply.py    which derivatives a solve gets, in scipy's forms
function.py  what each library must offer
in_jax/, in_torch/, in_casadi/    that, from each library
products.py  matrices for the libraries that give only products with them
patterns.py  where such a matrix has nonzeros
matrices.py  its entries, from few products
verify.py    a test for functions that take values out of the library

No library is imported until a solve asks for it.
"""
