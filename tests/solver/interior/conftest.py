import pytest

from ippg.solver.driver.choose import forced


@pytest.fixture
def barrier_only():
    """Send a problem of any size to the interior method, with no SQP to mend its failures."""
    with forced("interior"):
        yield
