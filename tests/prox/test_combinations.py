"""Shifted, Blocks and Composed, with our operators and with other people's."""

import pickle

import numpy as np
import pyproximal
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ippg import prox as P
from ippg.term import matched_to, normal_form
from tests.prox.cases import COMPOSED, WITH_PROX, N, each


def shrink(v, step):
    return np.sign(v) * np.maximum(np.abs(v) - step, 0)


def shrink_with_value(v, step):
    return shrink(v, step), np.abs(shrink(v, step)).sum()


def test_a_shifted_zero_is_exactly_the_center(rng):
    center = rng.normal(size=50)
    assert_array_equal(P.Shifted(P.L1(), center).prox(center + 0.3, 1), center)


@pytest.mark.parametrize("inner", [P.Box(0, 0.1), P.Sphere(1e-3), P.Simplex(1e-3)], ids=repr)
def test_a_set_far_from_the_origin_holds_its_own_projection(inner, rng):
    center = 1e9 * rng.normal(size=20)
    op = P.Shifted(inner, center)
    point = op.prox(center + rng.normal(size=20), 1)
    assert op(point) == 0
    assert op(point + 0.01) == np.inf


@pytest.mark.parametrize(
    "where",
    [[1, 3], np.array([3, 1]), range(1, 4, 2), slice(1, None, 2), {1, 3}, np.arange(5) % 2 == 1],
    ids=repr,
)
def test_blocks_takes_indices_in_every_form(where):
    assert_array_equal(P.Blocks([(where, P.L1())]).prox([5] * 5, 1), [5, 4, 5, 4, 5])


def test_a_combination_reports_the_weakest_of_its_parts():
    op = P.Shifted(P.Blocks([([0], P.L1()), ([1], P.MCP(1, 3)), ([2], P.SCAD(1, 3))]), 1)
    assert (op._separable, op._convex, op._continuous_below) == (True, False, 2)
    assert not P.Blocks([([0], P.L1()), ([1, 2], P.Ball())])._separable


@each(COMPOSED)
def test_composed_says_that_it_has_no_prox(case):
    with pytest.raises(TypeError, match="no prox of its own"):
        case.op.prox(np.zeros(N), 1)


@each(COMPOSED)
def test_the_normal_form_keeps_the_value_and_gives_a_prox(case, rng):
    direct, images, _ = normal_form(case.op, N)
    for x in (rng.normal(size=N), rng.normal(size=N) / 100):
        parts = [(image.term, image.matrix @ x) for image in images]
        parts += [] if direct is None else [(direct, x)]
        assert sum(term.value(u) for term, u in parts) == pytest.approx(case.value(x))
        assert all(np.isfinite(term.value(term.prox(u, 1.0))) for term, u in parts)


def test_the_normal_form_keeps_a_sparse_matrix_sparse_and_other_terms_as_they_are():
    (image,) = normal_form(COMPOSED["Composed-sparse"].op, N).images
    assert isinstance(image.matrix, sparse.csr_array)
    op = WITH_PROX["Blocks-nested"].op
    assert normal_form(op, N).direct.operator is op


@pytest.mark.parametrize("theirs", [shrink, shrink_with_value, pyproximal.L1()])
def test_a_foreign_part_gives_the_same_prox_as_ours(theirs, rng):
    def nest(part):
        return P.Blocks([([0, 2], P.Shifted(part, 0.5)), ([1], P.L0())])

    v = 3 * rng.normal(size=4)
    assert_allclose(nest(theirs).prox(v, 0.7), nest(P.L1()).prox(v, 0.7))
    assert P.Composed(nest(theirs), np.eye(4))._map_parts(lambda _: P.L1()) == P.Composed(
        nest(P.L1()), np.eye(4)
    )


def test_a_foreign_value_is_a_number_a_membership_or_unknown():
    op = P.Blocks([([0], pyproximal.L1(sigma=2.0)), ([1], pyproximal.Box(0, 1))])
    assert op([-3, 0.5]) == 6
    assert op([-3, 1.5]) == np.inf
    for silent in (shrink, pyproximal.ProxOperator()):
        assert P.Blocks([([0], P.L1()), ([1], silent)])._value(np.ones(2)) is None
        with pytest.raises(TypeError, match="unknown"):
            P.Shifted(silent, 1)([1, 2])


