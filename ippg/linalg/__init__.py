"""Models of curvature, and the linear systems of a Newton step."""
