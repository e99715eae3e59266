"""Allocation on tables as they come: mixed sizes, any unit, heavy tails, time series, weights."""

import json

import numpy as np
import pandas as pd
import pytest
from arch.data import nasdaq, sp500, wti
from scipy import optimize, signal, stats

from nested_risk import AccuracyWarning
from nested_risk.cli import main
from nested_risk.msrm import (
    CompoundPoisson,
    CustomLoss,
    ExponentialLoss,
    Gaussian,
    QuadraticLoss,
    allocate,
    allocate_runs,
)
from nested_risk.msrm.tails import tail_shape

quietly = pytest.mark.filterwarnings("ignore::nested_risk.AccuracyWarning")


def normal(n, d, seed=1):
    return np.random.default_rng(seed).normal(size=(n, d))


def as_custom(loss):
    return CustomLoss(loss.value, loss.gradient)


@pytest.fixture(scope="module")
def markets():
    closes = [sp500.load()["Adj Close"], nasdaq.load()["Adj Close"], wti.load()["DCOILWTICO"]]
    prices = pd.concat(closes, axis=1, keys=["sp500", "nasdaq", "wti"], join="inner").dropna()
    prices["deposit"] = 1.0001 ** np.arange(len(prices))
    return -100 * prices.pct_change().dropna()


@quietly
@pytest.mark.parametrize("wrap", [lambda loss: loss, as_custom], ids=["root", "search"])
def test_a_deposit_beside_market_losses(markets, wrap):
    result = allocate(markets, wrap(ExponentialLoss(1, 0.1)))
    assert result.converged and result.capital[3] == pytest.approx(0.0334, abs=5e-5)


def by_slsqp(rows, loss):
    acceptable = {
        "type": "ineq",
        "fun": lambda m: -loss.value(rows - m).mean(),
        "jac": lambda m: loss.gradient(rows - m).mean(axis=0),
    }
    settings = {"constraints": acceptable, "options": {"ftol": 1e-13, "maxiter": 500}}
    return optimize.minimize(np.sum, rows.mean(axis=0), jac=np.ones_like, **settings).x


@pytest.mark.parametrize("alpha", [0, 0.5, 1])
@pytest.mark.parametrize("small", [[1e-6], [1e-9], [0], [1e-3, 1e-12]], ids=str)
def test_columns_of_very_different_sizes(small, alpha):
    rows, loss = normal(2000, 3 + len(small)) * [1, 1, 1, *small], QuadraticLoss(alpha)
    result, expected = allocate(rows, loss), by_slsqp(rows, loss)
    assert result.converged and result.total == pytest.approx(expected.sum(), abs=1e-7)
    assert result.capital == pytest.approx(expected, abs=1e-4)
    if min(small) > 0:  # Each share sits rightly among its own losses, to within a row or two
        gradient = loss.gradient(rows - result.capital).mean(axis=0)
        assert gradient * result.multiplier == pytest.approx(1, abs=5 / len(rows))


@quietly
@pytest.mark.parametrize("beta", [1e-6, 0.1, 5, 60])
def test_the_search_finds_the_root_however_flat_or_steep_the_loss(beta):
    rows, loss = normal(1000, 4) * [1, 1e-6, 0, 2], ExponentialLoss(1, beta)
    root, search = allocate(rows, loss), allocate(rows, as_custom(loss))
    assert search.converged and search.capital == pytest.approx(root.capital, abs=1e-5)
    assert search.multiplier == pytest.approx(root.multiplier, rel=1e-4)
    assert search.total_stderr == pytest.approx(root.total_stderr, rel=0.05)


@quietly
@pytest.mark.parametrize("scale", [1e-6, 1e3, 1e9])
def test_expected_shortfalls_are_equal_at_any_scale(scale):
    rows = normal(1000, 3) * [1, 2, 3]
    shortfalls = np.maximum(rows - allocate(rows, QuadraticLoss(0, scale)).capital, 0).mean(axis=0)
    assert shortfalls == pytest.approx(shortfalls[0], rel=1e-4)


def test_the_exponential_loss_does_not_overflow():
    losses = 1000 * np.arange(4) + 100
    with pytest.warns(AccuracyWarning, match="One draw carries 100%"):
        assert allocate(losses, ExponentialLoss(0, 1)).total == pytest.approx(3098.613706, abs=1e-6)
    rows, loss = 1e4 * normal(50, 3), ExponentialLoss(2, 1)
    with pytest.warns(AccuracyWarning):
        assert loss.value(rows - allocate(rows, loss).capital).mean() == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("unit", [1e9, 1e3, 1e-3])
