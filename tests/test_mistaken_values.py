"""Numbers that are not what they are taken for: factors, cumulative returns, prices, weights."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from nested_risk.files import read_history, read_scenarios, read_table
from nested_risk.msrm import QuadraticLoss, allocate
from nested_risk.simulation import AcademyGenerator

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MONTHS = pd.date_range("2020-01-31", periods=60, freq="ME", name="Date")
LOG_RETURNS = np.random.default_rng(1).normal(0.006, 0.04, 60)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file.csv"


def noisy_factors(count, periods, mean, volatility):
    return np.exp(np.random.default_rng(1).normal(mean, volatility, (count, periods)))


def cash_from_rates_near_zero():
    prices = AcademyGenerator().scenarios(20, 120, 1, indices=["MONEY"]).prices
    return prices[:, 1:] / prices[:, :-1]


@pytest.mark.parametrize(
    "make",
    [
        lambda: noisy_factors(30, 120, 0.003, 0.002),
        lambda: noisy_factors(3, 12, 0.004, 0.0001),
        lambda: noisy_factors(200, 4, 0.005, 0.04),
        cash_from_rates_near_zero,
    ],
)
def test_factors_are_not_taken_for_prices(path, make):
    factors = np.pad(make(), [(0, 0), (1, 0)], constant_values=1)
    np.savetxt(path, factors, delimiter=",")
    with pytest.raises(ValueError, match="kind='factors'"):
        read_scenarios(path)
    assert read_scenarios(path, "factors").prices == pytest.approx(factors.cumprod(axis=1))
    np.savetxt(path, factors.cumprod(axis=1), delimiter=",")
    assert read_scenarios(path).prices == pytest.approx(factors.cumprod(axis=1))


def test_a_few_short_paths_of_bond_prices_need_no_kind(path):
    prices = np.pad(noisy_factors(60, 12, 0.003, 0.012), [(0, 0), (1, 0)], constant_values=1)
    for pair in prices.cumprod(axis=1).reshape(30, 2, 13):
        np.savetxt(path, pair, delimiter=",")
        assert read_scenarios(path).periods == 12


def test_cumulative_returns_as_scenarios(path):
    np.savetxt(path, np.log(noisy_factors(20, 24, 0.005, 0.03)).cumsum(axis=1), delimiter=",")
    with pytest.warns(UserWarning, match="as cumulative returns are"):
        read_scenarios(path, "log_returns")


@pytest.mark.parametrize("kind", ["log_returns", "returns"])
@pytest.mark.parametrize("name", ["Cumulative return", "cum_ret", "Since inception"])
def test_a_cumulative_history(path, name, kind):
    total = LOG_RETURNS.cumsum()
    pd.Series(total if kind == "log_returns" else np.expm1(total), MONTHS, name=name).to_csv(path)
    for stated in kind, "prices":
        with pytest.raises(ValueError, match="Pass cumulative=True"):
            read_history(path, stated)
    assert read_history(path, kind, cumulative=True).to_numpy() == pytest.approx(LOG_RETURNS[1:])


def test_a_history_that_only_looks_cumulative(path):
    pd.Series(LOG_RETURNS.cumsum() / 2, MONTHS, name="Return").to_csv(path)
    with pytest.warns(UserWarning, match="cumulative=True"):
        read_history(path, "log_returns")
    assert len(read_history(path, "log_returns", cumulative=False)) == 60
    pd.Series(np.linspace(0.001, 0.006, 60), MONTHS, name="Cash").to_csv(path)
    assert len(read_history(path, "returns")) == 60
    pd.Series(LOG_RETURNS, MONTHS, name="YTD return").to_csv(path)
    with pytest.raises(ValueError, match="starts again"):
        read_history(path, "returns", cumulative=True)


@pytest.mark.parametrize("note", [",last price is mid-month", "Source: us, and others, too\n*est."])
def test_footnotes_end_a_history(path, note):
    path.write_text(pd.Series(100 * np.exp(LOG_RETURNS.cumsum()), MONTHS).to_csv() + note)
    assert read_history(path).to_numpy() == pytest.approx(LOG_RETURNS[1:])


def test_a_subtotal_among_losses(path):
    path.write_text("day,a,b\nMon,1,2\nTue,3,4\nSubtotal,4,6\nWed,5,6\n")
    with pytest.raises(ValueError, match="row 4.*sums up"):
        read_table(path)


def warnings_of(table, **options):
    with warnings.catch_warnings(action="ignore"):
        return " ".join(allocate(table, QuadraticLoss(0, "auto"), seed=1, **options).warnings)


@pytest.mark.parametrize("dependent", [False, True])
@pytest.mark.parametrize("n", [60, 3000])
def test_prices_are_told_from_losses(n, dependent):
    rng = np.random.default_rng(1)
    volatility = np.where(np.arange(n) // (n // 6) == 3, 0.04, 0.005)[:, None]
    returns = pd.DataFrame(volatility * rng.normal(size=(n, 2)), columns=["a", "b"])
    mixed = returns.assign(b=100 * np.exp(returns.b.cumsum()))
    found = warnings_of(mixed, dependent=dependent)
    assert "values of 'b' look like prices" in found and "dependent=True" not in found
    claims = 10 + lfilter([1], [1, -0.5], rng.normal(size=(n, 2)), axis=0)
    for losses in -returns, claims, np.sort(claims, axis=0):
        found = warnings_of(losses, dependent=dependent)
        assert "prices" not in found and "levels" not in found


def test_weights_are_told_from_losses():
    rng = np.random.default_rng(1)
    table, chances = pd.DataFrame(rng.normal(size=(200, 2))), rng.uniform(1, 2, 200)
    assert "Pass weights='Weight'" in warnings_of(table.assign(Weight=chances))
    assert "Pass weights='w'" in warnings_of(table.assign(w=chances / chances.sum()))
    assert "weights" not in warnings_of(table.assign(weight=chances), weights="weight")
    assert "weights" not in warnings_of(table.assign(weight=table[0], claims=chances))
