"""Markets stated in years, and a figure for a year, or in percent, given in the wrong unit."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from nested_risk import AccuracyWarning
from nested_risk.levy import Brownian, Call, Kou, Merton, price
from nested_risk.simulation import (
    GMMB,
    GMWB,
    BlackScholes,
    BondFund,
    Book,
    DynamicLapse,
    Economy,
    HedgedAnnuity,
    Heston,
    HullWhite,
    LevyMarket,
    Market,
    RegimeSwitching,
    Rider,
    StaticLapse,
    us_monthly_returns,
)
from nested_risk.simulation.units import unit_cautions

HESTON = (0.04, 1.5, 0.04, 0.5, -0.7)
RATES = HullWhite(0.03, 0.1, 0.01)
POLICIES = pd.DataFrame(
    {"account": 100_000, "base": 110_000, "months_left": [36, 24], "maturity_benefit": True}
).assign(fee=0.01, fee_income=0.01)


def put(spot, strike, years, rate=0.04, volatility=0.16):
    spread = volatility * math.sqrt(years)
    d = (math.log(spot / strike) + rate * years) / spread + spread / 2
    return strike * math.exp(-rate * years) * norm.cdf(spread - d) - spot * norm.cdf(-d)


@pytest.mark.parametrize("period", [1 / 52, 1 / 12, 1])
@pytest.mark.parametrize(
    "make",
    [
        lambda **cash: BlackScholes.annual(0.06, 0.16, **cash),
        lambda **cash: RegimeSwitching.annual(volatilities=(0.16, 0.16), switch=(0.3, 0.9), **cash),
        lambda **cash: LevyMarket.annual(Brownian(0.16), **cash),
        lambda **cash: Heston.annual(0.16**2, 1, 0.16**2, 0, 0, **cash),
    ],
    ids=["black_scholes", "regime_switching", "levy", "heston"],
)
def test_a_market_in_years_prices_a_put_at_any_period(make, period):
    contract = GMMB(round(2 / period), guarantee=1.1, gross_fee=0, net_fee=0)
    found = HedgedAnnuity(contract, make(rate=0.04, period=period)).value(20_000, seed=1)
    assert found.value == pytest.approx(put(1000, 1100, 2), abs=4 * found.stderr)


def test_a_book_in_a_market_in_years_has_its_closed_form_value():
    found = HedgedAnnuity(Book(POLICIES), BlackScholes.annual(rate=0.04, volatility=0.16))
    value, kept = found.value(seed=1), 1 - 0.01 / 12
    accounts = {months: 100_000 * kept**months for months in (36, 24)}
    exact = sum(put(x, 110_000, months / 12) - (100_000 - x) for months, x in accounts.items())
    assert value.value == pytest.approx(exact, abs=4 * value.stderr)


@pytest.mark.parametrize("period", [1 / 52, 0.25])
def test_scenarios_have_the_yearly_moments_and_spells(period):
    periods = round(1 / period)
    prices = BlackScholes.annual(0.06, 0.16, period=period).scenarios(20_000, periods, 1).prices
    logs = np.log(prices[:, -1])
    assert logs.mean() == pytest.approx(0.06, abs=4 * 0.16 / 20_000**0.5)
    assert logs.std() == pytest.approx(0.16, abs=4 * 0.16 / 40_000**0.5)

    market = RegimeSwitching.annual(switch=(0.5, 2), period=period)
    regimes = market.scenarios(500, 20 * periods, 1).regimes
    volatile = regimes[:, :-1] == 1
    exits = np.count_nonzero(volatile & (regimes[:, 1:] == 0))
    assert exits / (volatile.sum() * period) == pytest.approx(2, rel=4 / exits**0.5)


@pytest.mark.parametrize(
    "kind, given",
    [(BlackScholes, ()), (RegimeSwitching, ()), (LevyMarket, (Brownian(0.2),)), (Heston, HESTON)],
)
def test_the_defaults_in_years_are_the_monthly_ones(kind, given):
    yearly, monthly = kind.annual(*given), kind(*given)
    assert yearly.rate == monthly.rate
    assert yearly.scenarios(20, 60, 1).prices == pytest.approx(monthly.scenarios(20, 60, 1).prices)


@pytest.mark.parametrize("kind", [BlackScholes, RegimeSwitching, LevyMarket])
def test_a_fit_takes_a_yearly_rate_and_its_period(kind):
    returns = us_monthly_returns().to_numpy()[-600:].reshape(-1, 3).sum(axis=1)
    market = kind.fit(returns, annual_rate=0.14, period=0.25)
    assert (market.rate, market.period) == (0.035, 0.25)
    assert unit_cautions(GMMB(8), market) == []
    with pytest.raises(ValueError, match="rate=0.01 and annual_rate=0.04 are both given"):
        kind.fit(returns, rate=0.01, annual_rate=0.04)


def test_yearly_periods_have_a_year_end_each():
    market = BlackScholes.annual(period=1)
    problem = HedgedAnnuity(GMWB(10, withdrawal=0.12), market, loss="worst")
    scenarios = problem.scenarios(50, seed=1)
    so_far = (problem.cash_flows(scenarios) * np.exp(-0.024 * np.arange(1, 11))).cumsum(axis=1)
    assert problem.unhedged_losses(scenarios) == pytest.approx(so_far.max(axis=1))


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: BlackScholes.annual(volatility=16), "volatility .* got 16. Write 16% a year"),
        (lambda: BlackScholes.annual(rate=4), "rate .* got 4. Write 5% a year"),
        (lambda: BlackScholes.annual(period=0), "period .* 1 / 12 is a month"),
        (lambda: RegimeSwitching(period=-1), "period .* 1 / 12 is a month"),
        (lambda: RegimeSwitching.annual(means=0.1), "means must hold two"),
        (lambda: RegimeSwitching.annual(period=1), "switch .* at most 1, got 2.4. It counts exits"),
        (lambda: Heston.annual(*HESTON, rate=0.5), "rate .* got 0.5. Write 5%"),
        (lambda: Heston(*HESTON, rate=0.04), "48% a year.* Heston.annual"),
        (lambda: HedgedAnnuity(Book(POLICIES), BlackScholes.annual(period=1)), "steps monthly"),
        (lambda: Economy({"US": BlackScholes.annual(period=1)}), "steps monthly"),
    ],
)
def test_refusals_name_the_figure_as_it_was_given(make, words):
    with pytest.raises(ValueError, match=words):
        make()


class Fee(Rider):
    periods = 6

    def start(self):
        return {"fund": 1.0}

    def step(self, state, now):
        fund = state["fund"] * now["growth"]
        return {"fund": fund}, -0.001 * fund


@pytest.mark.parametrize(
    "contract",
    [GMMB(1), GMMB(24), GMWB(), Fee(), Book(POLICIES)],
    ids=["month", "short", "long", "rider", "book"],
)
@pytest.mark.parametrize(
    "market, words",
    [
        (BlackScholes(rate=0.04, volatility=0.16), "48% and 55% a year.* BlackScholes.annual"),
        (BlackScholes(rate=0.01), "rate of 0.01 for a month, which is 12% a year"),
        (BlackScholes(rate=-0.005), "-6% a year"),
        (BlackScholes(mean=0.04), "mean return of 0.04"),
        (BlackScholes(volatility=0.12), "volatility of 0.12"),
        (RegimeSwitching(volatilities=(0.3, 0.12)), "104% and 42% .* RegimeSwitching.annual"),
        (RegimeSwitching(volatilities=(0.035, 0.25)), "volatility of 0.25"),
        (RegimeSwitching(means=(0.1, -0.2)), "120% and -240%"),
        (LevyMarket(Brownian(0.16), rate=0.03), "36% a year.* LevyMarket.annual"),
        (LevyMarket(Brownian(0.16, drift=6)), "mean return of 600% a year. Give fractions"),
        (Heston(*HESTON, rate=0.015), "18% a year.* Heston.annual"),
        (Heston(0.2, 1.5, 0.16, 0.5, -0.7), "give their squares, 0.04 and 0.0256"),
        (BlackScholes.annual(rate=0.5), "rate of 50% a year. Give fractions"),
        (replace(BlackScholes.annual(), rate=0.04), "rate of 0.04 for a month"),
        (Economy({"US": BlackScholes(mean=0.06)}, RATES), "The index 'US' has a mean return"),
        (Economy({"US": LevyMarket(Brownian(0.2), 0.02)}), "The index 'US' has a rate of 0.02"),
        (Economy({"US": BlackScholes()}, HullWhite(0.03, 0.1, 0.2)), "20 percentage points"),
    ],
)
def test_an_implausible_market_warns_whatever_the_contract(contract, market, words):
    with pytest.warns(AccuracyWarning, match=words) as caught:
        HedgedAnnuity(contract, market)
    assert len(caught) == 1
    if isinstance(contract, Book) or isinstance(market, Economy):
        assert "period=" not in str(caught[0].message), "They step monthly"


def test_a_market_of_ones_own_is_told_how_to_convert():
    class Mine(Market):
        rate, spreads = 0.04, np.array([0.16])
        draw_log_returns = growth_table = risk_neutral_cdf = None

    (text,) = unit_cautions(GMMB(12), Mine())
    assert "48% and 55% a year. Divide a yearly rate by 12" in text


@pytest.mark.parametrize(
    "contract, words",
    [
        (GMWB(gross_fee=0.024), "gross_fee=0.024 .* 29% a year.* give gross_fee=0.002"),
        (GMMB(6, gross_fee=0.012), "give gross_fee=0.001"),
        (GMWB(withdrawal=0.045), "give withdrawal=0.00375"),
        (GMWB(12, withdrawal=0.045), "give withdrawal=0.00375"),
        (GMWB(24, lapse=StaticLapse(0.05)), "46% a year.* here 0.004265"),
        (GMMB(lapse=DynamicLapse([0.05] * 240)), "lapse rate of 0.05"),
        (GMMB(24, mortality=0.03), "death rate of 0.03"),
        (GMMB(24, mortality=np.linspace(0.012, 0.015, 24)), "death rate of 0.012"),
        (Book(POLICIES, lapse=DynamicLapse(0.05)), r"use DynamicLapse.annual\(rates\)"),
    ],
)
def test_a_yearly_figure_on_a_monthly_contract_warns(contract, words):
    with pytest.warns(AccuracyWarning, match=words) as caught:
        HedgedAnnuity(contract, BlackScholes())
    assert len(caught) == 1


DAILY = BlackScholes(0.06 / 252, 0.2 / 252**0.5, 0.04 / 252)


@pytest.mark.parametrize(
    "contract, market, words",
    [
        (GMMB(252, gross_fee=0, net_fee=0), BlackScholes(period=1 / 252), "is 50%, 9.% and 73%"),
        (GMMB(252), BlackScholes.annual(period=1 / 252), "gross_fee=0.002 .* 50% a year"),
        (GMMB(2520), DAILY, "gross_fee=0.002 is for one of 2,520 periods"),
        (GMMB(20, lapse=StaticLapse.annual(0.05)), BlackScholes.annual(period=1), "for a month"),
        (GMMB(10), BlackScholes(0.06, 0.16, 0.03), "such as period=1"),
    ],
)
def test_figures_that_do_not_suit_the_period_warn(contract, market, words):
    with pytest.warns(AccuracyWarning, match=words) as caught:
        HedgedAnnuity(contract, market)
    assert len(caught) == 1


def test_honest_models_do_not_warn():
    lapse = StaticLapse.annual([0.02] * 6 + [0.3, 0.1])
    dear = GMWB(periods=480, withdrawal=0.07 / 12, gross_fee=0.035 / 12, lapse=lapse)
    yearly = GMWB(30, withdrawal=0.05, gross_fee=0.024, lapse=StaticLapse(0.05), mortality=0.02)
    daily = GMMB(2520, gross_fee=0.02 / 252, net_fee=0)
    stressed = BlackScholes.annual(mean=-0.4, volatility=0.6, rate=0.15)
    for contract, market in [
        (dear, BlackScholes(0.1 / 12, 0.3 / 12**0.5, 0.08 / 12)),
        (yearly, BlackScholes(0.06, 0.16, 0.03, period=1)),
        (yearly, RegimeSwitching((0.1, -0.2), (0.12, 0.3), rate=0.04, period=1)),
        (yearly, LevyMarket(Kou(0.12, 1, 0.25, 20, 11), rate=0.04, period=1)),
        (yearly, Heston(*HESTON, rate=0.04, period=1)),
        (daily, DAILY),
        (daily, replace(DAILY, period=1 / 252)),
        (GMWB(12, withdrawal=1 / 12), RegimeSwitching.fit(us_monthly_returns())),
        (GMMB(12), pickle.loads(pickle.dumps(stressed))),
        (GMMB(12), Heston(0.5, 2, 0.04, 1, -0.7)),
        (Book(POLICIES, lapse=StaticLapse.annual(0.4)), BlackScholes()),
        (Book(POLICIES), Economy({"US": Heston.annual(*HESTON), "BOND": BondFund(7)}, RATES)),
    ]:
        assert unit_cautions(contract, market) == []


@pytest.mark.parametrize(
    "process",
    [Brownian(20), Merton(20, 1, -0.1, 0.1), Kou(20, 3, 0.2, 25, 10)],
    ids=lambda process: type(process).__name__,
)
def test_a_volatility_in_percent_warns_in_a_price(process):
    with pytest.warns(AccuracyWarning, match="2000% a year. If 20% was meant, give sigma=0.2"):
        price(Call(100), process, method="fourier")


def test_a_volatility_in_percent_warns_in_a_market():
    with pytest.warns(AccuracyWarning, match="give sigma=0.05"):
        LevyMarket(Brownian(5))
