"""Today's Greeks, in total and by row, against closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from closed_forms import black_put, forward_variance, index_linked_book, loading
from scipy.special import ndtr

from nested_risk import AccuracyWarning, limit_threads
from nested_risk.levy import Put
from nested_risk.simulation import (
    GMMB,
    GMWB,
    BlackScholes,
    Book,
    Economy,
    Hedge,
    HedgedAnnuity,
    Heston,
    HullWhite,
    IndexLinked,
    RegimeSwitching,
    Rider,
    synthetic_policies,
)

VOLATILITY, RATE = 0.2, 0.03
MARKET = BlackScholes(0, VOLATILITY / 12**0.5, RATE / 12)
RATES = HullWhite(RATE, 0.1, 0.01)
KEYS = [1, 5, 10, 20, 30]


def near(expected, error):
    return pytest.approx(expected, abs=4 * error)


def greeks_of(value):
    """The Greeks of `value(level, shift, rise)`: the index's level, rates, and volatility."""
    h = 1e-4
    return {
        "value": value(1, 0, 0),
        "delta": (value(1 + h, 0, 0) - value(1 - h, 0, 0)) / (2 * h),
        "parallel_rho": (value(1, h, 0) - value(1, -h, 0)) / (2 * h),
        "gamma": (value(1 + h, 0, 0) - 2 * value(1, 0, 0) + value(1 - h, 0, 0)) / h**2,
        "vega": (value(1, 0, h) - value(1, 0, -h)) / (2 * h),
    }


def error_name(name):
    return "stderr" if name == "value" else f"{name}_stderr"


def assert_totals(today, expected, precision):
    """Each is within four standard errors, which are within `precision` of it."""
    for name, amounts in expected.items():
        found, error = np.sum(getattr(today, name)), np.sum(getattr(today, error_name(name)))
        assert found == near(np.sum(amounts), error), name
        assert error < precision * abs(np.sum(amounts)), name


def assert_rows(today, expected):
    """Five standard errors, since each comes from 32 batches and there are many."""
    for name, amounts in expected.items():
        gaps = np.abs(today.table[name] - np.asarray(amounts))
        assert np.all(gaps < 5 * today.table[error_name(name)] + 1e-6), name
        assert today.table[name].sum() == pytest.approx(np.sum(getattr(today, name)))


def put(fund, strike, years, rate_volatility=0.0, correlation=0.0):
    def value(level, shift, rise):
        variance = forward_variance(VOLATILITY + rise, 0.1, rate_volatility, correlation, years)
        return sum(black_put(fund * level, strike * np.exp(-(RATE + shift) * years), variance))

    return value


def plain(months, **options):
    return GMMB(months, gross_fee=0, net_fee=0, **options)


@pytest.mark.parametrize("months", [1, 84])
def test_a_put_under_black_scholes(months):
    today = HedgedAnnuity(plain(months), MARKET).value(50_000, seed=1, greeks=True)
    assert_totals(today, greeks_of(put(1000, 1000, months / 12)), precision=0.04)
    tents = [np.interp(months / 12, KEYS, heights) for heights in np.eye(5)]
    assert today.key_rates.index.tolist() == KEYS
    assert today.key_rates.to_numpy() == pytest.approx(today.parallel_rho * np.array(tents))
    assert today.rho is None
    assert today.table is None


def test_a_put_under_hull_white_has_the_key_rates_of_the_hedge():
    economy = Economy({"US": MARKET}, RATES, correlation=[[1, 0.4], [0.4, 1]])
    problem = HedgedAnnuity(plain(60), economy, hedge=Hedge(bond=(2, 6)))
    today = problem.value(50_000, seed=1, greeks=True)
    assert_totals(today, greeks_of(put(1000, 1000, 5, 0.01, 0.4)), precision=0.04)
    parts = {2: today.parallel_rho / 4, 6: 3 * today.parallel_rho / 4}
    assert dict(today.key_rates) == pytest.approx(parts)
    assert today.rho == pytest.approx(today.parallel_rho * loading(0.1, 5) / 5)


def test_a_put_under_heston():
    model = Heston(0.02, 1.5, 0.06, 0.5, -0.7, rate=RATE / 12)

    def priced(shift=0, rise=0):
        variances = (np.sqrt([0.02, 0.06]) + rise) ** 2
        moved = replace(model, variance=variances[0], long_variance=variances[1])
        return moved.price(Put(1000), 1000, 2, RATE + shift)

    expected = {
        "value": priced().value,
        "gamma": 1000**2 * priced().gamma,
        "parallel_rho": (priced(shift=1e-3).value - priced(shift=-1e-3).value) / 2e-3,
        "vega": (priced(rise=1e-3).value - priced(rise=-1e-3).value) / 2e-3,
    }
    today = HedgedAnnuity(plain(24), model).value(50_000, seed=1, greeks=True)
    assert_totals(today, expected, precision=0.04)


