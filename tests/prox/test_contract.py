"""What every operator promises, alone and joined with a box."""

import pickle
from dataclasses import FrozenInstanceError

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import ippg.prox
from ippg.jacobians import Diagonal, LowRank
from ippg.term import normal_form
from tests.prox.cases import ALL, WITH_PROX, Convex, N, Scalar, each
from tests.prox.checks import assert_jacobian, assert_low_rank

INF = np.full(N, np.inf)
BOXES = {
    "none": (-INF, INF),
    "cone": (
        np.r_[0.0, -np.inf, -np.inf, 0.0, np.zeros(N - 4)],
        np.r_[np.inf, 0.0, np.inf, 0.0, INF[4:]],
    ),
    "mixed": (
        np.r_[0.05, -np.inf, 0.15, -0.7, np.linspace(-0.9, 0.0, N - 4)],
        np.r_[0.9, 0.3, 0.15, 0.0, np.inf, np.linspace(0.2, 1.2, N - 5)],
    ),
}
SEPARABLE = [
    "L1",
    "L0",
    "LHalf",
    "ElasticNet",
    "MCP",
    "SCAD",
    "SumSquares",
    "Huber",
    "Hinge",
    "Quantile",
]
SUMS = ["Sum-separable", "Sum-turnover", "Sum-count", "Sum-trades", "Sum-concave", "Sum-lots"]
EVERY_BOX = [*SEPARABLE, "Simplex", "L1Ball", "Cardinality", "Shifted", "SemiContinuous", *SUMS]
FOLDS = {
    "none": list(WITH_PROX),
    "cone": [
        *EVERY_BOX,
        "Sphere",
        "Ball",
        "L2Norm",
        "GroupL2",
        "Blocks-diagonal",
        "Blocks-low",
        "SortedL1",
        "Sum-groups",
        "Rows-L1Ball",
    ],
    "mixed": [*EVERY_BOX, "Blocks-diagonal", "Blocks-low"],
}
each_joint = pytest.mark.parametrize(
    ("name", "box"),
    [
        (name, box)
        for box, folding in FOLDS.items()
        for name in WITH_PROX
        if any(f"{name}-".startswith(f"{start}-") for start in folding)
    ],
)


def solver_side(op):
    """The operator that a solve sees."""
    form = normal_form(op, N)
    assert not form.images
    return form.direct.operator


def joined(name, box):
    return solver_side(WITH_PROX[name].op)._within(*BOXES[box])


def test_the_cases_cover_the_catalogue():
    assert {name.split("-")[0] for name in ALL} == set(ippg.prox.__all__)


@each_joint
def test_the_prox_is_a_global_minimiser(name, box, rng):
    case, (lb, ub) = WITH_PROX[name], BOXES[box]
    joint = joined(name, box)
    steps = [0.3, 4.0] if isinstance(case, Convex) else [1e-3, 0.3, 1.0, 2.0, 2.7, 3.0, 10.0] * 2
    for step in steps:
        v = rng.normal(size=N) * rng.choice([0.3, 1.0, 3.0])
        point, value = joint._evaluate(v, step)
        assert np.all((lb <= point) & (point <= ub))
        assert value == pytest.approx(case.value(point), abs=1e-12)
        assert joint(point) == pytest.approx(value, abs=1e-12)
        assert_array_equal(joint.prox(v, step), point)
        assert_array_equal(joint._linearize(v, step)[0], point)
        reached, least = step * value + ((point - v) ** 2).sum() / 2, case.least(v, step, lb, ub)
        assert reached <= least + (1e-6 if isinstance(case, Convex) else 1e-12) * (1 + abs(least))
        assert reached == pytest.approx(least, rel=1e-4, abs=1e-5)


@each_joint
def test_the_jacobian_matches_differences(name, box, rng):
    joint = joined(name, box)
    for scale, step in [(0.1, 0.05), (1.0, 0.4), (3.0, 1.1), (2.0, 5.0)]:
        v = scale * rng.normal(size=N)
        assert_jacobian(joint, v, step)
        assert_jacobian(joint, v, joint._even_steps(step * rng.uniform(0.3, 3.0, N)))


@each_joint
def test_the_structure_of_the_jacobian_is_exact(name, box, rng):
    joint = joined(name, box)
    for scale in [0.1, 1.0, 3.0]:
        jacobian = joint._linearize(scale * rng.normal(size=N), 0.7)[1]
        assert isinstance(jacobian, Diagonal) or not joint._separable
        if not isinstance(jacobian, Diagonal | LowRank):
            assert name.startswith(
                ("Nuclear", "Rank", "Stiefel", "PSDCone", "Blocks-nested", "Sum-Nuclear")
            )
            continue
        held = np.abs(jacobian.apply(np.eye(N))).max(axis=0) < 1e-12
        assert not jacobian.diagonal[held].any()
        if isinstance(jacobian, LowRank):
            assert not assert_low_rank(jacobian)[:, held].any()


