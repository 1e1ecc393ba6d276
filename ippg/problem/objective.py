"""The smooth term f: its counted values and derivatives."""

from __future__ import annotations

from math import frexp, isfinite, nan
from typing import Any

import numpy as np

from ippg.arrays import EPS, Array
from ippg.problem.budget import Budget
from ippg.problem.differences.differencer import SINGLE, Differencer
from ippg.problem.differences.rule import COMPLEX, Rule
from ippg.problem.returns import precision_of
from ippg.problem.user import UserFunction
from ippg.workers import Workers

#: The bits of a single's mantissa, and how many values that fill them show single precision.
_SINGLE_BITS, _TELLING_VALUES = 24, 3


class Objective:
    """`jac` is a function, a rule for differences, or None if `fun` returns the gradient too."""

    def __init__(
        self,
        fun: UserFunction,
        jac: UserFunction | Rule | None,
        hess: UserFunction | Rule | None,
        hessp: UserFunction | None,
        budget: Budget,
        workers: Workers,
    ) -> None:
        self.fun, self.hess, self.hessp = fun, hess, hessp
        self.budget, self.workers = budget, workers
        self.jac = jac if isinstance(jac, UserFunction) else None
        self.paired = jac is None
        self.differencer = Differencer(self.sample, jac, EPS) if isinstance(jac, Rule) else None
        self.nfev = self.njev = self.nhev = 0
        self.first_value = nan
        #: The noise that was last measured in a value, and that value.
        self.measured_noise = 0.0, 0.0
        self.foreseen: dict[bytes, float] = {}
        self._last_x: bytes | None = None
        self._last: Any = None
        self._typed_precision = EPS
        #: The values so far, while all may be singles. A differencer has a test of its own.
        self._singles: set[float] | None = None if self.differencer else set()

    @property
    def precision(self) -> float:
        """The relative rounding error of a value, as far as it is known yet."""
        return self.differencer.precision if self.differencer else self._typed_precision

    @property
    def differenced(self) -> bool:
        """Whether the gradient comes from real finite differences."""
        return self.differencer is not None and self.differencer.scheme != COMPLEX

    def noise_at(self, f: float) -> float:
        """How far a value may be off. Noise that was measured at a greater one may have shrunk."""
        noise, there = self.measured_noise
        if noise and abs(f) < abs(there):
            noise *= abs(f / there)
        return max(self.precision * abs(f), noise)

    def value(self, x: Array) -> float:
        returned = self._evaluate(x)
        return returned[0] if self.paired else returned

    def gradient(self, x: Array) -> Array:
        """The user's own gradient."""
        self.njev += 1
        return self._evaluate(x)[1] if self.jac is None else self.jac(x)

    def sample(self, probes: Array) -> Array:
        """The values at probes (k, n), as a column."""
        if foreseen := self.foreseen:
            found = [foreseen.get(probe.tobytes()) for probe in probes]
            for k in range(len(found)) if None in found else ():
                found[k] = self._call(probes[k]) if found[k] is None else found[k]
            return np.array(found)[:, None]
        if self.workers.parallel:
            self.budget.check(self.nfev + len(probes))
            self.nfev += len(probes)
            values = self.workers.map(self.fun, list(probes))
        else:
            values = self.fun.at_each(probes, self._count)
        return np.array([pair[0] for pair in values] if self.paired else values)[:, None]

    def foresee(self, probe: Array) -> None:
        """Evaluate at a probe that the next differences are about to ask for."""
        if (key := probe.tobytes()) not in self.foreseen:
            self._count()
            self.foreseen[key] = self.fun(probe)

    def sample_gradients(self, probes: Array) -> Array:
        self.budget.check()
        return np.array([self.gradient(probe) for probe in probes])

    def _evaluate(self, x: Array) -> Any:
        key = x.tobytes()
        if key != self._last_x:
            self._last = self._call(x) if self.nfev else self._first_call(x)
            self._last_x = key
        return self._last

    def _call(self, x: Array) -> Any:
        self._count()
        returned = self.fun(x)
        if self._singles is not None:
            self._watch_precision(returned[0] if self.paired else returned)
        return returned

    def _watch_precision(self, value: float) -> None:
        """Notice a function that works in single precision but returns doubles.

        Round numbers are singles too, so only those with many digits count.
        """
        assert self._singles is not None
        digits = frexp(value)[0] * 2**_SINGLE_BITS
        if isfinite(digits) and digits % 1:
            self._singles, self._typed_precision = None, EPS
        elif digits % 2 ** (_SINGLE_BITS // 3) > 0:
            self._singles.add(value)
            if len(self._singles) >= _TELLING_VALUES:
                self._typed_precision = SINGLE

    def _count(self) -> None:
        if self.budget.limited:
            self.budget.check(self.nfev + 1)
        self.nfev += 1

    def _first_call(self, x: Array) -> Any:
        """No limit forbids this call: every result has a value to show."""
        self.nfev += 1
        raw = self.fun.raw(x)
        returned = self.fun.read(raw, x.dtype)
        self.first_value = returned[0] if self.paired else returned
        self._typed_precision = precision_of(raw[0] if self.paired else raw)
        if self._typed_precision > EPS:
            self._singles = None
        if self.differencer and self._typed_precision > EPS:
            self.differencer = Differencer(
                self.sample, self.differencer.rule, self._typed_precision
            )
        return returned
