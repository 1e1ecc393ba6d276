"""A user's prox, as an operator."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ippg.arrays import Array, Step
from ippg.jacobians import Diagonal, Implicit, Jacobian
from ippg.problem.prober import Prober
from ippg.prox._base import Operator


class BlackBox(Operator):
    """Serves one solve: it remembers how noisy the prox is."""

    _foreign = True

    def __init__(
        self,
        evaluate: Callable[[Array, float], tuple[Array, float | None]],
        value: Callable[[Array], float | None] | None = None,
        jacobian: Callable[[Array, float], Any] | None = None,
        max_step: float = np.inf,
    ) -> None:
        self._given_prox, self._given_value, self.jacobian = evaluate, value, jacobian
        self.max_step = max_step
        self.prober: Prober | None = None
        self.entrywise = False  # as far as the last Jacobian shows
        self._differenced = jacobian is None

    def __call__(self, x: Any) -> float:
        value = self._value(x)
        return np.nan if value is None else value

    def prox(self, v: Any, step: Any) -> Array:
        return self._evaluate(v, step)[0]

    def _evaluate(self, v: Array, step: Step) -> tuple[Array, float | None]:
        if not np.isfinite(v).all():  # a failed step of ours is not the user's concern
            return np.full(v.size, np.nan), None
        return self._given_prox(v, float(step))

    def _value(self, x: Array) -> float | None:
        return None if self._given_value is None else self._given_value(x)

    @property
    def _noise(self) -> float:
        return super()._noise if self.prober is None else self.prober.noise

    @property
    def _jumps(self) -> bool:
        # Any prox may, but for one that couples its entries the guard costs many more calls.
        return self.entrywise

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        point = self.prox(v, step)
        if self.jacobian is not None:
            found = _structured(self.jacobian(v, float(step)), v.size)
        else:
            self.prober = self.prober or Prober(v.size)
            found = self.prober.jacobian(lambda z: self.prox(z, step), v, point)
            self._unstructured = isinstance(found, Implicit)
        self.entrywise = isinstance(found, Diagonal)
        return point, found


def _structured(given: Any, n: int) -> Jacobian:
    """What a user's `prox_jacobian` returned, as a Jacobian."""
    if not (sparse.issparse(given) or hasattr(given, "matvec")):
        given = np.asarray(given, dtype=float)
    if given.shape == (n,):
        return Diagonal(given)
    if given.shape != (n, n):
        raise ValueError(
            f"`prox.prox_jacobian` returned shape {given.shape}. Return the diagonal, of shape "
            f"{(n,)}, or a matrix or LinearOperator of shape {(n, n)}."
        )
    if sparse.issparse(given) and given.count_nonzero() == np.count_nonzero(given.diagonal()):
        return Diagonal(given.diagonal().astype(float))
    return Implicit(lambda rows: np.asarray(given @ rows.T).T)
