"""Runs that are interrupted, killed, damaged or out of space, with real processes and files."""

import os
import pty
import shutil
import signal
import subprocess
import sys
import termios
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from problems import Fixed, Hidden, Noisy

from nested_risk._core import storage
from nested_risk.estimators import load_result, single_stage, standard, two_stage
from nested_risk.metamodels import FNN, QPR, DeltaNet, load_metamodel

NORMAL = np.random.default_rng(1).standard_normal(4000)
JOB = """
import signal, sys
import numpy as np
from problems import Fixed, Slow
from nested_risk.estimators import two_stage

signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits SIG_IGN
folder, scenarios = sys.argv[1], np.random.default_rng(1).standard_normal(4000)
problem = Slow(folder + "/log", float(sys.argv[2]))
{before}
result = two_stage(problem, scenarios, Fixed(np.positive), seed=2, checkpoint=folder + "/run")
result.save(folder + "/result")
"""


def launch(folder, seconds, before="", **streams):
    (folder / "log").mkdir(exist_ok=True)
    command = [sys.executable, "-c", JOB.format(before=before), str(folder), str(seconds)]
    return subprocess.Popen(
        command, cwd=Path(__file__).parent, **streams or {"stderr": subprocess.PIPE}
    )


def wait_for_chunks(job, folder, pattern, count):
    while len(list(folder.glob(f"run/{pattern}"))) < count:
        assert job.poll() is None
        time.sleep(0.01)


def contents(folder):
    return {
        path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.glob("[!.]*")
    }


def assert_resumes(folder):
    kept = contents(folder / "run")
    job = launch(folder, 0)
    assert job.communicate(timeout=120)[1] == b"" and job.returncode == 0
    expected = two_stage(Noisy(), NORMAL, Fixed(np.positive), seed=2)
    result = load_result(folder / "result")
    assert np.array_equal(result.losses, expected.losses) and result.budget == expected.budget
    assert kept.items() < contents(folder / "run").items(), "Finished chunks must not be redone"
    assert not list(folder.glob("run/.*"))


@pytest.mark.parametrize(("stop", "stage"), [(signal.SIGINT, "pilot"), (signal.SIGKILL, "tail")])
@pytest.mark.slow
def test_a_stopped_run_resumes(tmp_path, stop, stage):
    job = launch(tmp_path, 0.1 if stage == "pilot" else 0.06)
    wait_for_chunks(job, tmp_path, f"chunk-{stage}*", 2)
    job.send_signal(stop)
    job.communicate(timeout=60)
    assert job.returncode == -stop
    assert_resumes(tmp_path)


@pytest.mark.slow
def test_a_full_disk_loses_nothing(tmp_path):
    """The kernel refuses to let a file grow: the pilot's chunks fit, and the predictions do not."""
    job = launch(
        tmp_path, 0, "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))"
    )
    message = job.communicate(timeout=120)[1].decode().splitlines()[-1]
    assert "Cannot write" in message and "free space" in message
    assert len(list(tmp_path.glob("run/chunk-pilot*"))) == 32
    assert_resumes(tmp_path)


@pytest.mark.slow
def test_one_progress_bar_in_a_terminal(tmp_path):
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    job, shown = launch(tmp_path, 0.06, stderr=terminal), b""
    os.close(terminal)
    while b"Stage 2" not in shown:
        shown += (text := os.read(screen, 4096))
        assert text
    job.kill()
    job.wait()
    os.close(screen)
    assert b"Pilot" in shown and b"%|" in shown and b"\n" not in shown


@pytest.mark.parametrize("name", ["chunk-standard-64.npz", "manifest.npz"])
@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[:-30], lambda b: b[:400] + bytes([b[400] ^ 1]) + b[401:]],
    ids=["empty", "cut", "bit"],
)
def test_only_what_is_damaged_is_recomputed(tmp_path, name, damage):
    first, problem = standard(Noisy(), NORMAL[:2000], seed=2, checkpoint=tmp_path), Noisy()
    (tmp_path / name).write_bytes(damage((tmp_path / name).read_bytes()))
    assert np.array_equal(
        standard(problem, NORMAL[:2000], seed=2, checkpoint=tmp_path).losses, first.losses
    )
    redone = 2 if name.startswith("chunk") else 0
    assert len(problem._calls) - redone in (1, 2), "The probe takes half of one or two chunks"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 3}, "seed is 3 and was 2"),
        ({"n_inner": 500}, "n_inner is 500"),
        ({"problem": Noisy(2.0)}, "problem.noise is 2.0"),
        ({"scenarios": np.append(NORMAL[:-1], 0)}, "scenarios holds other values"),
    ],
)
def test_another_runs_folder_is_refused_and_untouched(tmp_path, change, message):
    call = {"problem": Noisy(), "scenarios": NORMAL, "seed": 2, "checkpoint": tmp_path}
    standard(**call)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=message):
        standard(**call | change)
    assert contents(tmp_path) == before


