"""The site's reference: every parameter is described, and pages are staged."""

import json
import re
from pathlib import Path

import parameters
import pytest
from reference import Entries
from stage_pages import stage


def test_every_public_parameter_is_described():
    """`python scripts/parameters.py` lists what is missing."""
    items = parameters.public_names()
    assert items
    assert {n: names for n, item in items.items() if (names := parameters.undescribed(item))} == {}


EXAMPLE = """
from dataclasses import KW_ONLY, dataclass, field

@dataclass
class Base:
    rate: float = 0.002  # Log return on cash a period
    # Years to run,
    # from today
    term: int = field(default=10)

    def value(
        self,
        spot,  # Today's price
    ):
        "The value."

@dataclass
class Option(Base):
    rate: float = 0.0
    _: KW_ONLY
    strike: float = 1  # type: ignore[assignment]

    def value(self, spot): ...

    def bump(self, size, sign, seed):  # This is about neither
        "Move by `size`."
"""


def test_descriptions_are_read_inherited_and_missed(tmp_path, monkeypatch):
    (tmp_path / "nested_risk_example.py").write_text(EXAMPLE)
    monkeypatch.syspath_prepend(tmp_path)
    option = __import__("nested_risk_example").Option
    assert parameters.parameters_of(option) == [
        ("rate", "float", "0.0", "Log return on cash a period", False),
        ("term", "int", "10", "Years to run, from today", False),
        ("strike", "float", "1", "", True),
    ]
    assert parameters.undescribed(option) == ["strike", "bump(sign)"]


def staged_cells(folder, *sources):
    cells = [{"cell_type": "code", "source": source} for source in sources]
    title = {"cell_type": "markdown", "source": "# Risk: measures\n\n> Of the tail."}
    (folder / "nbs" / "api").mkdir(parents=True)
    (folder / "nbs" / "api" / "risk.ipynb").write_text(json.dumps({"cells": [title, *cells]}))
    stage(folder / "nbs", folder / "staged")
    page = json.loads((folder / "staged" / "api" / "risk.ipynb").read_text())
    return [cell["source"] for cell in page["cells"][2:]]


def test_a_public_name_gets_its_entry_and_options_survive(tmp_path):
    entry, code, figure = staged_cells(
        tmp_path, "#| hide\nx = 1", "#| export\ndef cvar(): ...", "#| fig-cap: The tail\nplot()"
    )
    line = int(re.search(r"source/nested_risk.risk.html#line-(\d+)", entry)[1])
    assert parameters.source_of("nested_risk.risk").lines[line - 1].startswith("def cvar(")
    assert "Confidence level" in entry and code.startswith("#| code-fold: true\n")
    assert figure == '#| fig-cap: "The tail"\nplot()'


def test_an_option_that_the_renderer_would_drop_is_refused(tmp_path):
    with pytest.raises(ValueError, match="put quotes around"):
        staged_cells(tmp_path, "#| fig-cap: Left: the tail\nplot()")


def test_a_method_stands_once_on_a_page():
    entries = Entries(Path("api/simulation/contracts/guarantees.ipynb"))
    first, second = (entries.entry(f"nested_risk.simulation.{name}") for name in ("GMWB", "GMMB"))
    assert ".project(growth)" in first and ".project(" not in second
    assert "guarantees.ipynb#gmwb" in second and "as a share of the premium" in second
    assert "`withdrawal`" not in second, "A GMMB fixes that at zero"
