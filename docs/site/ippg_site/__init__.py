"""A Sphinx extension that adds to the manual what only the site has.

The pages under docs/ stay plain Markdown, so that they also read on a git host. The navigation is
added as they are read, and the other pages are written to docs/generated/, which git ignores.
"""

import os
import re
import shutil
from pathlib import Path

from ippg_site import api, examples

GENERATED = "generated"
#: The sidebar. A page that is not named here is listed at the end of the user guide.
SECTIONS = {
    "User guide": [
        "tutorial",
        f"{GENERATED}/examples/index",
        "scipy",
        "operators",
        "recipes",
        "fitting",
        "derivatives",
        "bridges",
        "results",
        "sensitivity",
    ],
    "Reference": ["reference", f"{GENERATED}/api/index"],
    "How it works": ["method", "verdict", "paths/*", "benchmarks", "experiments"],
    "Project": ["code", f"{GENERATED}/changelog"],
}
LINK = re.compile(r"\]\(([^)\s#:]+)(#[^)\s]*)?\)")


def setup(app):
    app.connect("config-inited", write_pages)
    app.connect("source-read", adapt_page)
    return {"parallel_read_safe": True}


def write_pages(app, config):
    docs = Path(app.srcdir)
    generated = docs / GENERATED
    shutil.rmtree(generated, ignore_errors=True)
    api.write(generated / "api")
    examples.write(docs / "examples", generated / "examples")
    changelog = (docs.parent / "CHANGELOG.md").read_text(encoding="utf-8")
    changelog = relinked(changelog, docs, written_in=docs.parent, shown_in=generated)
    (generated / "changelog.md").write_text(changelog, encoding="utf-8")


def adapt_page(app, name, source):
    docs = Path(app.srcdir)
    if not name.startswith(f"{GENERATED}/"):
        folder = (docs / name).parent
        source[0] = relinked(source[0], docs, written_in=folder, shown_in=folder)
    if name == "index":
        source[0] += navigation(docs)


def relinked(text, docs, written_in, shown_in):
    """Point each relative link at the page that stands for its file on the site."""
    pages = {docs.parent / "CHANGELOG.md": docs / GENERATED / "changelog.md"}
    for script in docs.glob("examples/*.py"):
        pages[script] = docs / GENERATED / "examples" / f"{script.stem}.md"

    def relink(link):
        target = Path(os.path.normpath(written_in / link[1]))
        if not os.path.isfile(target):  # code such as f[0](x), or a mistake that Sphinx will report
            return link[0]
        path = Path(os.path.relpath(pages.get(target, target), shown_in))
        return f"]({path.as_posix()}{link[2] or ''})"

    return LINK.sub(relink, text)


def navigation(docs):
    sections = {
        caption: [page for entry in entries for page in _matching(docs, entry)]
        for caption, entries in SECTIONS.items()
    }
    listed = {"index"}.union(*sections.values())
    sections["User guide"] += [page for page in _matching(docs, "*") if page not in listed]
    return "".join(
        f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n" + "\n".join(pages) + "\n```\n"
        for caption, pages in sections.items()
    )


def _matching(docs, entry):
    if "*" not in entry:
        return [entry]
    pages = sorted(docs.glob(f"{entry}.md"))
    return [page.relative_to(docs).with_suffix("").as_posix() for page in pages]
