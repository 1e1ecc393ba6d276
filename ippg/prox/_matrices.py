"""Operators on a matrix that is stored flat, by rows."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ippg.arrays import Array, Step
from ippg.jacobians import Diagonal, Jacobian
from ippg.prox._builtin import MEMBERSHIP_TOL, Builtin, Set
from ippg.prox._parameters import matrix_shape, number, whole_number
from ippg.prox._spectral import Spectral

#: Where a projection jumps its derivative is infinite. To keep it finite, a singular value or
#: a gap between two counts as at least this fraction of the largest.
LEAST_GAP = 1e-12
TINY = float(np.finfo(float).tiny)


def _check_shape(shape: tuple[int, int], n: int, owner: object) -> None:
    if shape[0] * shape[1] != n:
        raise ValueError(
            f"{type(owner).__name__} needs {shape[0] * shape[1]} variables for a matrix of shape "
            f"{shape}, but got {n}. Change the shape, or pick out the matrix with `Blocks`."
        )


def _not_finite(n: int) -> tuple[Array, Jacobian]:
    return np.full(n, np.nan), Diagonal(np.full(n, np.nan))


def _two_blocks(size: int, between: Array) -> Array:
    """The symmetric matrix [[1, between], [between.T, 0]]."""
    count = len(between)
    matrix = np.zeros((size, size))
    matrix[:count, :count] = 1.0
    matrix[:count, count:] = between
    matrix[count:, :count] = between.T
    return matrix


class OnSingularValues(Builtin):
    """A prox that keeps the singular vectors and replaces the singular values s by new ones."""

    shape: tuple[int, int]

    _spectral = True

    @abstractmethod
    def _replaced(self, s: Array, step: float) -> Array:
        """The leading new singular values; those left out are 0."""

    @abstractmethod
    def _quotients(self, s: Array, new: Array) -> tuple[Array, Array, Array]:
        """(new_i - new_j) / (s_i - s_j), (new_i + new_j) / (s_i + s_j) and new / s, or limits."""

    def _value_from(self, spectrum: Array) -> float:
        """g at an output of the prox with these singular values."""
        return 0.0

    @property
    def _is_zero(self) -> bool:
        """Whether g vanishes everywhere."""
        return False

    def __post_init__(self) -> None:
        self._store(shape=matrix_shape(self.shape))

    def _check_size(self, n: int) -> None:
        _check_shape(self.shape, n, self)

    def _singular_values(self, x: Array) -> Array:
        if not np.isfinite(x).all():
            return np.full(min(self.shape), np.nan)
        return np.linalg.svd(x.reshape(self.shape), compute_uv=False)

    def _factor(self, v: Array, step: float) -> tuple[Array, Array, Array, Array, Array]:
        """The prox of a finite v, its singular values, and the thin SVD of v."""
        try:
            left, s, right = np.linalg.svd(v.reshape(self.shape), full_matrices=False)
        except np.linalg.LinAlgError:  # The fast driver fails on a few matrices.
            left, s, right = linalg.svd(v.reshape(self.shape), False, lapack_driver="gesvd")
        new = self._replaced(s, step)
        return ((left[:, : len(new)] * new) @ right[: len(new)]).ravel(), new, left, s, right

    def _prox(self, v: Array, step: Step) -> Array:
        return self._point_and_spectrum(v, step)[0]

    def _point_and_spectrum(self, v: Array, step: float) -> tuple[Array, Array]:
        if not np.isfinite(v).all():
            return np.full(len(v), np.nan), np.array([np.nan])
        point, new, *_ = self._factor(v, step)
        return v.copy() if self._is_zero else point, new

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        if not np.isfinite(v).all():
            return _not_finite(len(v))
        if self._is_zero:
            return v.copy(), Diagonal(np.ones(len(v)))
        point, new, left, s, right = self._factor(v, step)
        if not len(new) or s[0] == 0:
            return point, Diagonal(np.zeros(len(v)))
        symmetric, skew, outside = self._quotients(s, new)
        rows, columns = self.shape
        if rows < columns:
            jacobian = Spectral(right.T, left.T, symmetric, skew, outside, transposed=True)
        else:
            jacobian = Spectral(left, right, symmetric, skew, outside if rows > columns else None)
        jacobian.value = self._value_from(new)
        return point, jacobian


def _sum_quotients(s: Array, new: Array) -> tuple[Array, Array]:
    padded = np.zeros(len(s))
    padded[: len(new)] = new
    s = np.maximum(s, TINY)
    return (padded[:, None] + padded) / (s[:, None] + s), padded / s


@dataclass(frozen=True, eq=False, repr=False)
class Nuclear(OnSingularValues):
    """The nuclear norm: `weight` times the sum of the singular values of a matrix.

    The matrix is ``x.reshape(shape)``. The norm is convex. Its prox applies soft thresholding
    to the singular values, which lowers the rank.

    Parameters
    ----------
    shape : (int, int)
        The numbers of rows and columns. x holds the matrix row by row.
    weight : float, default 1
        The nonnegative weight.

    Examples
    --------
    >>> from ippg.prox import Nuclear
    >>> g = Nuclear((2, 2))
    >>> round(g([2.0, 1.0, 1.0, 2.0]), 6)
    4.0
    >>> g.prox([2.0, 1.0, 1.0, 2.0], step=2.0).reshape(2, 2)
    array([[0.5, 0.5],
           [0.5, 0.5]])
    """

    shape: tuple[int, int]
    weight: float = 1.0

    _convex = True
    _linear_in = ("weight",)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(weight=number(self.weight, "weight"))

    @property
    def _is_zero(self) -> bool:
        return self.weight == 0

    def _value(self, x: Array) -> float:
        return self._value_from(self._singular_values(x))

    def _value_from(self, spectrum: Array) -> float:
        return self.weight * float(spectrum.sum())

    def _evaluate(self, v: Array, step: Step) -> tuple[Array, float]:
        point, spectrum = self._point_and_spectrum(v, step)
        return point, self._value_from(spectrum)

    def _replaced(self, s: Array, step: float) -> Array:
        shrunk = s - step * self.weight
        return shrunk[shrunk > 0]

    def _quotients(self, s: Array, new: Array) -> tuple[Array, Array, Array]:
        # The threshold lies strictly under one of each pair, so no gap is 0.
        between = new[:, None] / (s[: len(new), None] - s[len(new) :])
        return _two_blocks(len(s), between), *_sum_quotients(s, new)


@dataclass(frozen=True, eq=False, repr=False)
class Rank(OnSingularValues, Set):
    """The set of matrices whose rank is at most `rank`.

    The matrix is ``x.reshape(shape)``. The set is not convex. Its prox keeps the largest
    singular values; a tie goes to those that LAPACK lists first.

    Parameters
    ----------
    shape : (int, int)
        The numbers of rows and columns. x holds the matrix row by row.
    rank : int
        The highest rank that is allowed.

    Examples
    --------
    >>> from ippg.prox import Rank
    >>> low_rank = Rank((2, 2), rank=1)
    >>> low_rank([1.0, 2.0, 2.0, 4.0]), low_rank([2.0, 1.0, 1.0, 2.0])
    (0.0, inf)
    >>> low_rank.prox([2.0, 1.0, 1.0, 2.0], step=1.0).reshape(2, 2)
    array([[1.5, 1.5],
           [1.5, 1.5]])
    """

    shape: tuple[int, int]
    rank: int

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(rank=whole_number(self.rank, "rank"))

    @property
    def _is_zero(self) -> bool:
        return self.rank >= min(self.shape)

    def _contains(self, x: Array) -> bool:
        s = self._singular_values(x)
        return bool(s[self.rank :].max(initial=0.0) <= MEMBERSHIP_TOL * s[0])

    def _replaced(self, s: Array, step: float) -> Array:
        return s[: self.rank]

    def _quotients(self, s: Array, new: Array) -> tuple[Array, Array, Array]:
        gaps = np.maximum(new[:, None] - s[self.rank :], LEAST_GAP * s[0])
        return _two_blocks(len(s), new[:, None] / gaps), *_sum_quotients(s, new)


@dataclass(frozen=True, eq=False, repr=False)
class Stiefel(OnSingularValues, Set):
    """The set of matrices with orthonormal columns, or orthonormal rows if they are wide.

    The matrix is ``x.reshape(shape)``. The set is not convex. Its prox is the polar factor. A
    rank-deficient matrix has many, and the prox takes the one that LAPACK's singular vectors
    give.

    Parameters
    ----------
    shape : (int, int)
        The numbers of rows and columns. x holds the matrix row by row.

    Examples
    --------
    >>> from ippg.prox import Stiefel
    >>> orthogonal = Stiefel((2, 2))
    >>> orthogonal([0.0, 1.0, 1.0, 0.0]), orthogonal([3.0, -4.0, 4.0, 3.0])
    (0.0, inf)
    >>> orthogonal.prox([3.0, -4.0, 4.0, 3.0], step=1.0).reshape(2, 2)
    array([[ 0.6, -0.8],
           [ 0.8,  0.6]])
    """

    shape: tuple[int, int]

    _continuous_below = np.inf

    def _contains(self, x: Array) -> bool:
        return bool(np.abs(self._singular_values(x) - 1).max() <= MEMBERSHIP_TOL)

    def _replaced(self, s: Array, step: float) -> Array:
        return np.ones(len(s))

    def _quotients(self, s: Array, new: Array) -> tuple[Array, Array, Array]:
        return np.zeros((len(s), len(s))), *_sum_quotients(np.maximum(s, LEAST_GAP * s[0]), new)


@dataclass(frozen=True, eq=False, repr=False)
class PSDCone(Set):
    """The set of symmetric, positive semidefinite matrices.

    The matrix is ``x.reshape(side, side)``, so x holds both triangles. The set is convex. Its
    prox takes the symmetric part and sets the negative eigenvalues to 0.

    Parameters
    ----------
    side : int
        The number of rows, and of columns.

    Examples
    --------
    >>> from ippg.prox import PSDCone
    >>> cone = PSDCone(2)
    >>> cone([2.0, 1.0, 1.0, 2.0]), cone([1.0, 2.0, 2.0, 1.0])
    (0.0, inf)
    >>> cone.prox([1.0, 2.0, 2.0, 1.0], step=1.0).reshape(2, 2)
    array([[1.5, 1.5],
           [1.5, 1.5]])
    """

    side: int

    _convex = True
    _spectral = True

    def __post_init__(self) -> None:
        self._store(side=whole_number(self.side, "side", least=1))

    def _check_size(self, n: int) -> None:
        _check_shape((self.side, self.side), n, self)

    def _contains(self, x: Array) -> bool:
        if not np.isfinite(x).all():
            return False
        matrix = x.reshape(self.side, self.side)
        eigenvalues = np.linalg.eigvalsh(matrix)
        slack = MEMBERSHIP_TOL * np.abs(eigenvalues).max()
        return bool(eigenvalues[0] >= -slack and np.abs(matrix - matrix.T).max() <= slack)

    def _linearize(self, v: Array, step: Step) -> tuple[Array, Jacobian]:
        if not np.isfinite(v).all():
            return _not_finite(len(v))
        half = v.reshape(self.side, self.side) / 2
        # Negating the matrix puts its positive eigenvalues first.
        negated, basis = np.linalg.eigh(-half - half.T)
        count = np.count_nonzero(negated < 0)
        if not count:
            return np.zeros(len(v)), Diagonal(np.zeros(len(v)))
        positive, kept = -negated[:count], basis[:, :count]
        half = (kept * (positive / 2)) @ kept.T
        between = positive[:, None] / (positive[:, None] + negated[count:])
        symmetric, skew = _two_blocks(self.side, between), np.zeros_like(half)
        return (half + half.T).ravel(), Spectral(basis, basis.T, symmetric, skew, None)
