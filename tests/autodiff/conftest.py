from importlib import import_module

import pytest

from tests.autodiff.libraries import MODULES, needs


@pytest.fixture(params=[pytest.param(name, marks=needs(name)) for name in MODULES])
def library(request):
    return request.param


@pytest.fixture
def xp(library):
    return import_module(MODULES[library])