def test_regimes_that_are_alike_have_the_vega_of_black_scholes():
    market = RegimeSwitching(volatilities=(MARKET.volatility,) * 2, rate=MARKET.rate)
    today = HedgedAnnuity(plain(24), market).value(20_000, seed=1, greeks=True)
    assert today.vega == near(greeks_of(put(1000, 1000, 2))["vega"], today.vega_stderr)


def test_a_market_of_ones_own_has_no_vega_and_says_so():
    class Mine(BlackScholes):
        pass

    with pytest.warns(AccuracyWarning, match="vega is None.*Mine"):
        today = HedgedAnnuity(plain(6), Mine()).value(1000, seed=1, greeks=True)
    assert today.vega is None
    assert today.gamma > 0


class Digital(GMMB):
    def step(self, state, now):
        after, _ = super().step(state, now)
        return after, np.where(now["last"] & (after["fund"] < 850), 100, 0)

    def schedule(self):
        return {**super().schedule(), "last": np.arange(self.periods) == self.periods - 1}


def test_a_rule_that_jumps():
    def value(level, shift, rise):
        deviation, interest = (VOLATILITY + rise) * 0.5**0.5, (RATE + shift) * 0.5
        d = (np.log(level / 0.85) + interest) / deviation - deviation / 2
        return 100 * np.exp(-interest) * ndtr(-d)

    problem = HedgedAnnuity(Digital(6, gross_fee=0, net_fee=0), MARKET)
    assert_totals(problem.value(400_000, seed=1, greeks=True), greeks_of(value), precision=0.15)


class Exchange(Rider):
    """Pays what 100 in one index has gained over 100 in the other."""

    periods = 12

    def start(self):
        return {"fund": 100.0, "other": 100.0}

    def schedule(self):
        return {"last": np.arange(12) == 11}

    def step(self, state, now):
        fund, other = state["fund"] * now["growth_US"], state["other"] * now["growth_SMALL"]
        return {"fund": fund, "other": other}, now["last"] * np.maximum(other - fund, 0)


TWO = Economy(
    {"US": MARKET, "SMALL": replace(MARKET, volatility=0.3 / 12**0.5)},
    correlation=[[1, 0.6], [0.6, 1]],
)


def test_all_indices_move_together():
    def value(level, shift, rise):
        us, small = VOLATILITY + rise, 0.3 + rise
        return level * sum(black_put(100, 100, us**2 + small**2 - 1.2 * us * small))

    today = HedgedAnnuity(Exchange(), TWO).value(20_000, seed=1, greeks=True)
    assert today.vega == near(greeks_of(value)["vega"], today.vega_stderr)
    assert [today.gamma, today.parallel_rho] == pytest.approx([0, 0], abs=1e-8)


class Floater(Rider):
    """Pays the interest on 100, and the ten-year rate on 50."""

    periods = 24

    def start(self):
        return {"fund": 1.0}

    def step(self, state, now):
        return state, 100 * np.expm1(now["rate"]) + 50 * now["zero_rate_10"]


def test_a_step_sees_a_constant_rate_move():
    def value(rate):
        discounts = np.exp(-rate * np.arange(1, 25) / 12)
        return 100 * (1 - discounts[-1]) + 50 * rate * discounts.sum()

    today = HedgedAnnuity(Floater(), MARKET).value(100, seed=1, greeks=True)
    assert today.value == pytest.approx(value(RATE))
    assert today.parallel_rho == pytest.approx((value(RATE + 1e-6) - value(RATE - 1e-6)) / 2e-6)
    assert today.key_rates.sum() == pytest.approx(today.parallel_rho)


def test_asking_for_more_changes_nothing_else():
    problem = HedgedAnnuity(GMWB(24), Economy({"US": MARKET}, RATES))
    few, more = problem.value(2000, seed=1), problem.value(2000, seed=1, by="policy", greeks=True)
    for name in ["value", "delta", "rho", "parallel_rho"]:
        assert getattr(more, name) == pytest.approx(getattr(few, name), rel=1e-12)
    assert more.table["value"].tolist() == [more.value]
    assert few.gamma is few.vega is few.key_rates is None


