"""A success is a property of the point: no restart improves on it, and no disguise changes it."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ippg import minimize_ip
from tests.solver.fits import SIDES, draw

# A seed has no simpler neighbour, so shrinking would only cost time.
FEW = settings(
    derandomize=True, deadline=None, database=None, max_examples=4, phases=[Phase.generate]
)
SEEDS = st.integers(0, 10_000)
pytestmark = [
    pytest.mark.parametrize("side", SIDES),
    pytest.mark.parametrize("derivatives", [True, False], ids=["jac", "differences"]),
]


def in_raw_units(fit, seed):
    rng, n = np.random.default_rng(seed), fit.best.size
    return fit.disguised(
        unit=10 ** rng.uniform(-5, 5, None if fit.side == "ball" else n),
        offset=10 ** rng.uniform(0, 5, n) * (rng.random(n) < 0.5),
        scale=10 ** rng.uniform(-8, 8),
        constant=10 ** rng.uniform(0, 5),
    )


@FEW
@given(seed=SEEDS, distance=st.sampled_from([2, 40]), uncentred=st.booleans())
def test_a_cold_restart_from_a_success_gains_nothing(seed, distance, uncentred, side, derivatives):
    fit = draw(seed, side, 4, distance, uncentred).disguised(derivatives=derivatives)
    fit = in_raw_units(fit, seed)
    first = minimize_ip(**fit.keywords())
    assert first.success, first.message
    again = minimize_ip(**fit.keywords() | {"x0": first.x})
    assert again.success, again.message
    assert abs(fit.excess(first.x)) < 1e-5
    assert fit.excess(first.x) - fit.excess(again.x) < 1e-5


@FEW
@given(seed=SEEDS)
def test_units_offsets_and_scale_give_the_same_answer(seed, side, derivatives):
    plain = draw(seed, side).disguised(derivatives=derivatives)
    for fit, digits in ((plain, 1e-5), (in_raw_units(plain, seed), 2e-4)):
        result = minimize_ip(**fit.keywords())
        assert result.success, result.message
        assert_allclose(fit.plain(result.x), fit.best, rtol=0, atol=digits)
