"""The manual as a site: `python -m sphinx -W docs OUT`. It needs no network."""

import sys
from pathlib import Path

DOCS = Path(__file__).resolve().parent
sys.path[:0] = [str(DOCS.parent), str(DOCS / "site")]  # describe this checkout, not an install

import ippg  # noqa: E402

project = "ippg"
release = version = ippg.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "matplotlib.sphinxext.plot_directive",
    "numpydoc",
    "ippg_site",
]
exclude_patterns = ["site"]

myst_heading_anchors = 4  # the anchors that a git host makes
highlight_language = "none"
smartquotes = False  # it would turn the -- of a command's option into a dash

default_role = "py:obj"  # `L1` in a docstring becomes a link
autodoc_typehints = "none"  # the docstrings give the types in words
autosummary_generate = False  # ippg_site writes the pages
numpydoc_show_class_members = False
numpydoc_use_plots = True
plot_include_source = True
plot_formats = [("png", 100)]
plot_html_show_formats = plot_html_show_source_link = False

html_theme = "furo"
html_title = f"ippg {release}"
html_static_path = ["site/static"]
html_css_files = ["manual.css"]
html_show_copyright = html_copy_source = False
