"""Bad input raises at once, and names what is wrong."""

from operator import mul

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ippg import prox as P

EYE = np.eye(3)


@pytest.mark.parametrize(
    ("make", "arguments", "message"),
    [
        (P.L1, [-1], "`weight` must be finite and at least 0, but got -1"),
        (P.L0, [[1, np.nan]], r"`weight\[1\]` is nan"),
        (P.LHalf, [np.inf], "`weight` must be finite"),
        (P.L1, [EYE], r"`weight` has shape \(3, 3\)"),
        (P.L1, [[]], "at least one entry"),
        (P.ElasticNet, [1, -1], "`l2`"),
        (P.ElasticNet, [[1, 1], [1, 1, 1]], "`l2` of ElasticNet has 3 entries"),
        (P.MCP, [1, 0], "`reach` must be finite and greater than 0"),
        (P.SCAD, [1, 2], "`reach` must be finite and greater than 2"),
        (P.L2Norm, [[1, 2]], "`weight` must be a single number"),
        (P.LInfNorm, [-1], "`weight`"),
        (P.GroupL2, [[[0, 1], [1, 2]]], "index 1 appears 2 times"),
        (P.GroupL2, [[0, 1]], r"`groups\[0\]` must be a list of integer indices"),
        (P.GroupL2, [[[0.5]]], "integer indices"),
        (P.GroupL2, [[[0], []]], r"`groups\[1\]` is empty"),
        (P.GroupL2, [[[-1]]], "counted from 0"),
        (P.GroupL2, [3], "`groups` must hold lists"),
        (P.GroupL2, [[[0], [1]], [1, 2, 3]], "there are 2 groups"),
        (P.Nuclear, [4], "`shape` must be a pair"),
        (P.Nuclear, [(2, 2), -1], "`weight`"),
        (P.Stiefel, [(2, 0)], r"`shape\[1\]`"),
        (P.Rank, [(2, 2), -1], "`rank`"),
        (P.PSDCone, [0], "`side`"),
        (P.Box, [[0, 2], 1], r"at most `ub`, but `lb\[1\]` is 2"),
        (P.Box, [np.nan, 1], "`lb` must be a number or -inf"),
        (P.Box, [[0, 0], [1, 1, 1]], "same length"),
        (P.Sphere, [0], "`radius`"),
        (P.Ball, [-1], "`radius`"),
        (P.L1Ball, [np.nan], "`radius`"),
        (P.Simplex, [-1], "`total`"),
        (P.Cardinality, [1.5], "`k` must be an integer"),
        (P.Shifted, [P.L1(), [0, np.inf]], r"`center\[1\]` is inf"),
        (P.Shifted, [P.L1([1, 1]), [0, 0, 0]], "`weight` of L1 has 2 entries"),
        (P.Blocks, [[([0, 1], P.L1()), (slice(1, 3), P.L0())]], "index 1 appears 2 times"),
        (P.Blocks, [[(range(3), P.PSDCone(2))]], r"In `parts\[0\]` of Blocks: PSDCone needs 4"),
        (P.Blocks, [[([False], P.L1())]], "selects nothing"),
        (P.Blocks, [[(slice(0, 1.5), P.L1())]], "slice of integers"),
        (P.Blocks, [[([[0], [1, 2]], P.L1())]], "integer indices"),
        (P.Composed, [P.L1(), [1, 2]], r"`A` has shape \(2,\)"),
        (P.Composed, [P.L1(), sparse.csr_matrix([[np.nan]])], "`A` must be finite"),
        (P.Composed, [P.L1([1, 1]), EYE], "the 3 rows of `A`"),
        (P.Composed, [P.L1(), EYE, [1, 2]], "`offset` has 2 entries, but there are 3 rows"),
        (P.Composed, [P.L1(), EYE, np.nan], "`offset` must be finite"),
        (P.Composed, [P.L1(), EYE, 0, "2-point"], "`jac` is for a function"),
        (P.Composed, [P.L1(), LinearOperator((3, 3), np.cumsum)], "`A` has no `rmatvec`"),
        (P.Composed, [P.L1(), LinearOperator((3, 3), np.cumsum, np.cumsum)], "not the transpose"),
        (P.Composed, [P.L1(), LinearOperator((2, 3), np.diff, np.diff)], "do not fit its shape"),
        (P.Composed, [P.L1(), aslinearoperator(1j * EYE)], "`A` must be real"),
        (mul, [-1, P.L1()], "multiple `c`"),
        (mul, [P.Simplex(), np.nan], "multiple `c`"),
        (P.Quantile, [1.0], "`level` must be strictly between 0 and 1"),
        (P.Quantile, [-0.1], "`level` must be strictly between 0 and 1"),
        (P.Huber, [0], "`delta` must be positive"),
        (P.Hinge, [-1], "`weight`"),
        (P.SumLargest, [0], "`k` must be an integer of at least 1"),
        (P.SortedL1, [[2, 1, 1.5]], r"`weights` may not rise, but `weights\[2\]` is 1.5"),
        (P.SortedL1, [[1, -1]], "`weights` must be finite and at least 0"),
        (P.TotalVariation, [()], "`shape` must be a length"),
        (P.TotalVariation, [(3, 0)], r"`shape\[1\]`"),
        (P.Rows, [P.L1([1, 1]), (2, 3)], "`op` acts on rows of 3 entries"),
        (P.SemiContinuous, [2, 1], "`lb` must be at most `ub`"),
    ],
)
def test_a_bad_value_is_refused(make, arguments, message):
    with pytest.raises(ValueError, match=message):
        make(*arguments)


