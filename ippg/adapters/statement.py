"""The arguments that state a problem, and their types."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

from numpy.typing import ArrayLike
from scipy.optimize import Bounds, HessianUpdateStrategy, LinearConstraint, NonlinearConstraint

from ippg.adapters.options import merge_options
from ippg.arrays import Array


class HasProx(Protocol):
    """An operator of `ippg.prox`, or a foreign one such as pyproximal's."""

    def prox(self, v: Array, step: float, /) -> ArrayLike | tuple[ArrayLike, float]: ...


#: What a function returns is checked when it is called, and may be a type of JAX or PyTorch.
Function: TypeAlias = Callable[..., Any]
Prox: TypeAlias = HasProx | Callable[[Array, float], ArrayLike | tuple[ArrayLike, float]]
Scheme: TypeAlias = Literal["2-point", "3-point", "cs"]
Gradient: TypeAlias = Function | bool | Scheme
Hessian: TypeAlias = Function | Scheme | HessianUpdateStrategy
Start: TypeAlias = ArrayLike | Mapping[Any, ArrayLike]
BoundsLike: TypeAlias = Bounds | Iterable[Sequence[float | None]] | Array | Mapping[Any, Any]
Constraint: TypeAlias = LinearConstraint | NonlinearConstraint | Bounds | Mapping[str, Any]
Constraints: TypeAlias = Constraint | Iterable[Constraint]


class Statement(NamedTuple):
    fun: Function | None
    x0: Start
    prox: Prox | Mapping[Any, Prox] | None
    args: tuple[Any, ...]
    jac: Gradient | None = None
    hess: Hessian | None = None
    hessp: Function | None = None
    bounds: BoundsLike | None = None
    constraints: Constraints | None = ()


def read_prox_and_args(prox: Any, args: Any, option: Any) -> tuple[Any, tuple[Any, ...]]:
    """`option` is the prox that came among the options, as it does through scipy's `minimize`."""
    if not isinstance(args, tuple):
        args = (args,)
    if isinstance(prox, tuple) and not args:  # scipy's third slot is `args`
        prox, args = None, prox
    if prox is not None and option is not None:
        raise TypeError("`prox` was given both as an argument and in `options`. Give it once.")
    return option if prox is None else prox, args


def read_keywords(keywords: Any, x0: Start) -> tuple[Statement, dict[str, Any]]:
    """The statement and the options in a dict of keywords. `x0` serves if it has none."""
    if not (isinstance(keywords, Mapping) and "fun" in keywords):
        raise TypeError(
            "`problem(p)` must return a dict of the keywords of `minimize_ip`, with 'fun' among "
            f"them, but returned {reprlib.repr(keywords)}."
        )
    others = {"x0": x0, "prox": None, "args": (), **keywords}
    fields = {name: others.pop(name) for name in Statement._fields if name in others}
    options = merge_options(others.pop("options", None), others, None)
    fields["prox"], fields["args"] = read_prox_and_args(
        fields["prox"], fields["args"], options.pop("prox", None)
    )
    return Statement(**fields), options
