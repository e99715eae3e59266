"""Calibration to quotes as they come, and the terms that models and prices bring with them."""

import pickle
import warnings
from dataclasses import astuple

import numpy as np
import pandas as pd
import pytest
from problems import black_scholes_put

from nested_risk import AccuracyWarning
from nested_risk.levy import (
    CGMY,
    NIG,
    Brownian,
    Call,
    Merton,
    Put,
    calibrate,
    implied_volatility,
    price,
)
from nested_risk.simulation import Heston

PROCESS = NIG(15, -5, 0.5)
HESTON = Heston(0.03, 1.5, 0.05, 0.6, -0.7)
MARKET = {"spot": 4000, "rate": 0.036, "dividend": 0.015}
STRIKES = np.linspace(3000, 4800, 13)


def exact_quotes(model, kind=Put, years=(0.25, 0.5, 1, 2), strikes=STRIKES):
    tables = []
    for t in years:
        values = price(kind(strikes), model, maturity=t, method="fourier", **MARKET)
        smile = implied_volatility(kind(strikes), values)
        columns = {"strike": strikes, "maturity": t, "price": values.value, "volatility": smile}
        tables.append(pd.DataFrame(columns).assign(kind=kind.__name__[0]))
    return pd.concat(tables, ignore_index=True)


def raw_chain(model):
    """Calls and puts far into both wings, with spreads that grow with the price, on a tick."""
    strikes, years = np.arange(2000, 6001, 200), (0.1, 0.5, 1)
    chain = pd.concat([exact_quotes(model, kind, years, strikes) for kind in (Call, Put)])
    half_spread = 0.1 + 0.005 * chain.price
    middle = chain.price + half_spread * np.random.default_rng(1).uniform(-0.5, 0.5, len(chain))
    chain["bid"] = np.maximum(np.floor(20 * (middle - half_spread)) / 20, 0)
    chain["ask"] = np.ceil(20 * (middle + half_spread)) / 20
    return chain.drop(columns=["price", "volatility"]).reset_index(drop=True)


