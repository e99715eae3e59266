import csv
import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nested_risk.cli import main
from nested_risk.cli.outputs import as_csv, write_together
from nested_risk.estimators import standard
from nested_risk.msrm import QuadraticLoss, allocate
from nested_risk.simulation import GMMB, BlackScholes, DynamicLapse, HedgedAnnuity

SMALL = "annuity --periods 12 --withdrawal 0.07 --scenarios 600 --n-inner 100"
LOSSES = pd.DataFrame(
    np.random.default_rng(1).normal(size=(500, 3)), columns=["=1+1", "-fx", "crédit"]
)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    LOSSES.to_csv("losses.csv", index=False)

    def run(line, status=0):
        assert main(line.split()) == status, capsys.readouterr().err
        return capsys.readouterr()

    return run


def record(path):
    return json.loads(Path(path).read_text(), parse_constant=pytest.fail)


def test_toml_and_flags_give_the_librarys_answer(run):
    Path("run.toml").write_text(
        'seed = 5\n[contract]\ntype = "GMMB"\nperiods = 12\nlapse = 0.01\ndynamic_lapse = true\n'
        '[market]\ntype = "black-scholes"\nvolatility = 0.9\n'
        '[procedure]\ntype = "standard"\nn_inner = 100\n',
        encoding="utf-8-sig",
    )
    shown = run(
        "annuity --config run.toml --volatility 0.05 --mean -1e-3 --scenarios 600 --out out"
    ).out
    problem = HedgedAnnuity(GMMB(12, lapse=DynamicLapse(0.01)), BlackScholes(-0.001, 0.05))
    scenarios = problem.scenarios(600, seed=5)
    expected, table = standard(problem, scenarios, 100, seed=5), pd.read_csv("out/annuity.csv")
    assert expected.summary() in shown and "Grid solver" in shown
    assert table.loss.to_numpy() == pytest.approx(expected.losses)
    assert table.grid_loss.to_numpy() == pytest.approx(problem.solve().losses(scenarios))
    assert Path("out/annuity.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "flags",
    [
        "--metamodel qpr --means -0.01,0.02 --start stationary --no-ratchet",
        "--procedure single-stage --metamodel mlr --market nig --parameters "
        "alpha=15,beta=-5,delta=0.5",
        "--procedure standard --scenario-file paths.csv --kind returns",
    ],
)
def test_the_record_repeats_an_unseeded_run(run, monkeypatch, flags):
    np.savetxt("paths.csv", np.random.default_rng(1).normal(0, 0.04, (700, 20)), delimiter=",")
    run(f"{SMALL} {flags} --out first")
    monkeypatch.chdir("first")
    assert "is not the file" not in run("annuity --config annuity.json --out again").err
    assert Path("again/annuity.csv").read_bytes() == Path("annuity.csv").read_bytes()


def test_a_history_of_prices_newest_first(run):
    logs = np.random.default_rng(1).normal(0.01, 0.04, 100)
    prices = pd.Series(50 * np.exp(logs.cumsum()), pd.date_range("2000", periods=100, freq="MS"))
    prices[::-1].to_frame("close").assign(volume=7).to_csv("history.csv")
    line = f"{SMALL} --procedure standard --market black_scholes --history history.csv"
    assert "--history-column must be one of 'close', 'volume'" in run(line, 2).err
    assert "--history-kind prices" in run(f"{line} --history-column close", 2).err
    run(f"{line} --history-column close --history-kind prices --out out")
    assert fitted_mean() == pytest.approx(logs[1:].mean())


def fitted_mean(path="out/annuity.json"):
    return record(path)["result"]["inputs"]["problem"]["market"]["mean"]


def test_a_daily_history_is_fitted_at_the_spacing_meant(run):
    days = pd.bdate_range("2019-12-31", "2021-12-31")
    logs = np.random.default_rng(1).normal(0, 0.01, len(days)).cumsum()
    pd.Series(100 * np.exp(logs), days, name="close").to_csv("daily.csv")
    line = f"{SMALL} --procedure standard --market black_scholes --history daily.csv"
    for flags, count, warning in [
        ("", 24, ""),
        ("--rate 0.0001", len(days) - 1, "rows are daily"),
        ("--rate 0.006 --history-spacing quarterly", 8, "only 8 returns"),
    ]:
        shown = run(f"{line} --history-kind prices {flags} --out out")
        assert fitted_mean() == pytest.approx((logs[-1] - logs[0]) / count)
        assert warning in shown.err and shown.err.count("warning") == bool(warning)
        assert shown.out.startswith("Read daily.csv: 524 rows, 2019-12-31 to 2021-12-31, daily")


