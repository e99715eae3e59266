"""Files that earlier releases stored: all open, and give the numbers that they gave."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from problems import Noisy
from stored_runs import CHECKPOINTS, FOLDER, PROBLEMS, run, stored_scenarios

from nested_risk import AccuracyWarning
from nested_risk.cli import main
from nested_risk.estimators import load_result, single_stage, standard
from nested_risk.metamodels import load_metamodel
from nested_risk.risk import cvar
from nested_risk.simulation import GMWB, HedgedAnnuity

STORED = Path(__file__).parent / "stored"
CORRECTED = ["gmmb-lapse", "book-lapse"]
UNCORRECTED = [name for name in CHECKPOINTS if name not in CORRECTED]

pytestmark = [
    pytest.mark.filterwarnings("ignore:Only 20 scenarios are in the tail"),
    pytest.mark.filterwarnings("ignore:The margin is too small"),
    pytest.mark.filterwarnings("ignore:A lapse rate of 0.03 is for a month"),
]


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


@pytest.mark.slow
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


def assert_close(found, stored, share):
    """No value differs by more than this `share` of the spread of the `stored` ones."""
    assert found.shape == stored.shape
    assert np.abs(found - stored).max() <= share * stored.std()


def stored_result(name):
    return load_result(FOLDER / "estimates" / f"{name}.npz")


def copy_of_checkpoint(name, parent):
    return shutil.copytree(FOLDER / "checkpoints" / name, parent / "run")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.npz")}


@pytest.mark.filterwarnings("ignore:Ratchet's schedule has 'anniversary'")
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_stored_network_predicts_as_it_did(name):
    problem = PROBLEMS[name]()
    scenarios = stored_scenarios(name)
    network = load_metamodel(FOLDER / "networks" / f"{name}.npz")
    with np.load(FOLDER / "predictions.npz") as stored:
        assert_close(network.predict_losses(problem, scenarios), stored[f"{name}:losses"], 1e-3)
        deltas = np.atleast_3d(network.predict_deltas(problem, scenarios[:8]))
        stored_deltas = np.atleast_3d(stored[f"{name}:deltas"])
    for instrument in range(stored_deltas.shape[2]):
        assert_close(deltas[..., instrument], stored_deltas[..., instrument], 1e-3)


@pytest.mark.parametrize("name", ["gmwb", "gmwb-rho", "rider", "book"])
def test_a_stored_network_knows_its_problem(name):
    network = load_metamodel(FOLDER / "networks" / f"{name}.npz")
    result = single_stage(PROBLEMS[name](), stored_scenarios(name), network, 0, 0.75)
    assert [text for text in result.warnings if "metamodel" in text] == []


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_stored_result_opens_whole(name):
    result = stored_result(name)
    assert result.version == "0.2.0" and "CVaR" in result.summary()
    assert result.cvar == pytest.approx(result.losses[result.tail].mean())
    assert len(result.to_frame()) == 80
    assert (result.audit is not None) == (result.procedure == "single_stage")


@pytest.mark.parametrize("name", UNCORRECTED)
def test_a_finished_checkpoint_resumes_to_its_numbers(tmp_path, name):
    folder = copy_of_checkpoint(name, tmp_path)
    before = contents(folder)
    result = run(name, folder)
    stored = stored_result(name)
    assert np.array_equal(result.losses, stored.losses)
    assert result.cvar_interval == pytest.approx(stored.cvar_interval)
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("name", "lost"),
    [
        ("gmwb", ["chunk-tail*"]),
        ("gmwb", ["chunk-pilot-64.npz", "chunk-predictions.npz"]),
        ("gmwb-rho", ["chunk-standard-64.npz"]),
        ("rider", ["chunk-audit*", "chunk-pilot-0.npz"]),
        ("book", ["chunk-audit*", "chunk-pilot-64.npz"]),
    ],
)
def test_lost_chunks_of_a_checkpoint_are_computed_as_they_were(tmp_path, name, lost):
    folder = copy_of_checkpoint(name, tmp_path)
    paths = [path for pattern in lost for path in folder.glob(pattern)]
    assert len(paths) >= len(lost)
    for path in paths:
        path.unlink()
    assert_close(run(name, folder).losses, stored_result(name).losses, 1e-3)
    for path in paths:
        stored = np.load(FOLDER / "checkpoints" / name / path.name)["values"]
        assert_close(np.load(path)["values"], stored, 1e-3)


@pytest.mark.parametrize("name", ["gmwb", "rider", "book"])
def test_the_lost_network_of_a_checkpoint_is_trained_as_it_was(tmp_path, name):
    folder = copy_of_checkpoint(name, tmp_path)
    (folder / "metamodel.npz").unlink()
    (folder / "chunk-predictions.npz").unlink()
    assert_close(run(name, folder).predictions, stored_result(name).predictions, 0.02)


@pytest.mark.parametrize("name", CORRECTED)
def test_a_checkpoint_whose_delta_was_corrected_is_computed_afresh(tmp_path, name):
    folder = copy_of_checkpoint(name, tmp_path)
    before = contents(folder)
    with pytest.warns(AccuracyWarning, match="release 0.2.0.*corrected"):
        result = run(name, folder)
    assert np.array_equal(result.losses, run(name, None).losses)
    assert not np.array_equal(result.losses, stored_result(name).losses)
    assert contents(folder / "superseded-0.2.0") == before


@pytest.mark.parametrize("name", CORRECTED)
def test_a_network_whose_delta_was_corrected_is_warned_of(name):
    network = load_metamodel(FOLDER / "networks" / f"{name}.npz")
    with pytest.warns(AccuracyWarning, match="trained by release 0.2.0.*corrected"):
        single_stage(PROBLEMS[name](), stored_scenarios(name), network, 0, 0.75)


def repeated(command, folder):
    """The results of the stored record of `command`, and of the same run now."""
    record = FOLDER / "records" / f"{command}.json"
    assert main([command, "--config", str(record), "--out", str(folder)]) == 0
    return [json.loads(path.read_text())["result"] for path in (record, folder / record.name)]


def test_the_record_of_an_annuity_repeats_its_numbers(tmp_path):
    old, new = repeated("annuity", tmp_path)
    for name in ("value_at_risk", "cvar", "mean", "grid"):
        assert new[name] == pytest.approx(old[name], rel=1e-3)


@pytest.mark.slow
def test_the_record_of_a_book_repeats_its_numbers(tmp_path, monkeypatch):
    """A network is trained again, so the hedged tail is held only to the stored interval."""
    monkeypatch.chdir(FOLDER / "records")
    old, new = repeated("book", tmp_path)
    unhedged, hedged, _ = old["tails"]
    assert new["tails"][0]["estimate"] == pytest.approx(unhedged["estimate"], rel=1e-4)
    assert hedged["low"] < new["tails"][1]["estimate"] < hedged["high"]
    assert new["valuation"]["value"] == pytest.approx(old["valuation"]["value"], rel=1e-3)
