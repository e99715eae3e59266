"""The progress bar in a notebook. `test_checkpoints.py` watches it in a terminal."""

import itertools
import re
import sys
from types import SimpleNamespace

import pytest

from nested_risk._core.display import progress, stages


class Notebook:
    """A kernel's shell, with the outputs that a front end would hold and all that it drew."""

    kernel, execution_count = object(), 1

    def __init__(self):
        self.display_pub, self.outputs, self.drawn = self, {}, []

    def publish(self, data, *, transient, update):
        assert update == (transient["display_id"] in self.outputs)
        self.outputs[transient["display_id"]] = data
        self.drawn += data.values()


@pytest.fixture
def notebook(monkeypatch):
    """A notebook in which each look at the clock finds it 0.3 s later."""
    shell = Notebook()
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr("tqdm.std.time", itertools.count(0, 0.3).__next__)
    return shell


def work(label, steps=10):
    with progress(label, steps) as advance:
        for _ in range(steps):
            advance(1)


def test_stages_share_one_html_bar_that_ends_empty(notebook, capsys):
    with stages():
        work("Pilot")
        work("Training")
    shown = [re.search(r'>(\w+)</span><progress value="(\d+)"', s).groups() for s in notebook.drawn]
    assert ("Pilot", "100") in shown
    assert shown[-11:] == [("Training", str(percent)) for percent in range(0, 101, 10)]
    assert list(notebook.outputs.values()) == [{}]
    assert capsys.readouterr() == ("", "")


def test_the_time_left_follows_the_current_stage(notebook):
    with stages():
        with progress("Pilot", 10**6) as advance:
            for _ in range(10):
                advance(10**5)
        work("Training", steps=100)
    halfway = next(line for line in notebook.drawn if "Training" in line and ">50%" in line)
    spent, left = map(int, re.search(r"00:(\d+) so far, 00:(\d+) left", halfway).groups())
    assert spent > 10 and left == pytest.approx(spent, abs=2)
    assert "00:00 left" not in "".join(line for line in notebook.drawn if ">2%" in line)


def test_each_cell_has_one_output_for_all_its_bars(notebook):
    work("First")
    work("Second")
    assert len(notebook.outputs) == 1
    notebook.execution_count += 1
    work("Third")
    assert list(notebook.outputs.values()) == [{}, {}]


def test_an_interrupt_removes_the_bar(notebook):
    with pytest.raises(KeyboardInterrupt), progress("Pilot", 20) as advance:
        for _ in range(10):
            advance(1)
        raise KeyboardInterrupt
    assert notebook.drawn and list(notebook.outputs.values()) == [{}]


def test_quick_work_adds_no_output(notebook):
    work("Pilot", steps=1)
    assert not notebook.outputs


def test_a_shell_without_a_kernel_stores_nothing(notebook, monkeypatch, capsys):
    """The site's pages run in such a shell."""
    monkeypatch.delattr(Notebook, "kernel")
    work("Pilot")
    assert not notebook.outputs and capsys.readouterr() == ("", "")