def test_a_long_file_of_years(run):
    returns = pd.DataFrame(np.random.default_rng(1).normal(0, 0.1, (700, 12)))
    long = returns.stack().rename_axis(["Trial", "Year"]).to_frame("Equity").assign(Cash=0.01)
    long.to_csv("long.csv")
    line = f"{SMALL} --procedure standard --scenario-file long.csv --kind log_returns"
    assert "'Equity', 'Cash'. Choose one, as in --columns Equity" in run(line, 2).err
    shown = run(f"{line} --columns Equity")
    assert "'Year' its periods are yearly" in shown.err and "--scenario-spacing yearly" in shown.err
    for part in ("700 scenarios of 12 periods", "left out 'Cash'", "Only the first 600"):
        assert part in shown.out.splitlines()[0]
    assert "warning" not in run(f"{line} --columns Equity --scenario-spacing yearly").err


def test_a_repeat_recomputes_and_names_another_version(run):
    first = run(f"{SMALL} --procedure standard --checkpoint work --out work/results").out
    stored = record("work/results/annuity.json")
    Path("old.json").write_text(json.dumps(stored | {"version": "0.0.1"}))
    for file in Path("work").glob("*.npz"):
        file.unlink()
    shown = run("annuity --config old.json")
    assert first.startswith(shown.out) and not list(Path("work").glob("*.npz"))
    assert "made by version 0.0.1" in shown.err and "recomputing" in shown.err


def test_out_is_all_or_nothing(run):
    Path("out/allocation_convergence.png").mkdir(parents=True)
    Path("out/allocation.csv").write_text("earlier")
    assert "convergence.png: Is a directory" in run("allocate losses.csv --out out", 2).err
    assert Path("out/allocation.csv").read_text() == "earlier" and len(os.listdir("out")) == 2


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "full"), KeyboardInterrupt()], ids=repr)
def test_earlier_files_are_put_back_whichever_step_fails(tmp_path, monkeypatch, error):
    earlier, contents = {"a": b"1", "c": b"3"}, {"a": b"4", "b": b"5", "c": b"6"}
    for name, content in earlier.items():
        (tmp_path / name).write_bytes(content)
    (tmp_path / "a").chmod(0o600)
    replace = os.replace
    for step in range(20):
        calls = iter(range(99))

        def failing(*paths, calls=calls, step=step):
            if next(calls) == step:
                raise error
            replace(*paths)

        monkeypatch.setattr(os, "replace", failing)
        try:
            write_together(tmp_path, contents)
            break
        except type(error):
            assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == earlier
    assert step >= 5 and {path.name: path.read_bytes() for path in tmp_path.iterdir()} == contents
    assert (tmp_path / "a").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("label", ["x;=1+1", "x\t=1+1", "x,=1+1", 'x";=1+1', "x\n=1+1", "x =1+1"])
@pytest.mark.parametrize("separator", ",;\t ")
def test_a_label_is_text_in_every_locale(label, separator):
    text = as_csv(pd.DataFrame({"capital": [1.5]}, index=[label])).decode()
    _, row = csv.reader(text.splitlines(keepends=True), delimiter=separator)
    assert row[0].startswith(label) and not any(cell.startswith("=") for cell in row)


def test_a_checkpoint_resumes_without_a_seed(run):
    line = f"{SMALL} --procedure standard --checkpoint work"
    assert run(line).out == run(line).out


def test_allocate(run):
    run("allocate losses.csv --alpha 0.5 --method polyak_ruppert --n 20000 --out out")
    table, stored = pd.read_csv("out/allocation.csv"), record("out/allocation.json")
    expected = allocate(
        LOSSES, QuadraticLoss(0.5), "polyak_ruppert", 20_000, seed=stored["settings"]["seed"]
    )
    assert table.component.tolist() == ["'=1+1", "'-fx", "crédit"]
    assert table.capital.to_numpy() == pytest.approx(expected.capital)
    assert len(list(Path("out").glob("*.png"))) == 2 and stored["format_version"] == 1
    assert expected.summary() in run("allocate --config out/allocation.json").out
    (2 * LOSSES).to_csv("losses.csv", index=False)
    assert "losses is not the file" in run("allocate --config out/allocation.json").err


