"""Two fixed-point maps z <- z + residual, whose fixed points give the solutions.

`backward` takes the prox of g. `forward` takes the rest of an iteration, on the model of f and the
constraints. With K for the rows' Jacobian, and tau and sigma for the primal and the dual steps,
Douglas-Rachford solves with Hessian + 1 / tau + K.T sigma K, and the other needs only products.
"""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from ippg.arrays import Array
from ippg.kkt.systems import factor_smooth
from ippg.problem.matrices import stack
from ippg.solver.methods.splitting.form import Form, Split
from ippg.solver.methods.splitting.model import Model
from ippg.solver.methods.splitting.steps import Steps

#: With steps no longer than the inverse curvature, the primal-dual map may be overrelaxed so far.
_RELAXATION = 1.5


class DouglasRachford:
    """ADMM in its fixed-point form. z holds the arguments of the proxes on x and on the rows."""

    def __init__(self, form: Form, steps: Steps, model: Model) -> None:
        self.form, self.steps, self._jacobian = form, steps, model.jacobian
        n, m, hessian = form.problem.n, form.m, model.hessian
        #: The bounded entries' rows are axes, so they join the diagonal instead of the matrix.
        self._in_matrix = np.r_[:m, form.clipped : form.size]
        self._rows = stack([model.jacobian, *(image.matrix for image in form.images)], n)
        self._of_bounds = steps.dual[m : form.clipped]
        added = np.ones(n) / steps.primal
        added[form.bounded] += self._of_bounds
        self._diagonal = hessian.plus(added).absolute_diagonal()
        self._solve = None
        if self._in_matrix.size or hessian.matrix is not None:
            delta = 1 / steps.dual[self._in_matrix]
            self._solve = factor_smooth(hessian.plus(added), self._rows, delta, self._diagonal)

    def serves(self, steps: Steps, model: Model) -> bool:
        return steps is self.steps and model.jacobian is self._jacobian

    def argument(self, split: Split) -> Array:
        """The z at which `backward` gives `split`."""
        primal = split.x + self.steps.primal * split.subgradient
        return np.concatenate((primal, split.copies + split.y / self.steps.dual))

    def backward(self, z: Array) -> Split:
        form, steps = self.form, self.steps
        v, wanted = z[: form.problem.n], z[form.problem.n :]
        x, g = form.term.evaluate(v, steps.primal)
        copies, of_images = form.copies(wanted, steps.of_images)
        y = (wanted - copies) * steps.dual
        return Split(x, g, (v - x) / steps.primal, copies, y, of_images)

    def forward(self, z: Array, split: Split, model: Model) -> tuple[Split, Array]:
        """The model's prox at the reflection of z, less `split`."""
        form, bounds = self.form, slice(self.form.m, self.form.clipped)
        misses = form.rows(split.x, model.constraints_at(split.x)) - split.copies
        force = -(model.gradient_at(split.x) + split.subgradient)
        force[form.bounded] -= split.y[bounds] + self._of_bounds * misses[bounds]
        if self._solve is None:
            move = force / self._diagonal
        else:
            at, dual = self._in_matrix, self.steps.dual[self._in_matrix]
            move, y = self._solve(force, -(misses[at] + split.y[at] / dual))
            misses[at] = (y - split.y[at]) / dual
        misses[bounds] += move[form.bounded]
        return split, np.concatenate((move, misses))


class PrimalDual:
    """The three-operator primal-dual method PD3O.

    z holds the end of a gradient step on f and the constraints, and the multipliers over their
    steps. An iteration takes one product with each map, and one with its transpose.
    """

    def __init__(self, form: Form, steps: Steps, model: Model) -> None:
        self.form, self.steps = form, steps

    def serves(self, steps: Steps, model: Model) -> bool:
        return steps is self.steps

    def argument(self, split: Split) -> Array:
        """The z at which `backward` gives `split`."""
        primal = split.x + self.steps.primal * (split.subgradient + self.form.fixed_pull(split.y))
        return np.concatenate((primal, split.y / self.steps.dual))

    def backward(self, z: Array) -> Split:
        """The copies are left to `forward`."""
        form, steps = self.form, self.steps
        y = z[form.problem.n :] * steps.dual
        v = z[: form.problem.n] - steps.primal * form.fixed_pull(y)
        x, g = form.term.evaluate(v, steps.primal)
        return Split(x, g, (v - x) / steps.primal, y, y, None)

    def forward(self, z: Array, split: Split, model: Model) -> tuple[Split, Array]:
        form, steps, n = self.form, self.steps, split.x.size
        gradient, m = model.gradient_at(split.x), form.m
        if m:
            gradient = gradient + model.jacobian.T @ split.y[:m]
        move = split.x - steps.primal * gradient - z[:n]
        ahead = split.x + move
        rows = form.rows(ahead, model.constraints_at(ahead))
        wanted = rows + z[n:]
        copies, of_images = form.copies(wanted, steps.of_images)
        y = (wanted - copies) * steps.dual
        if m:
            move -= steps.primal * (model.jacobian.T @ (y[:m] - split.y[:m]))
        residual = np.concatenate((move, rows - copies))
        if form.convex:
            residual *= _RELAXATION
        return split._replace(copies=copies, y=y, of_images=of_images), residual


Scheme: TypeAlias = DouglasRachford | PrimalDual
