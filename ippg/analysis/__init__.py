"""What follows from a solution: `hess_inv`, `covariance` and derivatives by parameters.

All three solve the KKT system on the active face. `hess_inv` takes the method's own model of the
Hessian. The other two measure the Hessian afresh, in this order:

solution.py    the point, its scales and the Lagrangian's gradient near it
active.py      which constraints, bounds and kinks are active
hessian.py     the Lagrangian's Hessian, with an estimate of its error
system.py      the factored KKT system, and whether it is singular
covariance.py  its inverse
parameters.py  how the KKT conditions move with a parameter
implicit.py    how the solution follows them
doubts.py      when those derivatives are not to be trusted
"""