@pytest.mark.parametrize(
    ("line", "config", "message"),
    [
        ("", "", "COMMAND"),
        ("annuity --n-iner 5", "", "Did you mean --n-inner?"),
        ("annuity --config c", "[contract]\nwithdrawl = 0.1", "Did you mean 'withdrawal'?"),
        ("annuity --config c", "[markte]\nrate = 0.1", "Did you mean 'market'?"),
        ("annuity --config c", "ratchet = 'no'", "ratchet must be true or false"),
        ("annuity --config c", "level = ", "not valid TOML"),
        ("annuity --config c", '{"format_version": 2}', "Upgrade nested_risk"),
        ("annuity --config c", '{"format_version": 1, "command": "allocate"}', "another command"),
        ("annuity --config c", "{torn", "damaged"),
        (f"{SMALL} --level 95", "", "Write 95% as 0.95"),
        ("annuity --periods many", "", "periods must be a whole number"),
        ("annuity --metamodel lsmt", "", "Did you mean 'lstm'?"),
        ("annuity --guarantee 0.9", "", "Leave out --guarantee"),
        (f"{SMALL} --procedure standard --n-inner 0", "", "--n-inner must be"),
        ("annuity --periods 2 --lapse 0.1,2", "", "got 2.0 at position 2"),
        ("annuity --history-kind prices", "", "Give --history too"),
        ("annuity --history us --percent", "", "or use --history-percent"),
        ("annuity --history us --history-spacing daily", "", "us is monthly"),
        ("annuity --history c --history-kind prices", "p\n9\n8\n0\n7", "row 4, column 1"),
        ("annuity --history c", "r\n0.01\n-0.02\n" + "0\n" * 12, "history's log returns"),
        ("annuity --scenario-file c", "0.1,-0.1\n-0.1,0", "--kind log_returns, or --no-check"),
        ("allocate c", "a;b\n1.234;2", "Pass --decimal '.' or --decimal ','."),
        ("allocate c", "0,1,2\n3,4,5", "Pass --header or --no-header."),
        ("annuity --market nig", "", "needs alpha, beta, delta"),
        ("annuity --scenario-file absent.csv", "", "absent.csv: No such file"),
        ("annuity --out losses.csv", "", "losses.csv"),
        ("allocate", "", "no table of losses"),
        ("allocate losses.csv --alpha 2", "", "not convex"),
        ("allocate losses.csv --beta 2", "", "does not apply"),
        ("allocate losses.csv --columns credit", "", "Did you mean 'crédit'?"),
        ("allocate allocation.csv --out .", "", "would overwrite"),
    ],
)
def test_errors_are_one_line(run, line, config, message):
    Path("c").write_text(config)
    shown = run(line, status=2)
    assert shown.out == "" and shown.err.count("\n") == 1 and message in shown.err


@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [
        ("annuity --help", 0, "--n-inner"),
        ("allocate --help", 0, "LOSSES"),
        ("allocate", 2, "error"),
    ],
)
def test_the_installed_command(arguments, status, text):
    done = subprocess.run(
        [Path(sys.executable).with_name("nested-risk"), *arguments.split()],
        capture_output=True,
        text=True,
    )
    assert done.returncode == status and text in done.stdout + done.stderr


def test_the_device_reaches_the_metamodel_and_the_audit_the_record(tmp_path):
    command = "annuity --periods 6 --withdrawal 0.15 --scenarios 600 --seed 1 --device cpu"
    command += " --procedure single_stage --metamodel fnn --pilot-size 100 --audit 40 --n-audit 50"
    assert main([*command.split(), "--out", str(tmp_path)]) == 0
    result = json.loads((tmp_path / "annuity.json").read_text())["result"]
    assert result["inputs"]["metamodel"]["device"] == "cpu"
    assert result["audit"]["n_inner"] == 50 and result["budget"] == 100 * 100 + 40 * 50
