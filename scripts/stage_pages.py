"""Turn the notebooks into the pages that Quarto or smalldocs renders. Nothing is run.

A public name gets its reference entry where it is defined, with the code folded below it. A page
without public names is about internals, so its exported code stands open. A cell may choose for
itself with `#| code-fold: true` or `#| code-fold: show`.
"""

import ast
import json
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml
from parameters import public_names
from reference import Entries, page_of

Cell = dict[str, Any]


def _text_cell(text: str, kind: str = "markdown") -> Cell:
    return {"cell_type": kind, "metadata": {}, "source": text}


def _title(cell: Cell, page: Path) -> Iterator[Cell]:
    found = re.fullmatch(r"# (.*?)\n+> (.*?)(\n\n.*)?", "".join(cell["source"]).strip(), re.S)
    if not found:
        raise ValueError(f"{page} must start with '# Title', a blank line and '> Description'.")
    front = yaml.safe_dump({"title": found[1], "description": found[2]}, allow_unicode=True)
    yield _text_cell(f"---\n{front}---", "raw")
    yield _text_cell(found[3] or "")


def _options(source: str, page: Path) -> tuple[dict[str, Any], set[str], str]:
    """A cell's Quarto options, its nbdev directives, and its code."""
    options: dict[str, Any] = {}
    directives, lines = set(), source.splitlines()
    while lines and (found := re.match(r"# ?\| *(([\w-]+)(:?).*)", lines[0])):
        lines.pop(0)
        try:
            options |= yaml.safe_load(found[1]) if found[3] else {}
        except yaml.YAMLError:
            raise ValueError(f"{page}: put quotes around the value in '{found[0]}'.") from None
        directives.add(found[2])
    return options, directives, "\n".join(lines)


def _defined(code: str) -> list[str]:
    kinds = ast.FunctionDef | ast.ClassDef
    return [*{node.name: 1 for node in ast.parse(code).body if isinstance(node, kinds)}]


def _staged(cells: list[Cell], entries: Entries) -> Iterator[Cell]:
    page = entries.page
    public = {
        i.__name__: name for name, i in public_names().items() if page_of(i.__module__) == page
    }
    yield from _title(cells[0], page)
    for cell in cells[1:]:
        if cell["cell_type"] != "code":
            yield cell
            continue
        options, directives, code = _options("".join(cell["source"]), page)
        if directives & {"hide", "default_exp"} or code.startswith("from __future__"):
            continue
        if directives & {"export", "exporti"}:
            names = _defined(code)
            yield from (_text_cell(entries.entry(public[n])) for n in names if n in public)
            if public:
                summary = f"The code of {', '.join(names)}" if names else "Code"
                options = {"code-fold": True, "code-summary": summary} | options
        header = "".join(f"#| {key}: {json.dumps(value)}\n" for key, value in options.items())
        yield cell | {"source": header + code}


def stage(notebooks: Path, staged: Path) -> set[str]:
    """Fill the folder `staged`, and return the modules to whose source its pages link."""
    shutil.rmtree(staged, ignore_errors=True)
    shutil.copytree(notebooks, staged, ignore=shutil.ignore_patterns(".*", "__pycache__", "*.py"))
    modules = set()
    for path in staged.rglob("*.ipynb"):
        notebook, entries = json.loads(path.read_text("utf-8")), Entries(path.relative_to(staged))
        cells = _staged(notebook["cells"], entries)
        notebook["cells"] = [cell | {"id": f"cell-{k}"} for k, cell in enumerate(cells)]
        path.write_text(json.dumps(notebook), "utf-8")
        modules |= entries.modules
    return modules