def test_a_change_of_unit_is_named_and_an_automatic_scale_ignores_it(unit):
    rows = normal(5000, 3) * [1, 2, 3]
    with pytest.warns(AccuracyWarning, match="scale of the loss, 1, .* scale='auto'"):
        assert "QuadraticLoss(alpha=1, scale=1)" in allocate(unit * rows, QuadraticLoss()).summary()
    result = allocate(unit * rows, QuadraticLoss(scale="auto"))
    assert result.loss.scale == pytest.approx(unit * rows[:, 2].std())
    assert f"scale={result.loss.scale:.6g}" in result.summary()
    expected = allocate(rows, QuadraticLoss(scale=rows[:, 2].std())).capital
    assert result.capital / unit == pytest.approx(expected, abs=1e-5)


def test_an_automatic_scale_does_not_depend_on_the_seed():
    def scale(source, seed):
        return allocate(source, QuadraticLoss(scale="auto"), n=2000, seed=seed).loss.scale

    assert scale(Gaussian(np.diag([4, 9])), 1) == 3
    assert scale(CompoundPoisson([8, 1], stats.norm(1, 1)), 1) == pytest.approx(4)
    assert scale(stats.norm(0, 5), 1) == scale(stats.norm(0, 5), 2) == pytest.approx(5, rel=0.02)


@pytest.mark.parametrize("shape", [-0.3, 0, 0.7])
def test_tail_shape_against_maximum_likelihood(shape):
    values = np.sort(stats.genpareto(shape).rvs(5000, random_state=1))
    fitted = stats.genpareto.fit(values[-500:] - values[-501], floc=0)[0]
    assert tail_shape(values, 500)[0] == pytest.approx(fitted, abs=0.02)


@pytest.mark.parametrize(
    ("draw", "loss", "n"),
    [
        (lambda n, rng: rng.standard_t(3, (n, 2)), QuadraticLoss(0), 5000),
        (lambda n, rng: rng.pareto(3, (n, 2)), QuadraticLoss(1), 5000),
        (lambda n, rng: -rng.pareto(1.5, n), QuadraticLoss(1), 5000),
        (lambda n, rng: rng.normal(size=(n, 5)), ExponentialLoss(1, 1), 10_000),
        (Gaussian(np.eye(5)), ExponentialLoss(1, 1), 10_000),
        (lambda n, rng: rng.standard_t(4, (n, 2)), ExponentialLoss(1, 0.1), 20_000),
    ],
    ids=["t3", "pareto", "gains", "five normals", "their model", "t4"],
)
@pytest.mark.parametrize("method", ["sample_average", "polyak_ruppert"])
@pytest.mark.slow
def test_heavy_tails_are_warned_of(draw, loss, n, method):
    n *= 1 if method == "sample_average" else 2  # The recursion averages half of its steps
    assert allocate_runs(draw, loss, 30, method, n, seed=1).warned.mean() >= 0.9


def test_an_infinite_risk_names_its_column():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"calm": rng.normal(size=50_000), "wild": rng.standard_t(4, 50_000)})
    for method in ("sample_average", "polyak_ruppert"):
        with pytest.warns(AccuracyWarning, match="losses of wild .* infinite risk"):
            allocate(table, ExponentialLoss(1, 0.1), method, seed=1)


@pytest.mark.parametrize("n", [60, 250, 2000])
@pytest.mark.slow
def test_normal_rows_seldom_warn(n):
    runs = allocate_runs(
        lambda n, rng: rng.normal(size=(n, 3)) * [1, 2, 3], QuadraticLoss(0), 200, n=n, seed=1
    )
    assert runs.warned.mean() <= 0.05


def autoregressive(n, rng):
    return signal.lfilter([0.6], [1, -0.8], rng.normal(size=(n + 50, 2)), axis=0)[50:]


@pytest.mark.slow
def test_intervals_for_dependent_rows_cover():
    """The series is standard normal, so its shares are those of independent normal losses."""
    plain, batched = (
        allocate_runs(autoregressive, QuadraticLoss(0), 200, n=3000, seed=1, dependent=dependent)
        for dependent in (False, True)
    )
    low, high = batched.total_interval.T
    covered = np.mean((low < 2 * 0.184491117) & (high > 2 * 0.184491117))
    assert covered == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / 200))
    assert np.array_equal(plain.capital, batched.capital)
    assert plain.warned.all() and batched.warned.mean() <= 0.05


