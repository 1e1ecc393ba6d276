"""Models of the Hessian, which all methods share."""
