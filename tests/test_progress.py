"""The progress bar in a notebook. `test_checkpoints.py` watches it in a terminal."""

import re
import sys
from types import SimpleNamespace

import pytest

from nested_risk._core.display import progress, stages

CLOCK = SimpleNamespace(seconds=0.0)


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
    """A notebook whose clock moves only when `work` does."""
    shell = Notebook()
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr("tqdm.std.time", lambda: CLOCK.seconds)
    return shell


def work(label, steps=10, each=1, interrupt=False):
    """Take half a second over each step."""
    with progress(label, steps * each) as advance:
        for _ in range(steps):
            CLOCK.seconds += 0.5
            advance(each)
        if interrupt:
            raise KeyboardInterrupt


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
        work("Pilot", each=10**5)
        work("Training", steps=100)
    assert any("Training" in s and ">2%, 00:01 so far, 00:49 left" in s for s in notebook.drawn)


def test_each_cell_has_one_output_for_all_its_bars(notebook):
    work("First")
    work("Second")
    assert len(notebook.outputs) == 1
    notebook.execution_count += 1
    work("Third")
    assert list(notebook.outputs.values()) == [{}, {}]


def test_an_interrupt_removes_the_bar(notebook):
    with pytest.raises(KeyboardInterrupt):
        work("Pilot", interrupt=True)
    assert notebook.drawn and list(notebook.outputs.values()) == [{}]


def test_quick_work_adds_no_output(notebook):
    work("Pilot", steps=1)
    assert not notebook.outputs


def test_a_shell_without_a_kernel_stores_nothing(notebook, monkeypatch, capsys):
    """The site's pages run in such a shell."""
    monkeypatch.delattr(Notebook, "kernel")
    work("Pilot")
    assert not notebook.outputs and capsys.readouterr() == ("", "")
