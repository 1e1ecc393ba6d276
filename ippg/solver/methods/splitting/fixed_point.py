"""The accelerated fixed-point iteration, which follows changes of the model and the steps."""

from __future__ import annotations

import numpy as np

from ippg.arrays import length_of
from ippg.solver.methods.splitting.anderson import Anderson
from ippg.solver.methods.splitting.form import Form
from ippg.solver.methods.splitting.iterate import Iterate
from ippg.solver.methods.splitting.model import Model
from ippg.solver.methods.splitting.renewal import Renewer
from ippg.solver.methods.splitting.schemes import DouglasRachford, PrimalDual, Scheme
from ippg.solver.methods.splitting.steps import Stepper, natural_step

#: Each pair of the acceleration costs three passes over z per iteration. Up to this many entries in
#: all, that is little beside the rest. A longer z gets few pairs, and fewer where no solve is made.
_PAIR_ENTRIES, _MOST_PAIRS, _LEAST_PAIRS, _LEAST_BY_PRODUCTS = 150_000, 50, 20, 5
#: The model is renewed once its error may be this share of the residual.
_STALE = 0.1


class FixedPoint:
    """Serves one run. It holds z, and takes up a new `balance` at the next iteration."""

    def __init__(
        self, form: Form, stepper: Stepper, renewer: Renewer, first: Iterate, balance: float | None
    ) -> None:
        self._form, self._stepper, self._renewer = form, stepper, renewer
        self.balance, self._is_guess = balance or self._natural_balance(first.model), not balance
        self._kind = PrimalDual if stepper.by_products else DouglasRachford
        self.steps = stepper.fitted(first.model, self.balance)
        self._scheme: Scheme = self._kind(form, self.steps, first.model)
        z = self._scheme.argument(first.split)
        self._z = z + self._scheme.forward(z, first.split, first.model)[1]
        self._anderson = self._accelerator()
        self._was_renewed = True

    @property
    def length(self) -> float:
        """That of the last residual; its square is in the units of the objective."""
        return self._anderson.length

    def advanced(self, old: Iterate, must_renew: bool) -> Iterate:
        """One iteration. The model is renewed at its x if that matters, or if it must be."""
        self._form.problem.budget.check()
        current = Iterate(old.model, self._scheme.backward(self._z))
        error = old.model.error * length_of(current.split.x - old.model.point.x)
        if must_renew or not error * self._root_of_step <= _STALE * self.length:
            current = self._renewer.renewed(old, current.split, self.steps.primal)
        if self._is_guess:  # the first move has shown the curvature
            self.balance, self._is_guess = self._natural_balance(current.model), False
        self._follow(current, is_renewed=current.model.point is not old.model.point)
        split, residual = self._scheme.forward(self._z, current.split, current.model)
        self._z = self._anderson.next(self._z, residual)
        return current._replace(split=split)

    def _follow(self, current: Iterate, is_renewed: bool) -> None:
        """Fit the steps, the map and the acceleration to the model."""
        model, old = current.model, self.steps
        self.steps = self._stepper.fitted(model, self.balance, old)
        if not self._scheme.serves(self.steps, model):
            self._scheme = self._kind(self._form, self.steps, model)
            self._z = self._scheme.argument(current.split)
        if self.steps is not old:
            self._anderson = self._accelerator()
        elif is_renewed and not self._was_renewed and model.error:
            self._anderson.shifted()
        self._was_renewed = is_renewed

    def _natural_balance(self, model: Model) -> float:
        start, scales = self._renewer.centre, self._renewer.scales
        return natural_step(self._form, start, self._stepper.units, scales, model.hessian.diagonal)

    def _accelerator(self) -> Anderson:
        form, root = self._form, np.sqrt(self.steps.primal)
        self._root_of_step = float(np.max(root))
        weights = np.concatenate((np.ones(form.problem.n) / root, np.sqrt(self.steps.dual)))
        least = _LEAST_BY_PRODUCTS if self._stepper.by_products else _LEAST_PAIRS
        pairs = min(max(_PAIR_ENTRIES // weights.size, least), _MOST_PAIRS)
        return Anderson(pairs, weights, form.convex)
