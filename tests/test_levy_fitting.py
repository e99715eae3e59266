"""Maximum likelihood, and calibration to option quotes."""

from dataclasses import astuple, dataclass, replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nested_risk import AccuracyWarning
from nested_risk.levy import (
    CGMY,
    NIG,
    Brownian,
    Call,
    CustomProcess,
    InverseCDF,
    Kou,
    LevyProcess,
    Merton,
    Put,
    TemperedStable,
    VarianceGamma,
    calibrate,
    price,
)
from nested_risk.simulation import GMMB, HedgedAnnuity, Heston, LevyMarket

PROCESSES = [
    Brownian(0.2, drift=0.08),
    NIG(15, -5, 0.5, drift=0.2),
    Merton(0.12, 3, -0.05, 0.08, drift=0.2),
    *(
        pytest.param(process, marks=pytest.mark.slow)
        for process in [
            VarianceGamma(0.18, 0.06, -0.2, drift=0.25),
            Kou(0.12, 6, 0.3, 25, 15, drift=0.2),
            CGMY(0.5, 8, 15, 0.8, drift=0.2),
            TemperedStable(0.5, 15, 0.7, 1, 8, 0.5),
        ]
    ),
]
each_process = pytest.mark.parametrize("process", PROCESSES, ids=lambda p: type(p).__name__)


@dataclass(frozen=True)
class Laplace(LevyProcess):
    rate: float

    def driftless_exponent(self, xi):
        return np.log(1 + (xi / self.rate) ** 2)

    @property
    def strip(self):
        return -self.rate, self.rate


@each_process
@pytest.mark.slow
def test_the_fit_beats_the_truth_by_no_more_than_chance(process):
    """Twice the gain in log-likelihood is chi-squared, with a degree for each parameter."""
    returns = InverseCDF.fit(process, 1 / 12).sample(2000, seed=1)
    fitted = type(process).fit(returns, period=1 / 12)
    gain = np.log(fitted.pdf(returns, 1 / 12) / process.pdf(returns, 1 / 12)).sum()
    assert 0 < 2 * gain < stats.chi2(len(astuple(process))).ppf(0.999)


def test_fits_with_closed_forms():
    returns = np.random.default_rng(1).laplace(0.01, 0.03, 1001)
    normal = Brownian.fit(returns, period=1 / 252)
    expected = 252 * returns.mean(), 252**0.5 * returns.std()
    assert astuple(normal) == pytest.approx(expected, rel=1e-4)
    best = stats.laplace(*stats.laplace.fit(returns)).logpdf(returns).sum()
    own = Laplace.fit(returns, period=1, start=Laplace(10))
    assert np.log(own.pdf(returns)).sum() == pytest.approx(best, abs=0.02)
    custom = CustomProcess(Laplace(10).exponent, (-10, 10))
    gain = np.log(CustomProcess.fit(returns, 1, start=custom).pdf(returns)).sum() - best
    assert -0.02 < gain < stats.chi2(1).ppf(0.999) / 2


@pytest.mark.slow
@pytest.mark.parametrize("kind", [NIG, VarianceGamma, Kou])
def test_short_normal_histories_give_usable_markets(kind):
    returns = np.random.default_rng(2).normal(0.008, 0.04, 60)
    market = LevyMarket.fit(returns, kind)
    normal = stats.norm(returns.mean(), returns.std()).logpdf(returns).sum()
    assert np.log(market.process.pdf(returns, 1 / 12)).sum() > normal - 0.05
    assert market.spreads[0] == pytest.approx(returns.std(), rel=0.1)


def test_a_market_from_a_history():
    returns = pd.Series(stats.norminvgauss(1.2, -0.4, 0.02, 0.04).rvs(300, random_state=1))
    market = LevyMarket.fit(returns, rate=0.006, period=0.25)
    assert market == LevyMarket(NIG.fit(returns, 0.25), 0.006, 0.25)
    drawn = np.log(HedgedAnnuity(GMMB(12), market).scenarios(2000, seed=1).growth())
    assert drawn.mean() == pytest.approx(returns.mean(), abs=4 * stats.sem(drawn, axis=None))


@pytest.mark.parametrize(
    ("fill", "message"),
    [("ffill", "are exactly zero"), ("interpolate", "repeat the one before")],
)
def test_prices_filled_in_over_weekends(fill, message):
    days = pd.bdate_range("2020-01-01", periods=500)
    returns = 0.009 * np.random.default_rng(1).standard_t(4, 500)
    prices = pd.Series(100 * np.exp(returns.cumsum()), days)
    Brownian.fit(np.diff(np.log(prices.round(2))), 1 / 252)
    filled = getattr(prices.asfreq("D"), fill)()
    with pytest.warns(AccuracyWarning, match=message) as caught:
        Brownian.fit(np.diff(np.log(filled)), 1 / 252)
    assert len(caught) == 1