def puts(n):
    rng = np.random.default_rng(0)
    columns = {
        "id": [f"P{k}" for k in rng.permutation(n)],
        "segment": np.resize(["Old", "New", "Closed"], n),
        "count": rng.integers(1, 9, n),
        "account": rng.uniform(85, 115, n),
        "months_left": rng.integers(12, 60, n),
    }
    return pd.DataFrame(columns).assign(base=100.0, maturity_benefit=True)


def greeks_of_puts(table, **rates):
    one = put(table["account"], 100, table["months_left"] / 12, **rates)
    return pd.DataFrame(greeks_of(one)).mul(table["count"], axis=0)


@pytest.mark.parametrize("rates", [None, pytest.param(RATES, marks=pytest.mark.slow)])
def test_a_book_of_puts_by_policy_by_segment_and_whole(rates):
    table = puts(12)
    expected = greeks_of_puts(table, rate_volatility=0 if rates is None else 0.01)
    problem = HedgedAnnuity(Book(table), Economy({"US": MARKET}, rates))
    for by in [None, "policy", "segment"]:
        today = problem.value(60_000, seed=1, by=by, greeks=True)
        assert_totals(today, expected, precision=0.05)
        if by is not None:
            labels = table["id" if by == "policy" else "segment"]
            assert today.table.index.tolist() == labels.unique().tolist()
            assert_rows(today, expected.groupby(labels, sort=False).sum())
            assert today.table["key_rate_5"].sum() == pytest.approx(today.key_rates[5])
            assert ("rho" in today.table) == (rates is not None)


@pytest.mark.slow
def test_errors_are_honest_where_policies_share_paths():
    table = puts(500).assign(months_left=6)
    expected, problem = greeks_of_puts(table)["value"], HedgedAnnuity(Book(table), MARKET)
    runs = [problem.value(512_000, seed, by="policy") for seed in range(25)]
    totals = [(run.value - expected.sum()) / run.stderr for run in runs]
    rows = [(run.table["value"] - expected.to_numpy()) / run.table["stderr"] for run in runs]
    assert np.sqrt(np.mean(np.square(totals))) == near(1, 50**-0.5)
    assert np.sqrt(np.mean(np.square(rows))) == pytest.approx(1, abs=0.1)


def test_policies_in_different_indices():
    table = puts(2).assign(weight_US=[1.0, 0.0], weight_SMALL=[0.0, 1.0])
    today = HedgedAnnuity(Book(table), TWO).value(40_000, seed=1, by="policy", greeks=True)
    one = put(table["account"], 100, table["months_left"] / 12)
    own = greeks_of(lambda x, y, rise: table["count"] * one(x, y, rise + np.array([0, 0.1])))
    deltas = own.pop("delta")
    assert_rows(today, own)
    found = today.table[["delta_US", "delta_SMALL"]].to_numpy()
    assert found == near(np.diag(deltas), today.delta_stderr.max())
    assert found.sum(axis=0) == pytest.approx(today.delta)


@pytest.mark.slow
def test_a_book_of_several_products():
    terms = {"term_months": 24, "months_left": 24, "buffer": 0.1, "step_rate": 0.08}
    linked = pd.DataFrame([{"id": "L", "segment": "New", "count": 1, "account": 100.0} | terms])
    rider, table = IndexLinked(volatility=VOLATILITY), puts(2)
    mixed = pd.concat([table[:1], linked.assign(base=0.0, maturity_benefit=False), table[1:]])
    book = Book(
        mixed.assign(product=["put", "linked", "put"]), rider={"put": None, "linked": rider}
    )
    policy = Book(linked, rider=rider).policies

    def value(level, shift, rise):
        market = (VOLATILITY + rise) / 12**0.5, (RATE + shift) / 12
        return index_linked_book(policy.assign(index_level=level), np.ones((1, 2)), *market)[
            0
        ].item()

    others = greeks_of_puts(table)
    expected = pd.concat([others[:1], pd.DataFrame([greeks_of(value)]), others[1:]])
    today = HedgedAnnuity(book, MARKET).value(150_000, seed=1, by="policy", greeks=True)
    assert_rows(today, expected)


def test_rows_do_not_depend_on_the_threads():
    problem = HedgedAnnuity(Book(synthetic_policies(40, seed=1)), MARKET)
    with limit_threads(1):
        alone = problem.value(400, seed=1, by="segment")
    pd.testing.assert_frame_equal(problem.value(400, seed=1, by="segment").table, alone.table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "policies"}, "by must be one of.*Did you mean 'policy'"),
        ({"greeks": "vega"}, "greeks must be True or False"),
        ({"n_paths": 20, "by": "policy"}, "total over the table's 12 rows.*12,000"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        HedgedAnnuity(Book(puts(12)), MARKET).value(**options)