@pytest.mark.parametrize("method", ["sample_average", "polyak_ruppert"])
def test_market_losses_are_dependent(markets, method):
    loss = QuadraticLoss(1, 2)
    with pytest.warns(AccuracyWarning) as caught:
        plain = allocate(markets.iloc[:, :3], loss, method, seed=1)
    assert any("dependent=True" in str(warning.message) for warning in caught)
    with pytest.warns(AccuracyWarning, match="heavy tail"):
        batched = allocate(markets.iloc[:, :3], loss, method, seed=1, dependent=True)
    assert batched.total_stderr > 1.5 * plain.total_stderr and "17 batches" in batched.summary()


def test_levels_in_place_of_losses_defeat_the_batches():
    with pytest.warns(AccuracyWarning, match="stay dependent"):
        allocate(normal(3000, 2).cumsum(axis=0), QuadraticLoss(0, "auto"), dependent=True)


@quietly
@pytest.mark.parametrize(
    "loss",
    [QuadraticLoss(0.5, "auto"), ExponentialLoss(1, 0.3), as_custom(QuadraticLoss(1))],
    ids=["quadratic", "exponential", "custom"],
)
def test_weights_are_probabilities(loss):
    rows, counts = normal(600, 3), np.random.default_rng(2).integers(4, size=600)
    repeated = allocate(np.repeat(rows, counts, axis=0), loss)
    rows[counts == 0] = 1e200
    weighted = allocate(pd.DataFrame(rows).assign(p=counts / 7), loss, weights="p")
    assert weighted.capital == pytest.approx(repeated.capital, abs=1e-5)
    resampled = allocate(rows, loss, "polyak_ruppert", 4000, weights=counts, seed=1)
    own_error = np.sqrt(resampled.V.diagonal()[:3] / 2000)
    assert np.all(np.abs(resampled.capital - repeated.capital) < 4 * own_error)


def test_weighted_intervals_have_the_variance_of_importance_sampling():
    """Draws from N(1, 1), weighted back to N(0, 1): the terms are 1 - w, of variance e - 1."""
    rows = normal(400_000, 1) + 1
    result = allocate(rows, ExponentialLoss(0, 1), weights=np.exp(-rows[:, 0]))
    assert abs(result.total - 0.5) < 4 * result.total_stderr
    assert 400_000 * result.total_stderr**2 == pytest.approx(
        np.e - 1, abs=4 * np.sqrt(333 / 400_000)
    )


def test_confidence():
    result = allocate(normal(1000, 2), QuadraticLoss(), confidence=0.99)
    assert result.interval[:, 1] - result.capital == pytest.approx(2.5758293 * result.stderr)
    assert "99% interval" in result.summary() and "99%" in result.plot().get_xlabel()
    batched = allocate(normal(1000, 2), QuadraticLoss(), confidence=0.9, dependent=True)
    assert np.ptp(batched.total_interval) / 2 == pytest.approx(1.8331129 * batched.total_stderr)


def test_the_command_takes_the_same_options(tmp_path, capsys):
    table = pd.DataFrame(1e6 * normal(500, 2), columns=["Rates", "Credit"])
    table["Chance"] = np.random.default_rng(2).uniform(1, 2, 500)
    table.to_csv(path := tmp_path / "losses.csv", index=False)
    options = "--scale auto --weights Chance --confidence 0.9 --dependent --seed 1 --out"
    assert main(["allocate", str(path), *options.split(), str(tmp_path)]) == 0
    settings = {"weights": "Chance", "confidence": 0.9, "dependent": True, "seed": 1}
    expected = allocate(table, QuadraticLoss(scale="auto"), **settings)
    assert expected.summary() in capsys.readouterr().out
    stored = json.loads((record := tmp_path / "allocation.json").read_text())["result"]
    assert stored["inputs"]["loss"]["scale"] == pytest.approx(expected.loss.scale)
    assert main(["allocate", "--config", str(record)]) == 0
    assert expected.summary() in capsys.readouterr().out


def test_the_command_names_the_flag_that_mends_the_scale(tmp_path, capsys):
    pd.DataFrame(1e9 * normal(500, 2), columns=["a", "b"]).to_csv(tmp_path / "d.csv", index=False)
    assert main(["allocate", str(tmp_path / "d.csv")]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "Loss: QuadraticLoss(alpha=1, scale=1)" in printed and "Use --scale auto" in printed
