"""A page for each example, with what it printed and drew when the site was built."""

import ast
import io
import os
import runpy
import shutil
from contextlib import redirect_stdout
from pathlib import Path

#: Too large to install for the site alone. Without them, an example shows its stored plot.
OPTIONAL = ("jax", "torch")
INTRODUCTION = """\
# Examples

Each example is a script that you can run in a clone, after `pip install ".[examples]"`.

| Example | Problem |
|---|---|
"""


def write(scripts, folder):
    folder.mkdir(parents=True)
    index = INTRODUCTION
    for script in sorted(scripts.glob("*.py")):
        description, code = _split(script)
        page = f"# {_title(script)}\n\n{description}\n\n## Result\n\n{_result(script, folder)}\n"
        page += f"## Code\n\nThis is {{download}}`{script.name} </examples/{script.name}>`.\n\n"
        page += f"```python\n{code}\n```\n"
        (folder / f"{script.stem}.md").write_text(page, encoding="utf-8")
        index += f"| [{_title(script)}]({script.stem}.md) | {description.splitlines()[0]} |\n"
    index += "\n```{toctree}\n:hidden:\n:glob:\n\n*\n```\n"
    (folder / "index.md").write_text(index, encoding="utf-8")


def _title(script):
    return script.stem.replace("_", " ").capitalize()


def _split(script):
    """The script's docstring, and the code after it."""
    source = script.read_text(encoding="utf-8")
    module = ast.parse(source)
    code = "\n".join(source.splitlines()[module.body[0].end_lineno :])
    return ast.get_docstring(module), code.strip()


def _result(script, folder):
    pictures = folder / script.stem
    pictures.mkdir()
    try:
        printed = _run(script, pictures)
    except ModuleNotFoundError as missing:
        if missing.name not in OPTIONAL:
            raise
        printed = f"(Run the example to see what it prints. It needs {missing.name}.)\n"
        for stored in script.parents[1].glob(f"images/{script.stem}.png"):
            shutil.copy(stored, pictures)
    shown = "".join(
        f"![The plot that {script.name} draws]({script.stem}/{picture.name})\n\n"
        for picture in sorted(pictures.glob("*.png"))
    )
    return f"{shown}```text\n{printed}```\n"


def _run(script, folder):
    before, printed = Path.cwd(), io.StringIO()
    os.chdir(folder)
    try:
        with redirect_stdout(printed):
            runpy.run_path(str(script), run_name="__main__")
    finally:
        os.chdir(before)
    return printed.getvalue()