def quotes_of(model, years=(0.25, 1, 3)):
    tables = []
    for t in years:
        for kind, strikes in [(Put, [70, 80, 90, 100]), (Call, [105, 115, 130])]:
            values = price(kind(strikes), model, 100, t, 0.03, 0.01, "fourier").value
            columns = {"strike": strikes, "maturity": t, "price": values, "kind": kind.__name__}
            tables.append(pd.DataFrame(columns))
    return pd.concat(tables)


@each_process
def test_calibration_recovers_a_process(process):
    found = type(process).calibrate(quotes_of(process), 100, 0.03, 0.01)
    assert astuple(found) == pytest.approx(astuple(process.risk_neutral(0.03, 0.01)), rel=1e-3)


@pytest.mark.parametrize(
    "model",
    [
        Heston(0.03, 1.5, 0.05, 0.6, -0.7),
        pytest.param(Heston(0.01, 0.2, 0.06, 2, -0.5), marks=pytest.mark.slow),
        pytest.param(Heston(0.2, 6, 0.1, 0.3, 0.4), marks=pytest.mark.slow),
    ],
)
def test_calibration_recovers_heston(model):
    found = Heston.calibrate(quotes_of(model, (0.5, 2, 30)), 100, 0.03, 0.01, period=0.25)
    expected = replace(model, rate=0.03 / 4, period=0.25)
    assert astuple(found) == pytest.approx(astuple(expected), rel=1e-3)


def test_weights_own_rates_and_fixed_parameters():
    table = {"strike": [90, 110], "maturity": 1, "volatility": [0.3, 0.2], "weight": [3, 1]}
    with pytest.warns(AccuracyWarning, match="fit is poor: Brownian misses the quotes by 4.3"):
        found = calibrate(Brownian, table)
    assert found.model.sigma == pytest.approx(0.275, abs=1e-6)
    assert found.error == pytest.approx(np.sqrt((0.025**2 + 0.075**2) / 2), abs=1e-6)
    assert "sigma" in found.summary() and len(found.plot().lines) == 2
    quotes = quotes_of(Heston(0.03, 1.5, 0.05, 0.6, -0.7), (0.5, 2)).assign(
        rate=0.03, dividend=0.01
    )
    found = calibrate(Heston(0.04, 1.5, 0.04, 0.4, -0.5, rate=0.001), quotes, fixed=["reversion"])
    assert found.model.reversion == 1.5 and found.error < 1e-7
    assert found.model.annual_rate == pytest.approx(0.03)


RETURNS = np.random.default_rng(1).normal(0, 0.04, 100)
SMILE = {"strike": [90, 100, 110], "maturity": 1, "volatility": 0.2}
PRICED = {"strike": [90, 100, 110], "maturity": 1, "price": [17, 10, 6], "kind": "call"}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: NIG.fit(100 * RETURNS, 1 / 12), "look like percentages"),
        (lambda: NIG.fit(np.exp(RETURNS.cumsum()), 1 / 12), "look like prices"),
        (lambda: NIG.fit(RETURNS[:10], 1 / 12), "at least 20 values"),
        (lambda: NIG.fit(RETURNS, 252), "period .* in years"),
        (lambda: NIG.fit(RETURNS, 1, start=Brownian(0.2)), "start must be a NIG"),
        (lambda: Laplace.fit(RETURNS, 1), "needs a first guess"),
        (lambda: LevyMarket.fit(RETURNS, "nig"), "process must be"),
        (lambda: NIG.calibrate({"strike": [90], "maturity": [1], "price": [17]}), "price and kind"),
        (lambda: NIG.calibrate(SMILE | {"volatility": 20}), "volatility must .* fractions"),
        (lambda: NIG.calibrate(SMILE | {"maturity": [1, 2]}), "2 of maturity for 3 strikes"),
        (lambda: NIG.calibrate(PRICED | {"price": [5, 10, 6]}), "intrinsic value: row 0"),
        (lambda: NIG.calibrate(PRICED | {"kind": "x"}), "neither call nor put"),
        (lambda: NIG.calibrate(SMILE | {"maturity": "2027-03-19"}), "maturity must hold numbers"),
        (lambda: NIG.calibrate(SMILE | {"maturity": np.timedelta64(30, "D")}), "dt.days / 365"),
        (lambda: NIG.calibrate(SMILE | {"maturity": [30, 90, 180]}), "Times are in years"),
        (lambda: NIG.calibrate(SMILE | {"rate": 3.6}), "rate must .* fractions"),
        (lambda: NIG.calibrate(SMILE | {"weight": [1, -1, 1]}), "weight must be at least 0"),
        (lambda: Heston.calibrate(SMILE), "3 rows for 5 parameters"),
        (lambda: calibrate(NIG(15, -5, 0.5), SMILE, fixed=["gamma"]), "fixed must name only"),
        (lambda: calibrate("nig", SMILE), "model must be"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
