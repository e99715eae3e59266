"""Finish the notebooks that nbdev has staged for the site: list each class's methods."""

import importlib
import inspect
import json
import re
from functools import cached_property
from pathlib import Path


def members(cls: type) -> str:
    """A Markdown table of the documented methods and properties that `cls` has from the package."""
    rows: dict[str, str] = {}
    for owner in reversed(
        [base for base in cls.__mro__ if base.__module__.startswith("nested_risk")]
    ):
        for name, member in vars(owner).items():
            attribute = isinstance(member, property | cached_property)
            if (
                name.startswith("_")
                or not (attribute or inspect.isroutine(member))
                or not member.__doc__
            ):
                continue
            call = ""
            if not attribute:
                taken = inspect.signature(getattr(owner, name)).parameters.values()
                plain = (str(p.replace(annotation=p.empty)) for p in taken if p.name != "self")
                call = f"({', '.join(plain)})"
            prefix = cls.__name__ if isinstance(member, classmethod | staticmethod) else ""
            rows[name] = f"| `{prefix}.{name}{call}` | {' '.join(member.__doc__.split())} |\n"
    return "\n\n| Member | Meaning |\n|---|---|\n" + "".join(rows.values()) if rows else ""


def polish(path: Path, staged: Path) -> None:
    notebook = json.loads(path.read_text("utf-8"))
    module = ".".join(path.relative_to(staged).with_suffix("").parts[1:])
    module = re.sub(r"^(core|compiler)\.", r"_\1.", module)
    for cell in notebook["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "raw":  # nbdev repeats the page's name, and smalldocs objects
            cell["source"] = re.sub(r"output-file: .*\n", "", source)
        elif cell.pop("has_sd", False) and (shown := re.search(r"show_doc\((\w+)\)", source)):
            documented = getattr(importlib.import_module(f"nested_risk.{module}"), shown[1])
            data = cell["outputs"][0]["data"]
            text = re.sub(r"ForwardRef\('(.*?)'\)", r"\1", "".join(data["text/markdown"]))
            data["text/markdown"] = text + (
                members(documented) if isinstance(documented, type) else ""
            )
    path.write_text(json.dumps(notebook), "utf-8")
