"""Estimates of the work of splitting and of SQP, by which the quicker of the two is chosen.

They are in microseconds on an ordinary machine, but only their ratios matter. Nothing is timed, so
a solve takes the same way every time.
"""

from __future__ import annotations

from math import inf

from ippg.problem.problem import Problem

#: The fixed cost of a stage in Python, of a pass over one entry, and of one dense operation.
_STAGE, _ENTRY, _OPERATION = 100.0, 0.05, 1e-4
#: What a call of the user's functions is taken to cost. It favours the method with fewer gradients.
_CALL = 2 * _STAGE
#: The fixed cost of a Newton iteration on SQP's subproblem.
_NEWTON, _SPECTRAL_NEWTON = 2 * _STAGE, 8 * _STAGE
#: A costly prox takes this much times n^1.5, and a product with its Jacobian this share of that.
_FACTORISATION, _PRODUCT_SHARE = 0.003, 0.15
#: Typical counts: iterations of splitting, steps of SQP with and without Hessians, and Newton
#: iterations on its subproblem per step. Without active limits, the first and the last are halved.
_ITERATIONS, _NEWTON_STEPS, _SQP_STEPS, _INNER_STEPS = 200, 8, 20, 4
#: The gradients that splitting may take before its first chance to hand over.
_FIRST_GRADIENTS = 30
#: SQP's learnt Hessian costs no more than a dense one of this order, and a solve by conjugate
#: gradients takes this many products.
_DENSE_ORDER, _PRODUCTS = 300, 50
#: The passes over the entries that one of its Newton systems takes.
_PASSES = 10
#: SQP is this much slower where bounds cut a set that is not convex, and splitting is this much
#: slower under curved constraints.
_CUT_SET, _CURVED = 10.0, 5.0


class Costs:
    def __init__(self, problem: Problem, has_rows: bool) -> None:
        self.problem, self._has_rows, term, n = problem, has_rows, problem.term, problem.n
        self._is_costly = term is not None and (term.spectral or term.unstructured)
        self._prox = _STAGE / 10 + (_FACTORISATION * n**1.5 if self._is_costly else _ENTRY * n)
        self._gradient = (n / 2 if problem.differenced else 1) * (_CALL + _ENTRY * n)
        self._algebra = _STAGE + self._prox + _ENTRY * (n + problem.m)
        self._first_gradients = problem.njev

    def spent(self, iterations: int) -> float:
        """By a run that began when these estimates were made."""
        gradients = self.problem.njev - self._first_gradients
        return iterations * self._algebra + gradients * self._gradient

    def of_splitting(self) -> float:
        """Where gradients are dear, a run that needs many hands over before it has spent more."""
        iterations = _ITERATIONS if self._has_rows else _ITERATIONS / 2
        iterations *= 1 if self.problem.linear.all() else _CURVED
        gradients = _FIRST_GRADIENTS if self.problem.differenced else iterations
        return iterations * self._algebra + gradients * self._gradient

    def of_sqp(self, constraints: float, bounds: float) -> float:
        """With so many active constraints, and active bounds that g's prox does not hold."""
        problem, term, n = self.problem, self.problem.term, self.problem.n
        if problem.matrix_free or term is None:
            return inf
        rows = constraints + bounds
        if term.unstructured:  # each product with its Jacobian is a call of the prox
            system = (rows + min(n, _PRODUCTS)) * self._prox
        else:
            order = n if problem.exact_objective else min(n, _DENSE_ORDER)
            product = _PRODUCT_SHARE * self._prox + _OPERATION * rows * n
            system = rows * product + _OPERATION * order**3 + _PASSES * _ENTRY * n
        overhead = _SPECTRAL_NEWTON if term.spectral else _NEWTON
        overhead += rows * _STAGE if term.differenced else 0.0  # to probe the prox
        inner = (_INNER_STEPS if rows else _INNER_STEPS / 2) * (overhead + self._prox + system)
        steps = _NEWTON_STEPS if problem.exact_objective else _SQP_STEPS
        is_cut = bounds and not (term.convex or term.foreign)
        # Hessians spare gradients, but only part of the search for the active limits.
        searches = (steps + _SQP_STEPS) / 2 if rows else steps
        return (steps * self._gradient + searches * inner) * (_CUT_SET if is_cut else 1)

    def of_dense_factors(self) -> float:
        return _OPERATION * self.problem.n**3
