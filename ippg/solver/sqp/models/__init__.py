"""Solvers for the model that the default method builds from one gradient."""
