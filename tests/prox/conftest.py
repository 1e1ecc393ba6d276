import numpy as np
import pytest


@pytest.fixture
def rng():
    """A seeded generator, under the errstate in which the solver calls the private methods."""
    with np.errstate(all="ignore"):
        yield np.random.default_rng(1)
