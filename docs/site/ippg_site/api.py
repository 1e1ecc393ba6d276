"""The API reference: a page for each public name, made from its docstring."""

import inspect

import ippg
from ippg import bridges, prox
from ippg.prox._builtin import Set

COMBINATIONS = ("Blocks", "Composed", "Rows", "Shifted", "Sum")
INTRODUCTION = """\
API reference
=============

These pages are made from the docstrings, so ``help()`` shows the same text. The functions are in
``ippg``, and the operators are in ``ippg.prox``. :doc:`/operators` compares the operators.
"""


def write(folder):
    folder.mkdir(parents=True)
    index = INTRODUCTION
    for title, (module, names) in _groups().items():
        index += f"\n{_heading(title, '-')}\n.. currentmodule:: {module.__name__}\n\n"
        index += ".. autosummary::\n   :toctree: .\n   :nosignatures:\n\n"
        index += "".join(f"   {name}\n" for name in names)
        for name in names:
            page = folder / f"{module.__name__}.{name}.rst"
            page.write_text(_page(module, name), encoding="utf-8")
    (folder / "index.rst").write_text(index, encoding="utf-8")


def _groups():
    functions = [name for name in ippg.__all__ if inspect.isfunction(getattr(ippg, name))]
    sets = [name for name in prox.__all__ if issubclass(getattr(prox, name), Set)]
    penalties = [name for name in prox.__all__ if name not in (*sets, *COMBINATIONS)]
    return {
        "Functions": (ippg, functions),
        "Classes": (ippg, ["Cache"]),
        "Penalties": (prox, penalties),
        "Sets": (prox, sets),
        "Combinations": (prox, COMBINATIONS),
        "Bridges": (bridges, ["from_casadi"]),
    }


def _page(module, name):
    if module is prox:
        body = f".. autoclass:: {name}\n\n   .. automethod:: __call__\n"
        if name != "Composed":  # it has no prox
            body += "   .. automethod:: prox\n"
    elif inspect.isclass(getattr(module, name)):
        body = f".. autoclass:: {name}\n"
    else:
        body = f".. autofunction:: {name}\n"
    return f"{_heading(name, '=')}\n.. currentmodule:: {module.__name__}\n\n{body}"


def _heading(title, rule):
    return f"{title}\n{rule * len(title)}\n"
