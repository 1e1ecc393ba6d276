"""What a term tells the solver of itself agrees with its value."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from ippg import prox as P
from ippg.term import Term, normal_form
from tests.prox.cases import ALL, CENTER, WEIGHTS, Convex, N, each

SLACK = 1e-9


def terms_of(op):
    """Each term of the normal form, with its number of entries."""
    direct, images, _ = normal_form(op, N)
    return [(direct, N)] * (direct is not None) + [(i.term, i.matrix.shape[0]) for i in images]


def value_of_kinks(kinks, w):
    offset = w[kinks.entries] - kinks.center
    offset[np.abs(offset) < SLACK] = 0
    slope = np.clip(np.where(offset == 0, 0, offset / kinks.softness), kinks.low, kinks.high)
    if np.isinf(slope).any():
        return np.inf
    return np.sum(slope * offset - kinks.softness * slope**2 / 2)


def best_extras(structure, u):
    """They appear only in sharp kinks, so a linear program finds them."""
    n, extra, (entries, center, low, high, _) = len(u), structure.extra, structure.kinks
    rows = np.vstack([np.eye(n + extra), structure.matrix.toarray()])[entries]
    used = rows[:, n:].any(axis=1)
    rows, center, low, high = rows[used], center[used], low[used], high[used]
    # Each offset is split into a part above the center and a part below it.
    slopes, eye = np.r_[high, -low], np.eye(len(rows))
    found = linprog(
        np.r_[np.zeros(extra), np.where(np.isinf(slopes), 0, slopes)],
        A_eq=np.c_[rows[:, n:], -eye, eye],
        b_eq=center - rows[:, :n] @ u,
        bounds=[(None, None)] * extra + [(0, 0 if np.isinf(slope) else None) for slope in slopes],
    )
    return found.x[:extra] if found.success else np.zeros(extra)


def value_of(structure, u):
    w = np.r_[u, best_extras(structure, u)] if structure.extra else u
    w = w if structure.matrix is None else np.r_[w, structure.matrix @ w]

    def groups(table):
        return np.split(w[table.entries] - table.center, np.cumsum(table.sizes))[:-1]

    if any(np.linalg.norm(cone[1:]) > cone[0] + SLACK for cone in groups(structure.cones)):
        return np.inf
    norms = structure.norms.weight @ [np.linalg.norm(group) for group in groups(structure.norms)]
    return value_of_kinks(structure.kinks, w) + norms


@each({name: case for name, case in ALL.items() if isinstance(case, Convex)})
def test_the_structure_has_the_value_of_the_term(case, rng):
    for term, n in terms_of(P.Shifted(1.5 * case.op, CENTER)):
        structure = term.structure(n)
        assert (structure is None) == term.spectral
        if structure is not None:
            far = 3 * rng.normal(size=n)
            near = term.prox(far, 0.1)
            for u in (far, near, near + 1e-3 * (far - near)):
                assert value_of(structure, u) == pytest.approx(term.value(u), abs=1e-8)


@each({name: case for name, case in ALL.items() if not isinstance(case, Convex)})
def test_a_term_that_is_not_convex_has_no_structure(case):
    assert all(term.structure(n) is None for term, n in terms_of(case.op))


@each(ALL)
def test_a_multiple_scales_the_value_and_the_step(case, rng):
    v, tripled = rng.normal(size=N), np.float64(3) * case.op
    assert tripled(v) == pytest.approx(3 * case.op(v))
    for (term, n), (single, _) in zip(terms_of(tripled), terms_of(case.op), strict=True):
        v = rng.normal(size=n)
        assert_allclose(term.prox(v, 0.2), single.prox(v, 0.6), atol=1e-12)


@each({name: case for name, case in ALL.items() if case.op._separable and case.op._convex})
def test_the_slopes_are_the_one_sided_derivatives(case, rng):
    term = normal_form(case.op, N).direct
    x, h = term.prox(rng.normal(size=N), 0.5), 1e-7
    slopes, value = term.slopes(x), term.value(x)
    for side, slope in ((-h, slopes.left), (h, slopes.right)):
        measured = [(term.value(x + side * axis) - value) / side for axis in np.eye(N)]
        assert_allclose(slope, measured, atol=1e-6)
    assert np.all((slopes.below <= x) & (x <= slopes.above))


def test_a_smooth_term_gives_its_derivatives():
    term = normal_form(P.Huber(1.0) + 2 * P.Shifted(P.SumSquares(), 1.0), 2).direct
    value, gradient, curvature = term.derivatives(np.array([0.5, 3.0]))
    assert term.smooth
    assert (value, gradient.tolist(), curvature.tolist()) == (6.875, [-0.5, 5], [3, 2])
    assert not Term(P.L1()).smooth


@pytest.mark.parametrize(
    ("op", "even"),
    [
        (P.L1(WEIGHTS) + P.SumSquares() + P.Box(-3, 3), True),
        (2 * P.SCAD(0.5) + P.SumSquares(), True),
        (P.L1() + P.Shifted(P.L1(), CENTER), False),
        (P.Hinge(), False),
    ],
    ids=repr,
)
def test_absolute_values_have_the_subgradients_of_the_term(op, even, rng):
    term, v = normal_form(op, N).direct, 2 * rng.normal(size=N)
    x = term.prox(v, 0.3)
    kinks = term.absolute_values(x)
    assert (kinks is not None) == even
    if even:
        assert_allclose(kinks.nearest_subgradient(x, (v - x) / 0.3), (v - x) / 0.3, atol=1e-12)


@pytest.mark.parametrize(
    "name", ["L0", "Cardinality", "SemiContinuous", "Sum-count", "Sum-trades", "Sum-lots"]
)
def test_a_count_and_the_rest_add_up_to_the_term(name, rng):
    term = normal_form(ALL[name].op, N).direct
    count, rest = term.counting(N)
    for x in (v := rng.normal(size=N), term.prox(v, 0.5)):
        assert count.value(x) + (rest.value(x) if rest else 0) == pytest.approx(term.value(x))
