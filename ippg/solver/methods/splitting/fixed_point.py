"""The accelerated fixed-point iteration, which follows changes of the model and the steps."""

from __future__ import annotations

import numpy as np

from ippg.arrays import length_of
from ippg.solver.methods.splitting.anderson import Anderson
from ippg.solver.methods.splitting.form import Form, Split
from ippg.solver.methods.splitting.iterate import Iterate
from ippg.solver.methods.splitting.model import Model
from ippg.solver.methods.splitting.schemes import DouglasRachford, PrimalDual, Scheme
from ippg.solver.methods.splitting.steps import Stepper

#: Each pair costs three passes over z per iteration. That is little beside a factorising prox or
#: a solve, but much beside a product with a sparse operator, where more pairs also gain less.
_PAIRS, _PAIRS_BY_PRODUCTS = 20, 5


class FixedPoint:
    """Holds z. Call `backward` and `forward` in turn."""

    def __init__(self, form: Form, stepper: Stepper, first: Iterate, balance: float) -> None:
        self._form, self._stepper = form, stepper
        self._kind = PrimalDual if stepper.by_products else DouglasRachford
        self.steps = stepper.fitted(first.model, balance)
        self._scheme: Scheme = self._kind(form, self.steps, first.model)
        z = self._scheme.argument(first.split)
        self._z = z + self._scheme.forward(z, first.split, first.model)[1]
        self._anderson = self._accelerator()
        self._point, self._was_renewed = first.model.point, True

    @property
    def length(self) -> float:
        """That of the last residual; its square is in the units of the objective."""
        return self._anderson.length

    def backward(self) -> Split:
        return self._scheme.backward(self._z)

    def staleness(self, model: Model, split: Split) -> float:
        """The likely error of the model's gradient at `split`, as a share of the residual."""
        error = model.error * length_of(split.x - model.point.x)
        return error * self._longest / np.float64(self.length)

    def forward(self, current: Iterate, balance: float) -> Iterate:
        """Finish the iteration. The result has the newest multipliers."""
        model, split, reached = current
        old, self.steps = self.steps, self._stepper.fitted(model, balance, self.steps)
        if not self._scheme.serves(self.steps, model):
            self._scheme = self._kind(self._form, self.steps, model)
            self._z = self._scheme.argument(split)
        is_renewed = model.point is not self._point
        if self.steps is not old:
            self._anderson = self._accelerator()
        elif is_renewed and not self._was_renewed and model.error:
            self._anderson.shifted()
        self._point, self._was_renewed = model.point, is_renewed
        split, residual = self._scheme.forward(self._z, split, model)
        self._z = self._anderson.next(self._z, residual)
        return Iterate(model, split, reached)

    def _accelerator(self) -> Anderson:
        form, root = self._form, np.sqrt(self.steps.primal)
        self._longest = float(np.max(root))
        weights = np.concatenate((np.ones(form.problem.n) / root, np.sqrt(self.steps.dual)))
        pairs = _PAIRS_BY_PRODUCTS if self._stepper.by_products else _PAIRS
        return Anderson(pairs, weights, form.convex)
