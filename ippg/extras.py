"""Optional libraries, which are imported only when a call needs them."""

from __future__ import annotations

from importlib import import_module
from typing import Any


def import_extra(name: str, needed_by: str) -> Any:
    """The library, which the extra of the same name installs."""
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(
            f"{needed_by} needs {name}, which is not installed. Install ippg with its extra: in "
            f'the clone, run pip install ".[{name}]"'
        ) from error
