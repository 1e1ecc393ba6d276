"""Problems with terms g(r(x)), where r is a smooth function of the user's.

    residuals.py  all such functions as one, z(x), with its Jacobian
    tangent.py    z to first order at a point, and the Gauss-Newton matrix
    objective.py  f plus the smooth terms of z, such as a sum of squares
    problem.py    the problem in x, whose objective that is
    lifted.py     the other terms of z, through extra variables u and the rows z(x) - u = 0
    check.py      the option `check_derivatives` for their Jacobians

Any method can solve these problems. The prox-linear one makes use of their form.
"""
