"""The examples, the docstrings and the manual's code run as written, and its links resolve."""

import doctest
import inspect
import re
import runpy
import sys
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

import ippg

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("docs/paths/*.md")])
EXAMPLES = sorted(ROOT.glob("docs/examples/*.py"))
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PUBLIC = [
    member
    for module in (ippg, ippg.prox)
    for member in map(vars(module).get, module.__all__)
    if callable(member)
]


def name(path):
    return path.relative_to(ROOT).as_posix()


def python_blocks(page):
    """Each block is padded, so that a traceback gives its line in the page."""
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, block.start(2)) + block[2]
        for block in FENCED.finditer(text)
        if block[1] == "python"
    ]


def prose(page):
    return FENCED.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def relative_links(page):
    targets = re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page)))
    return [target for target in targets if "://" not in target]


def documented_parameters(member):
    section = re.search(r"^Parameters\n-+\n(.*?)^\w+\n-+$", inspect.getdoc(member), re.M | re.S)
    entries = re.findall(r"^[^\s:][^:\n]*", section[1], re.M) if section else []
    return set(re.findall(r"\w+", " ".join(entries)))


def skip_without_extras(path):
    pattern = r"^import (jax|torch|casadi|cvxpy|pandas)\b"
    for extra in re.findall(pattern, path.read_text(encoding="utf-8"), re.M):
        least = "1.9" if extra == "cvxpy" else None
        pytest.importorskip(extra, least, reason=f"{name(path)} needs {extra}")


@pytest.fixture
def in_empty_folder(tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")
    for module in ("cyipopt", "cyipopt.exceptions"):  # a page installs the bridge under this name
        if getattr(sys.modules.get(module), "__name__", "").startswith("ippg"):
            del sys.modules[module]


@pytest.mark.parametrize("script", EXAMPLES, ids=name)
def test_example_runs(script, in_empty_folder, capsys):
    skip_without_extras(script)
    # An example whose solve fails raises SystemExit with the solver's message.
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed
    assert set(re.findall(r"Wrote (\S+)", printed)) == {path.name for path in Path().iterdir()}


@pytest.mark.parametrize("page", [page for page in PAGES if python_blocks(page)], ids=name)
def test_page_runs_from_top_to_bottom(page, in_empty_folder):
    skip_without_extras(page)
    namespace = {"__name__": "__main__"}
    for block in python_blocks(page):
        exec(compile(block, str(page), "exec"), namespace)


@pytest.mark.parametrize("member", PUBLIC, ids=lambda member: member.__name__)
def test_docstring_describes_each_parameter(member):
    assert documented_parameters(member) == set(inspect.signature(member).parameters)


@pytest.mark.parametrize("member", PUBLIC, ids=lambda member: member.__name__)
def test_docstring_example_gives_what_it_shows(member, in_empty_folder):
    example = doctest.DocTestParser().get_doctest(member.__doc__, {}, member.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed


def test_readme_example_finds_the_three_entries(capsys):
    exec(python_blocks(ROOT / "README.md")[0], {})
    printed = capsys.readouterr().out
    assert printed.startswith("Solved") and "[0 1 2]" in printed


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_relative_links_resolve(page):
    broken = []
    for link in relative_links(page):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_readme_lists_every_page():
    assert {name(page) for page in ROOT.glob("docs/*.md")} <= set(
        relative_links(ROOT / "README.md")
    )


def test_ci_runs_the_readme_test_command():
    blocks = FENCED.findall((ROOT / "README.md").read_text(encoding="utf-8"))
    (command,) = [code for language, code in blocks if language == "sh" and "pytest" in code]
    assert command.strip() in (ROOT / ".ci" / "run").read_text(encoding="utf-8").splitlines()