def with_warnings(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        return function(*arguments, **options), [str(warning.message) for warning in caught]


@pytest.mark.parametrize("model", [PROCESS, HESTON], ids=["NIG", "Heston"])
def test_a_raw_chain(model):
    chain = raw_chain(model).astype({"bid": object})
    chain.loc[30, "bid"] = "-"
    chain.loc[31, "bid"] = chain.ask[31] + 1
    chain.loc[32, "maturity"] = 0
    chain.loc[33, "kind"] = None
    chain.loc[52, ["bid", "ask"]] *= 3
    found, said = with_warnings(calibrate, type(model), chain.rename(columns=str.title), **MARKET)
    reasons = {quote.row: quote.reason for quote in found.left_out}
    assert [reasons[row] for row in (0, 20, 30, 31, 32, 33, 52)] == [
        "bid not above the intrinsic value",
        "no bid",
        "no bid",
        "bid above the ask",
        "no time to maturity",
        "kind is neither call nor put",
        "far from the other quotes",
    ]
    assert len(said) == 1 and f"{len(reasons)} of the 126 quotes were left out" in said[0]
    assert len(found.quoted) == 126 - len(reasons) and "row 52" in found.summary()
    assert astuple(found.model)[:5] == pytest.approx(astuple(model)[:5], rel=0.02)


@pytest.mark.parametrize("wild", [4.8, 1e-5, 0.4, 0.02, np.nan])
@pytest.mark.parametrize("rows", [[0, 1, 2], [12, 19, 51]], ids=["a wing", "scattered"])
def test_wild_quotes_are_named_and_change_nothing(wild, rows):
    quotes = exact_quotes(PROCESS)
    quotes.loc[rows, "volatility"] = wild
    with pytest.warns(AccuracyWarning, match=f"3 of the 52 quotes were left out.* row {rows[1]} "):
        found = calibrate(NIG, quotes, **MARKET)
    assert [quote.row for quote in found.left_out] == rows
    assert astuple(found.model) == pytest.approx(astuple(PROCESS), rel=1e-4)


def test_wild_quotes_can_be_kept():
    quotes = {"strike": np.arange(90, 110), "maturity": 1, "volatility": [4.2] + 19 * [0.2]}
    with pytest.warns(AccuracyWarning, match="fit is poor.* Missed most: row 0 "):
        assert calibrate(Brownian, quotes, keep_wild=True).model.sigma == pytest.approx(0.4)


def test_a_maturity_that_the_model_cannot_reach_is_a_poor_fit_and_not_wild():
    table = {"strike": np.tile(np.arange(90, 110, 4), 3), "maturity": np.repeat([0.1, 1, 2], 5)}
    with pytest.warns(AccuracyWarning, match="fit is poor"):
        found = calibrate(Brownian, table | {"volatility": np.repeat([0.35, 0.2, 0.2], 5)})
    assert not found.left_out and found.model.sigma == pytest.approx(0.25)


def test_a_steep_wing_is_not_wild_but_a_break_in_it_is():
    quotes = exact_quotes(PROCESS, years=(1 / 12, 1, 2))
    assert not with_warnings(calibrate, Brownian, quotes, **MARKET)[0].left_out
    quotes.loc[[2, 20], "volatility"] = 0.7, 0.1
    quotes.loc[26:, "volatility"] = 1.5
    found, _ = with_warnings(calibrate, Brownian, quotes[:29], **MARKET)
    assert [quote.row for quote in found.left_out] == [2, 20, 26, 27, 28]


@pytest.mark.parametrize(
    ("change", "terms", "message"),
    [
        ({}, {}, "strikes lie around 3,900, but spot is 100, the default"),
        ({"strike": STRIKES / 25}, {}, "spot is 100, the default"),
        ({"strike": STRIKES / 4000}, MARKET, "spot is 4000. Give spot"),
        ({"maturity": 30}, MARKET, "If they are days"),
        ({"maturity": [*range(1, 13), 45]}, MARKET, "If they are days"),
        ({"volatility": 4.5}, MARKET, "450% a year"),
    ],
)
def test_mistakes_that_leave_every_row_plausible(change, terms, message):
    quotes = {"strike": STRIKES, "maturity": 1, "volatility": 0.2} | change
    _, said = with_warnings(calibrate, Brownian, quotes, **terms)
    assert message in said[0]


def test_a_forgotten_dividend_breaks_parity():
    _, said = with_warnings(calibrate, NIG, raw_chain(PROCESS), spot=4000, rate=0.036)
    assert "the forward is too high" in said[0]


@pytest.mark.parametrize(
    ("model", "source", "message"),
    [
        (Heston, Heston(0.04, 2, 0.04, 0.4, -1), "correlation is -0.99|correlation is -1"),
        (Heston(0.04, 2, 0.04, 4, -0.5), Heston(0.1, 5, 0.1, 5, -0.5), "vol_of_variance is [45]"),
        (CGMY, Merton(0.01, 4, -0.05, 0.08), "Y is"),
    ],
)
def test_a_parameter_at_its_bound(model, source, message):
    with pytest.warns(AccuracyWarning, match=f"ended at a bound: .*({message})"):
        calibrate(model, exact_quotes(source, years=(0.5, 2), strikes=STRIKES[:10]), **MARKET)


@pytest.mark.parametrize("model", [PROCESS, HESTON], ids=["NIG", "Heston"])
def test_a_calibrated_model_gives_back_its_quotes(model):
    quotes, kind = exact_quotes(model, years=(0.5, 2)), type(model)
    in_columns = quotes.assign(rate=0.036, dividend=0.015)
    for found in (
        calibrate(kind, quotes, **MARKET).model,
        pickle.loads(pickle.dumps(kind.calibrate(in_columns, spot=4000))),
    ):
        again = price(Put(STRIKES), found, spot=4000, maturity=2, method="fourier")
        assert again.value == pytest.approx(quotes.price[13:], rel=1e-6)
        assert price(Put(100), found, rate=0, dividend=0, method="fourier").value == pytest.approx(
            price(Put(100), model, rate=0, method="fourier").value
        )
        if kind is Heston:
            assert found.annual_rate == pytest.approx(0.036)
            assert found.price(Put(STRIKES), 4000, 2).value == pytest.approx(again.value)


def test_a_rate_for_each_quote_must_be_given_again():
    quotes = exact_quotes(HESTON, years=(0.5, 2)).assign(rate=np.repeat([0.03, 0.04], 13))
    with pytest.warns(AccuracyWarning, match="rate must be given too.* 0.035"):
        market = Heston.calibrate(quotes, spot=4000)
    for model in (market, Brownian.calibrate(quotes.assign(volatility=0.2), spot=4000)):
        with pytest.warns(AccuracyWarning, match="rate must be given for this maturity"):
            price(Call(100), model, method="fourier")
        assert price(Call(100), model, rate=0.04, method="fourier").rate == 0.04
    assert Heston.calibrate(quotes, spot=4000, rate=0.04).price(Call(100)).rate == 0.04


def test_a_price_brings_its_own_terms():
    terms = {"spot": 90, "maturity": 0.5, "rate": 0.01, "dividend": 0.03}
    exact = price(Call(100), Brownian(0.2), method="fourier", **terms)
    simulated = price(Call(100), Brownian(0.2), n_paths=100_000, seed=1, **terms)
    assert implied_volatility(Call(100), exact) == pytest.approx(0.2)
    assert implied_volatility(Call(100), exact, **terms) == pytest.approx(0.2)
    vega = 20
    assert abs(implied_volatility(Call(100), simulated) - 0.2) < 4 * simulated.stderr / vega
    plain = black_scholes_put(100, 95, 0.05, 0.3, 1)
    assert implied_volatility(Put(95), plain) == pytest.approx(0.3)
    with pytest.warns(AccuracyWarning, match="priced with maturity=0.5"):
        implied_volatility(Call(100), exact, maturity=1)
    with pytest.warns(AccuracyWarning, match="value is the price of Call"):
        implied_volatility(Put(80), exact)