def test_a_folder_of_other_files_or_a_newer_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(storage.FORMAT_VERSIONS, "checkpoint", 99)
        standard(Noisy(), NORMAL, checkpoint=tmp_path / "newer")
    with pytest.raises(ValueError, match="format version 99"):
        standard(Noisy(), NORMAL, checkpoint=tmp_path / "newer")
    with pytest.raises(ValueError, match="holds newer and no manifest"):
        standard(Noisy(), NORMAL, checkpoint=tmp_path)


def test_a_run_without_a_seed_resumes_with_its_own(tmp_path):
    first, again = (standard(Noisy(), NORMAL, checkpoint=tmp_path) for _ in range(2))
    assert first.seed == again.seed and np.array_equal(first.losses, again.losses)


@pytest.mark.parametrize("build", [QPR, lambda: DeltaNet(epochs=1)], ids=["QPR", "DeltaNet"])
def test_the_trained_metamodel_is_kept(short, scenarios, tmp_path, build):
    first = single_stage(short, scenarios, build(), 4, seed=2, checkpoint=tmp_path)
    (tmp_path / "chunk-predictions.npz").unlink()
    kept = contents(tmp_path)
    again = single_stage(short, scenarios, build(), 4, seed=2, checkpoint=tmp_path)
    reused = single_stage(short, scenarios, load_metamodel(tmp_path / "metamodel.npz"), 0)
    assert np.array_equal(first.losses, again.losses) and np.array_equal(
        first.losses, reused.losses
    )
    assert kept.items() < contents(tmp_path).items()


@pytest.mark.parametrize("damage", [lambda path: path.write_bytes(b"torn"), Path.unlink])
def test_the_seed_outlives_the_manifest(tmp_path, damage):
    first = standard(Noisy(), NORMAL, checkpoint=tmp_path)
    damage(tmp_path / "manifest.npz")
    with pytest.raises(ValueError, match="other inputs"):
        standard(Noisy(2.0), NORMAL, checkpoint=tmp_path)
    kept, again = contents(tmp_path), standard(Noisy(), NORMAL, checkpoint=tmp_path)
    assert again.seed == first.seed and np.array_equal(again.losses, first.losses)
    kept.pop("manifest.npz", None)
    assert kept.items() < contents(tmp_path).items()


@pytest.mark.slow
def test_a_folder_in_use_is_refused_until_its_run_is_killed(tmp_path):
    job = launch(tmp_path, 0.5)
    wait_for_chunks(job, tmp_path, "manifest.npz", 1)
    try:
        with pytest.raises(ValueError, match="in use by another run"):
            standard(Noisy(), NORMAL, checkpoint=tmp_path / "run")
    finally:
        job.kill()
        job.communicate()
    with pytest.raises(ValueError, match="belongs to another run"):
        standard(Noisy(), NORMAL, checkpoint=tmp_path / "run")


def test_of_runs_started_together_in_threads_one_wins(tmp_path):
    with ThreadPoolExecutor(4) as pool:
        runs = [
            pool.submit(standard, Noisy(), NORMAL, seed=k, checkpoint=tmp_path) for k in range(4)
        ]
    (winner,) = (run.result() for run in runs if run.exception() is None)
    assert all("another run" in str(run.exception()) for run in runs if run.exception())
    assert np.array_equal(standard(Noisy(), NORMAL, checkpoint=tmp_path).losses, winner.losses)


@pytest.mark.parametrize(
    "name", ["metamodel.npz", "chunk-pilot-0.npz", "chunk-predictions.npz", "probe.npz"]
)
def test_a_file_from_another_run_with_the_same_description_is_refused(tmp_path, name):
    for folder, factor in [("a", 1), ("b", 3)]:
        single_stage(Hidden(factor), NORMAL, QPR(), seed=2, checkpoint=tmp_path / folder)
    shutil.copy(tmp_path / "b" / name, tmp_path / "a")
    with pytest.raises(ValueError, match=f"holds {name}, which belongs to another run"):
        single_stage(Hidden(1), NORMAL, QPR(), seed=2, checkpoint=tmp_path / "a")


def test_a_folder_may_hold_results_and_a_replaced_file_keeps_its_mode(tmp_path):
    path = tmp_path / "results" / "result.npz"
    path.parent.mkdir()
    result = standard(Noisy(), NORMAL, checkpoint=tmp_path)
    result.save(path)
    (tmp_path / "plain").touch()
    assert path.stat().st_mode == (tmp_path / "plain").stat().st_mode
    for mode in (0o600, 0o664):
        path.chmod(mode)
        standard(Noisy(), NORMAL, checkpoint=tmp_path).save(path)
        assert path.stat().st_mode & 0o777 == mode


def test_resuming_leaves_a_networks_device_alone(tmp_path):
    model = FNN(hidden=4, epochs=1, device="cpu")
    for _ in range(3):
        single_stage(Noisy(), NORMAL[:600], model, seed=2, checkpoint=tmp_path)
    assert model.device == "cpu"
