"""The benchmarks of several terms run at a tiny size, and their own checks of the answers pass."""

import numpy as np
import pytest

from tests.benchmarks import term_growth


@pytest.mark.parametrize("name", term_growth.CASES)
def test_a_growing_model_is_solved(name):
    assert term_growth.measure(name, 256).success


def test_models_agree_with_cvxpy():
    pytest.importorskip("sklearn")
    from tests.benchmarks import more_terms, terms

    for build in (terms.shortfall, terms.rebalancing, more_terms.chebyshev, more_terms.tracking):
        case = build(0.2, np.random.default_rng(0))
        assert terms.fault(case, terms.by_ippg(case, cap=60)[0], terms.by_cvxpy(case)[0]) is None
