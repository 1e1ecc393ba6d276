import pytest

from ippg.solver import barrier, default


@pytest.fixture
def barrier_only(monkeypatch):
    """Send a problem of any size down the barrier path, with no SQP to mend its failures."""

    def refuse(*_):
        pytest.fail("the barrier path gave up")

    monkeypatch.setattr(barrier, "suits", lambda *_: "the barrier method")
    monkeypatch.setattr(default, "GENERAL", default.GENERAL._replace(run=refuse))
