"""The one door through which the user's code is called."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ippg.arrays import Array


class CarriedStop(Exception):
    """Holds a user's StopIteration, which a generator would rename and `map` would swallow."""


def _unread(returned: Any, dtype: Any) -> Any:
    return returned


def _apply(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


class UserFunction:
    """Calls `function(x, ..., *args)` on a copy of x, under the caller's numpy error state.

    `read(returned, dtype)` checks and converts what comes back. Instances pickle if the
    function does.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        errors: dict[str, Any],
        args: tuple[Any, ...] = (),
        read: Callable[[Any, Any], Any] = _unread,
    ) -> None:
        self.function, self.errors, self.args, self.read = function, errors, args, read
        self._apply = np.errstate(**errors)(_apply)  # quicker than a `with` at each call

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.function, self.errors, self.args, self.read)

    def __call__(self, x: Array, *more: Any) -> Any:
        try:  # `raw`, written out, since every step comes through here
            returned = self._apply(self.function, x.copy(), *more, *self.args)
        except StopIteration as stop:
            raise CarriedStop(stop) from None
        return self.read(returned, x.dtype)

    def at_each(self, points: Array, before_each: Callable[[], None]) -> list[Any]:
        """Cheaper than separate calls, since the error state is switched once."""
        function, args, read, dtype, values = self.function, self.args, self.read, points.dtype, []
        try:
            with np.errstate(**self.errors):
                for x in points.copy():
                    before_each()
                    values.append(read(function(x, *args), dtype))
        except StopIteration as stop:
            raise CarriedStop(stop) from None
        return values

    def raw(self, x: Array, *more: Any) -> Any:
        try:
            return self._apply(self.function, x.copy(), *more, *self.args)
        except StopIteration as stop:
            raise CarriedStop(stop) from None