@each_joint
def test_zeros_and_bounds_are_exact(name, box, rng):
    lb, ub = BOXES[box]
    joint = joined(name, box)
    for _ in range(10):
        point = joint.prox(rng.normal(size=N), 0.7)
        for limit in (0.0, lb, ub):
            gaps = np.abs(point - limit)
            assert not np.any((gaps > 0) & (gaps < 1e-12))


@each_joint
def test_extreme_points_and_steps_stay_in_the_domain(name, box, rng):
    joint = joined(name, box)
    for scale in [0.0, 1e-200, 1e-12, 1.0, 1e12, 1e18, 1e100]:
        for v in (scale * rng.normal(size=N), np.full(N, scale), np.full(N, -scale)):
            for step in [1e-12, 1e12]:
                point, jacobian = joint._linearize(v, step)
                assert np.isfinite(joint(point))
                assert np.isfinite(jacobian.apply(np.ones(N))).all()


@each_joint
def test_a_nan_comes_back_and_nothing_raises(name, box, rng):
    joint = joined(name, box)
    assert np.isnan(joint.prox(np.full(N, np.nan), 1.0)).any()
    for bad in [np.nan, np.inf, -np.inf]:
        v = np.r_[rng.normal(size=2), bad, bad, rng.normal(size=N - 4)]
        joint(v)
        joint._evaluate(v, 1.0)
        joint._linearize(v, 1.0)[1].apply(v)


@each_joint
def test_the_input_is_neither_changed_nor_returned(name, box, rng):
    joint = joined(name, box)
    outside = rng.normal(size=N)
    for v in (outside, joint.prox(outside, 1.0) / 2):
        v.flags.writeable = False
        for point in (joint.prox(v, 0.5), joint._evaluate(v, 0.5)[0], joint._linearize(v, 0.5)[0]):
            assert point.flags.writeable
            assert not np.shares_memory(point, v)


@each(WITH_PROX)
def test_uneven_steps_give_the_prox_in_their_metric(case, rng):
    op, v = solver_side(case.op), rng.normal(size=N)
    steps = op._even_steps(rng.uniform(0.2, 5.0, N))
    assert isinstance(steps, np.ndarray) == op._takes_step_arrays
    point = op._evaluate(v, steps)[0]
    for entry, step in enumerate(np.broadcast_to(steps, N)):
        assert point[entry] == pytest.approx(case.op.prox(v, step)[entry], abs=1e-13)


@each(WITH_PROX)
def test_the_public_methods_leak_no_warning(case):
    with np.errstate(all="raise"):
        for entry in [0.0, 1e-300, 1e300, np.inf, np.nan]:
            case.op(case.op.prox([entry] * N, 1))


@each(ALL)
def test_the_value_matches_the_reference(case, rng):
    for scale in [0.0, 0.02, 2.0]:
        x = scale * rng.normal(size=N)
        assert type(case.op(x.tolist())) is float
        assert case.op(x) == pytest.approx(case.value(x))


@each(ALL)
def test_convexity_is_declared_truthfully(case):
    assert case.op._convex == isinstance(case, Convex)


@each({name: case for name, case in WITH_PROX.items() if isinstance(case, Scalar)})
def test_the_prox_starts_to_jump_where_declared(case):
    def largest_jump(step):
        points = np.array([case.op._prox(np.full(N, t), step) for t in np.linspace(0, 4, 801)])
        return np.abs(np.diff(points, axis=0)).max()

    limit = case.op._continuous_below
    assert largest_jump(limit or 0.5) > 0.2
    assert not limit or largest_jump(0.9 * limit) < 0.06


@each(ALL)
def test_an_operator_is_an_immutable_value(case):
    op = case.op
    copy = pickle.loads(pickle.dumps(op))
    assert copy == op
    assert hash(copy) == hash(op)
    assert repr(copy) == repr(op)
    assert repr(op).startswith(f"{type(op).__name__}(")
    assert sum(op == other.op for other in ALL.values()) == 1
    with pytest.raises(FrozenInstanceError):
        op.weight = 2.0
    arrays = [value for value in copy._arguments().values() if isinstance(value, np.ndarray)]
    assert not any(array.flags.writeable for array in arrays)
