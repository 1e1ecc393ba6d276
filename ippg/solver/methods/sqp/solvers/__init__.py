"""Solvers of the SQP subproblem, which `program.py` states."""
