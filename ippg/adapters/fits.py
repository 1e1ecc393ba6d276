"""The terms `Composed(op, r)` for functions r, as part of a problem."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ippg.adapters.functions import Rules, accepts, read_jacobian
from ippg.adapters.named import ByName, Flattener, JacobianByName
from ippg.arrays import Array, Matrix
from ippg.autodiff.supply import Autodiff, Functions
from ippg.problem import returns
from ippg.problem.fit.lifted import LiftedFit
from ippg.problem.fit.problem import FitProblem
from ippg.problem.fit.residuals import Residual, Residuals
from ippg.problem.matrices import check_dense_size
from ippg.problem.problem import Problem
from ippg.problem.user import UserFunction
from ippg.term import Curved, NormalForm, Term, normal_form


class FitReader:
    """Each r is evaluated at x0, since nothing else tells its size.

    `plain` is the problem without these terms. `flattener` is given if r takes variables by name.
    """

    def __init__(
        self,
        plain: Problem,
        has_fun: bool,
        args: tuple[Any, ...],
        rules: Rules,
        errors: dict[str, Any],
        autodiff: Autodiff | None,
        flattener: Flattener | None,
    ) -> None:
        self.plain, self.has_fun, self.args, self.rules = plain, has_fun, args, rules
        self.errors, self.autodiff, self.flattener = errors, autodiff, flattener

    def problem(self, form: NormalForm, x0: Array) -> Problem:
        single = len(form.curved) == 1
        functions = [
            self._residual("r" if single else f"r[{i}]", curved, x0)
            for i, curved in enumerate(form.curved)
        ]
        smooth, others, mixing = _arranged(form.curved, functions)
        term = None
        if smooth:
            term = smooth[0][1] if len(smooth) == 1 else Term.of_blocks(smooth)
        size = smooth[-1][0].stop if smooth else 0
        fit = FitProblem(self.plain, self.has_fun, Residuals(functions, mixing, x0), term, size)
        if not (form.images or others):
            return fit
        return LiftedFit(fit, form.images, [(term, rows) for rows, term in others])

    def _residual(self, name: str, curved: Curved, x0: Array) -> Residual:
        _, fun, jac, matrix, offset = curved
        args = self.args if self.args and self._takes_args(fun) else ()
        jac_name, at = f"jac of {name}", x0 if matrix is None else matrix @ x0 + offset
        if self.flattener is not None and matrix is None:
            fun = self.flattener.function(ByName, name, fun)
            jac = self.flattener.function(JacobianByName, jac_name, jac)
        if self.autodiff is not None:
            # Naming a scheme for the Hessian spares its set-up. The method has no use for one.
            given = Functions(fun, jac, "2-point")
            (fun, jac, *_), args = self.autodiff.constraint(name, given, args, at), ()
        function = UserFunction(
            fun if matrix is None else _Behind(fun, matrix, offset), self.errors, args
        )
        raw = function.raw(x0)
        if isinstance(raw, np.ndarray | np.complexfloating) and raw.dtype.kind == "c":
            raise ValueError(
                f"The function `{name}` in `Composed` returned complex values. Return their real "
                "and imaginary parts, as in `np.concatenate([z.real, z.imag])`."
            )
        start = returns.as_array(name, raw).ravel()
        if not start.size:
            raise ValueError(f"The function `{name}` in `Composed` returned no values.")
        derivative = read_jacobian(
            jac_name, jac, args, (start.size, at.size), self.rules, self.errors
        )
        if not isinstance(derivative, UserFunction):
            what = f"The differenced Jacobian of `{name}` in `Composed`"
            check_dense_size((start.size, x0.size), what, "Give a `jac` that is sparse.")
        elif matrix is not None:
            derivative = UserFunction(_JacobianBehind(derivative, matrix, offset), self.errors)
        function.read = partial(_as_residuals, name, start.size)
        budget, workers = self.plain.budget, self.plain.smooth.workers
        return Residual(
            name, function, derivative, start, returns.precision_of(raw), budget, workers
        )

    def _takes_args(self, function: Callable[..., Any]) -> bool:
        """Beside `fun`, which they are meant for, only a function that needs them gets them."""
        try:
            signature = inspect.signature(function)
        except (TypeError, ValueError):
            return not self.has_fun
        return accepts(signature, 1 + len(self.args)) and not (
            self.has_fun and accepts(signature, 1)
        )


def _as_residuals(name: str, size: int, returned: Any, dtype: Any) -> Array:
    """Of any shape, such as that of an image."""
    is_plain = type(returned) is np.ndarray and returned.dtype == dtype
    values = returned.flatten() if is_plain else returns.as_array(name, returned, dtype).ravel()
    if values.size != size:
        raise ValueError(
            f"The function `{name}` in `Composed` returned {values.size} values, but {size} at "
            "the start. Return as many at every x."
        )
    return values


class _Behind:
    """function(matrix @ x + offset). It pickles if the function does."""

    def __init__(self, function: Callable[..., Any], matrix: Any, offset: Array | None) -> None:
        self.function, self.matrix, self.offset = function, matrix, offset

    def __call__(self, x: Array, *args: Any) -> Any:
        return self.function(self.matrix @ x + self.offset, *args)


class _JacobianBehind(_Behind):
    def __call__(self, x: Array, *args: Any) -> Matrix:
        return super().__call__(x, *args) @ _explicit(self.matrix)


def _explicit(matrix: Any) -> Matrix:
    return matrix @ np.eye(matrix.shape[1]) if isinstance(matrix, LinearOperator) else matrix


def _arranged(
    curved: Sequence[Curved], functions: Sequence[Residual]
) -> tuple[list[tuple[slice, Term]], list[tuple[slice, Term]], Matrix | None]:
    """The smooth terms and the others, each with its rows of z, and the matrix that gives z."""
    parts: list[tuple[Term, int, Any]] = []  # with the function that each acts on, and its matrix
    for i, (term, function) in enumerate(zip(curved, functions, strict=True)):
        try:
            form = normal_form(term.op, function.start.size)
        except ValueError as error:
            raise ValueError(
                f"The operator in `Composed` does not fit the {function.start.size} values of "
                f"`{function.name}`: {error}"
            ) from None
        if form.curved:
            raise TypeError("`Composed` cannot hold a function of a function. Join the two in one.")
        parts += [] if form.direct is None else [(form.direct, i, None)]
        parts += [(image.term, i, _explicit(image.matrix)) for image in form.images]
    if len(parts) == 1 and parts[0][2] is None:  # the usual fit
        whole = [(slice(0, functions[0].start.size), parts[0][0])]
        return (whole, [], None) if parts[0][0].smooth else ([], whole, None)
    parts.sort(key=lambda part: not part[0].smooth)
    placed, first = [], 0
    for outer, i, matrix in parts:
        count = functions[i].start.size if matrix is None else matrix.shape[0]
        placed.append((slice(first, first := first + count), outer))
    smooth = [pair for pair in placed if pair[1].smooth]
    others = placed[len(smooth) :]
    if (
        [i for _, i, matrix in parts if matrix is None]
        == list(range(len(parts)))
        == list(range(len(functions)))
    ):
        return smooth, others, None
    ends = np.cumsum([0, *(function.start.size for function in functions)])
    identity = sparse.csr_array(sparse.identity(ends[-1], format="csr"))
    blocks = []
    for _, i, matrix in parts:
        own = identity[ends[i] : ends[i + 1]]
        blocks.append(own if matrix is None else sparse.csr_array(matrix) @ own)
    return smooth, others, sparse.csr_array(sparse.vstack(blocks, "csr"))