@pytest.mark.parametrize(
    ("make", "arguments", "message"),
    [
        (P.L1, ["1"], "`weight` must hold real numbers"),
        (P.L1, [None], "`weight` must hold real numbers"),
        (P.L1, [1j], "`weight` must hold real numbers"),
        (P.Cardinality, [True], "`k` must be an integer"),
        (P.Shifted, [P.L1, 0], "is the class L1"),
        (P.Shifted, [[0, 1], P.L1()], "`op` must be an operator"),
        (P.Blocks, [[P.L1()]], r"pairs \(indices, op\)"),
        (P.Composed, [P.L1(), P.L1()], "The term comes first"),
        (P.Sum, [P.L1()], "`terms` must be a list"),
        (P.Sum, [[P.L1(), 3]], r"`terms\[1\]` must be an operator"),
        (mul, [np.ones(2), P.L1()], "only by a number"),
        (P.TotalVariation, [3, 1, "no"], "`isotropic`"),
    ],
)
def test_a_bad_type_is_refused(make, arguments, message):
    with pytest.raises(TypeError, match=message):
        make(*arguments)


@pytest.mark.parametrize(
    ("op", "message"),
    [
        (P.MCP([1, 1], 2), "`weight` of MCP has 2 entries, but it acts on 3"),
        (P.ElasticNet(1, [1, 1]), "`l2`"),
        (P.Box(0, [1, 1]), "`ub`"),
        (P.GroupL2([[0, 3]]), "holds index 3"),
        (P.Rank((2, 2), 1), "needs 4 variables"),
        (P.Shifted(P.L1(), [0, 0]), "`center`"),
        (P.Shifted(P.Stiefel((2, 1)), 1), "needs 2 variables"),
        (P.Blocks([([3], P.L1())]), "holds index 3"),
        (P.Blocks([(slice(1, 5), P.L1())]), "holds index 4"),
        (P.Blocks([(slice(3, None), P.L1())]), "selects nothing"),
        (P.Blocks([([True, False], P.L1())]), "mask of 2 entries"),
        (P.Blocks([([2], P.L1()), (slice(-1, None), P.L0())]), "disjoint"),
        (P.Composed(P.L1(), np.eye(2)), "one column per variable"),
        (P.L1() + P.Hinge([1, 1]), "`weight` of Hinge has 2 entries"),
        (P.SumLargest(4), "`k` of SumLargest is 4"),
        (P.SortedL1([1]), "`weights` of SortedL1 has 1 entries"),
        (P.TotalVariation((2, 2)), "`shape` of TotalVariation"),
        (P.Rows(P.Simplex(), (2, 2)), "`shape` of Rows"),
    ],
)
def test_a_wrong_size_is_refused(op, message):
    with pytest.raises(ValueError, match=message):
        op([1, 2, 3])
    with pytest.raises(ValueError, match=message):
        op.prox([1, 2, 3], 1)


@pytest.mark.parametrize(
    ("op", "v", "step", "message"),
    [
        (P.L1(), [1, 2], 0, "`step` must be positive"),
        (P.L1(), [1, 2], np.nan, "`step` must be positive"),
        (P.L1(), [1, 2], [1, 1, 1], "`step` of L1 has 3 entries"),
        (P.Ball(), [1, 2], [1, 1], "couples the variables"),
        (P.Nuclear((3, 3)), EYE, 1, r"\.ravel\(\)"),
    ],
)
def test_bad_arguments_of_prox_are_refused(op, v, step, message):
    with pytest.raises(ValueError, match=message):
        op.prox(v, step)


def test_an_operator_keeps_its_own_copy_of_an_array():
    weight, matrix = np.ones(3), sparse.csr_array(EYE)
    op = P.Composed(P.L1(weight), matrix)
    weight[:] = matrix.data[:] = 5.0
    assert op([1, -1, 2]) == 4.0
