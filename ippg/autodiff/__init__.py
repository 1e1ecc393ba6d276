"""The option `autodiff`: derivatives of functions that are written in JAX or PyTorch.

function.py  what each library must offer: values, and products with the Jacobian and Hessian
in_jax.py    that, from JAX
in_torch.py  that, from PyTorch
patterns.py  where a Jacobian or Hessian has nonzeros
matrices.py  such a matrix from few products
supply.py    which derivatives a solve gets, in scipy's forms
verify.py    a test for functions that take values out of the library

Neither library is imported until a solve asks for it.
"""
