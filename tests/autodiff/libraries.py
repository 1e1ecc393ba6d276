"""Marks that skip a test unless its library is installed."""

from importlib.util import find_spec

import pytest

MODULES = {"jax": "jax.numpy", "torch": "torch"}


def needs(name):
    reason = f'autodiff="{name}" needs its extra: pip install ".[{name}]"'
    return () if find_spec(name) else pytest.mark.skip(reason=reason)


def only(name):
    return pytest.mark.parametrize("library", [pytest.param(name, marks=needs(name))])
