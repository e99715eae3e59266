"""The package as a whole: its imports, its reference, and files stored by earlier releases."""

import importlib
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from problems import Noisy

import nested_risk
from nested_risk.cli import main
from nested_risk.estimators import load_result, standard
from nested_risk.metamodels import load_metamodel
from nested_risk.risk import cvar
from nested_risk.simulation import GMWB, HedgedAnnuity

STORED = Path(__file__).parent / "stored"
PARTS = {
    "_core": [],
    "_compiler": [],
    "risk": [],
    "levy": ["_compiler"],
    "msrm": [],
    "metamodels": [],
    "estimators": [],
    "simulation": ["levy", "_compiler"],
    "files": ["simulation"],
    "reports": ["simulation", "metamodels", "estimators"],
}


def test_light_parts_load_neither_torch_nor_matplotlib():
    code = (
        "import sys\n"
        "from nested_risk import cli, estimators, files, levy, metamodels, msrm, simulation\n"
        "from nested_risk import reports\n"
        "assert not {'torch', 'matplotlib', 'fastcore', 'cupy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("part", PARTS)
def test_imports_run_one_way(part):
    root = Path(nested_risk.__file__).parent
    for path in [*root.glob(f"{part}/**/*.py"), *root.glob(f"{part}.py")]:
        prefix = re.escape("." * len(path.relative_to(root).parts))
        used = set(
            re.findall(rf"^ *from (?:{prefix}|nested_risk\.)(\w+)", path.read_text("utf-8"), re.M)
        )
        assert used <= {part, "_core", "risk", *PARTS[part]}, path.name


@pytest.mark.parametrize("part", list(PARTS)[2:])
def test_every_public_name_is_in_the_reference(part):
    listed = (STORED.parent.parent / "nbs" / "api" / "index.ipynb").read_text("utf-8")
    names = importlib.import_module(f"nested_risk.{part}").__all__
    assert [name for name in names if f"[`{name}`]" not in listed] == []


@pytest.mark.parametrize("name", ["MLR", "QPR", "FNN", "RNN", "LSTM", "DeltaNet"])
def test_stored_metamodels_predict_as_they_did(name):
    model, expected = load_metamodel(STORED / f"{name}-1.npz"), np.load(STORED / "predictions.npz")
    problem, prices = HedgedAnnuity(GMWB(6, withdrawal=0.15)), expected["prices"]
    found = (
        model.predict_losses(problem, prices)
        if name == "DeltaNet"
        else model.predict(problem.features(prices))
    )
    assert found == pytest.approx(expected[name], abs=1e-3)


def test_a_stored_checkpoint_resumes_to_the_stored_result(tmp_path):
    shutil.copytree(STORED / "checkpoint-1", tmp_path / "run")
    problem, stored = Noisy(), load_result(STORED / "result-1.npz")
    resumed = standard(problem, np.arange(128.0), level=0.75, checkpoint=tmp_path / "run")
    assert np.array_equal(resumed.losses, stored.losses) and problem._calls == []
    assert stored.cvar == pytest.approx(cvar(stored.losses, 0.75)) and "CVaR" in stored.summary()


def test_a_stored_record_repeats(tmp_path):
    """The scenarios are the same. The inner paths are another release's, and differ by noise."""
    record = STORED / "record-1.json"
    assert main(["annuity", "--config", str(record), "--out", str(tmp_path)]) == 0
    old, new = (json.loads(p.read_text())["result"] for p in (record, tmp_path / "annuity.json"))
    assert new["grid"] == pytest.approx(old["grid"])
    problem = HedgedAnnuity(GMWB(6, withdrawal=0.15))
    scenarios = problem.scenarios(600, seed=1)
    noise = np.std([cvar(problem.losses(scenarios, 100, seed)) for seed in range(40)], ddof=1)
    assert new["cvar"] == pytest.approx(old["cvar"], abs=4 * np.sqrt(2) * noise)