def test_a_foreign_part_cannot_write_to_the_point():
    def overwrite(v, step):
        v[:] = 0
        return v

    v = np.ones(3)
    assert_array_equal(P.Blocks([(slice(2), overwrite)])._prox(v, 1.0), [0, 0, 1])
    assert_array_equal(v, 1)


def test_a_foreign_point_of_the_wrong_size_is_refused():
    with pytest.raises(ValueError, match=r"shape \(1,\), but \(2,\) is needed"):
        P.Shifted(lambda v, step: v[:1], 0).prox([1, 2], 1)


def test_the_smallest_max_step_of_the_parts_holds():
    limited = pyproximal.L1()
    limited.max_step = 0.5
    op = P.Blocks([([0], P.L1()), ([1], P.Composed(P.Shifted(limited, 1), [[2.0]]))])
    assert op.max_step == 0.5


def test_sums_and_multiples_read_as_written():
    assert 2 * P.L1(0.5) == P.L1() * 1 == P.L1(4) / 4
    assert P.L1() + P.Ball() + P.Hinge() == sum([P.L1(), P.Ball(), P.Hinge()])
    assert (shrink + P.Ball()).terms == (shrink, P.Ball())
    assert (0 * (P.SCAD(1) + P.MCP(1, 2) + P.L1()))([1.0, 2.0]) == 0
    assert (0 * P.Simplex())([1.0, 2.0]) == np.inf


def test_a_multiple_of_a_foreign_prox_scales_its_step_value_and_limit(rng):
    theirs, v = pyproximal.L1(), rng.normal(size=4)
    theirs.max_step = 3.0
    op = 2 * P.Sum([theirs])
    assert_allclose(op.prox(v, 0.3), P.L1(2).prox(v, 0.3))
    assert (op(v), op.max_step) == (pytest.approx(P.L1(2)(v)), 1.5)


def test_rows_of_a_foreign_prox_or_a_spectrum_are_taken_one_by_one(rng):
    v, nuclear = rng.normal(size=8), P.Nuclear((2, 2))
    assert_allclose(P.Rows(shrink, (2, 4)).prox(v, 0.3), shrink(v, 0.3))
    each_row = [nuclear.prox(row, 0.3) for row in v.reshape(2, 4)]
    assert_allclose(P.Rows(nuclear, (2, 4)).prox(v, 0.3), np.ravel(each_row))


def test_a_function_keeps_its_place_in_the_normal_form(rng):
    matrix, x = rng.normal(size=(3, 4)), rng.normal(size=6)
    inner = P.Shifted(2 * P.Composed(P.L1(), np.sin, offset=0.5), [1, 2, 3])
    op = P.Blocks([([5, 0, 1, 2], P.Composed(inner, matrix, offset=1.0))]) + P.L1()
    direct, images, (curved,) = normal_form(op, 6)
    assert not images
    on_function = curved.op(curved.r(curved.matrix @ x + curved.offset))
    assert direct.value(x) + on_function == pytest.approx(op(x))
    assert P.Composed(P.L1(), np.sin, "3-point") == P.Composed(P.L1(), r=np.sin, jac="3-point")


def test_a_linear_operator_may_overwrite_or_return_its_argument(rng):
    def doubled(v):
        v *= 2
        return v

    op = P.Composed(P.L1(), LinearOperator((2, 2), doubled, doubled))
    (image,) = normal_form(P.Blocks([([2, 0], op)]), 3).images
    x = np.array([1.0, 2.0, 3.0])
    assert_array_equal(image.matrix @ x, [6, 2])
    assert_array_equal(image.matrix.T @ x[:2], [4, 0, 2])
    assert_array_equal(x, [1, 2, 3])


def test_labels_survive_combinations_and_pickles():
    pd = pytest.importorskip("pandas")
    values = pd.Series({"b": 2.0, "c": 3.0, "a": 1.0})

    def model(v, matrix, pair):
        shifted = P.Shifted(3 * P.MCP(v, 2), v)
        return shifted + P.Blocks([([0, 2], P.Box(0, pair))]) + 2 * P.Composed(P.L1(), matrix)

    labelled = model(values, values.to_frame().T, values[["c", "a"]])
    matched = matched_to(pickle.loads(pickle.dumps(labelled)), ["a", "b", "c"])
    assert matched == model([1, 2, 3], [[1, 2, 3]], [1, 3])
    assert matched_to(matched, ["a", "b", "c"]) == matched
