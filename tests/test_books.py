"""Books, against a plain loop over their rules, closed forms and bump-and-revalue."""

import math
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from closed_forms import black_put, loading, maturity_book_deltas
from riders import Ratchet, small_book
from scipy import stats

from nested_risk import AccuracyWarning
from nested_risk.estimators import single_stage, two_stage
from nested_risk.levy import NIG
from nested_risk.metamodels import MLR, DeltaNet
from nested_risk.simulation import (
    BlackScholes,
    Book,
    DynamicLapse,
    Economy,
    Hedge,
    HedgedAnnuity,
    Heston,
    HullWhite,
    LevyMarket,
    MortalityTable,
    RegimeSwitching,
    Rider,
    StaticLapse,
    synthetic_policies,
)

YEARLY = [0.02] * 7 + [0.15, 0.06]
MAKEHAM, LAPSE, MARKET = MortalityTable.makeham(), DynamicLapse.annual(YEARLY), BlackScholes()
RATES, HESTON = HullWhite(0.03, 0.1, 0.01), Heston(0.04, 1.5, 0.04, 0.5, -0.7)
ECONOMY = Economy({"US": HESTON}, RATES, [[1, 0.2], [0.2, 1]])


def by_hand(p, growth):
    """One policy's cash, a month at a time, with Makeham's law and dynamic lapse."""
    n, a, g, d, b, flows = p.count, p.account, p.base, p.death_benefit, p.balance, 0 * growth
    for t in range(1, p.months_left + 1):
        h, year = max(g, d, 1e-12), (p.months_in_force + t - 1) // 12
        factor = min(max(1 - 1.25 * (h / max(a, 1e-12) - 1.1), 0.5), 1)
        n *= 1 - (1 - (1 - YEARLY[min(year, 8)]) ** (1 / 12)) * min(1, 20 * a / h) * factor
        taken = a * growth[t - 1] * (1 - math.exp(-p.fee / 12))
        a = a * growth[t - 1] - taken
        charge = min(p.rider_fee / 12 * h, a)
        a, cash = a - charge, -n * (charge + (p.fee and taken * p.fee_income / p.fee))
        if t <= p.rollup_months:
            g, d = (x * (1 + p.rollup_rate) ** (1 / 12) for x in (g, d))
        force = 0.00022 + 2.7e-6 * 1.124 ** math.floor(
            p.age + (t - 1) / 12 + 1e-9
        ) * 0.124 / math.log(1.124)
        q = 1 - math.exp(-force / 12)
        cash, n = cash + n * q * max(d - a, 0), n * (1 - q)
        if t >= p.first_withdrawal and (t - p.first_withdrawal) % p.withdrawal_every == 0:
            w = min(p.withdrawal_rate * p.withdrawal_every / 12 * g, b)
            cash, a, b, d = cash + n * max(w - a, 0), max(a - w, 0), b - w, max(d - w, 0)
        if p.ratchet and (p.months_in_force + t) % 12 == 0:
            g, d = max(g, a * (p.base > 0)), max(d, a * (p.death_benefit > 0))
        flows[t - 1] = cash + (t == p.months_left and p.maturity_benefit) * n * max(g - a, 0)
    return flows


def test_each_policy_follows_the_rules():
    policies = synthetic_policies(80, seed=1).assign(segment=lambda t: t["id"] + 100, count=1.5)
    problem = HedgedAnnuity(Book(policies, MAKEHAM, LAPSE), MARKET)
    scenarios = RegimeSwitching().scenarios(3, 360, seed=1)
    flows = np.array([[by_hand(p, g) for p in policies.itertuples()] for g in scenarios.growth()])
    scale = (policies["account"] + policies["base"]).to_numpy()
    gaps = problem.loss_parts(scenarios) - flows @ np.exp(-0.002 * np.arange(1, 361))
    assert np.abs(gaps / scale).to_numpy().max() < 1e-4
    assert problem.cash_flows(scenarios) == pytest.approx(flows.sum(axis=1), abs=1e-6 * scale.sum())


def test_two_policies_against_an_independent_implementation():
    returns = """
    966 -872 317 -77 -31 64 -658 57 -196 1479 240 9 37 -117 -272 -6 343 55 533 70 -190 418 18
    -402 -273 16 574 -308 -297 201 -555 -317 153 32 -163 68 -1331 209 -584 -867 -89 80 -378 -631
    -190 -221 362 99 -122 245 -282 -570 34 33 -286 -513 -108 -1198 76 -3 -856 -175 -586 103
    -1014 -566 84 263 -1063 -399 151 -224 656 -456 162 -399
    """
    policies = pd.DataFrame(
        {
            "age": [65.2, 72.2],
            "months_in_force": [64, 19],
            "months_left": [76, 58],
            "account": [391882.0, 45068.0],
            "base": [345670.0, 0.0],
            "death_benefit": [345670.0, 49204.0],
            "withdrawal_rate": [0.0, 0.0],
            "first_withdrawal": [30, 24],
            "withdrawal_every": [12, 12],
            "maturity_benefit": [True, False],
            "rollup_rate": [0.03, 0.03],
            "rollup_months": [43, 42],
            "ratchet": [True, False],
            "fee": [0.02, 0.02],
            "fee_income": [0.005, 0.005],
            "rider_fee": [0.003, 0.003],
        }
    )
    problem = HedgedAnnuity(Book(policies.assign(segment=["A", "B"]), MAKEHAM, LAPSE), MARKET)
    prices = np.cumprod(np.r_[1, 1 + np.array(returns.split(), float) / 1e4])
    gaps = problem.loss_parts([prices]).to_numpy()[0] - [202657.0162, -673.3309]
    assert np.all(np.abs(gaps) < 1e-4 * policies["account"])


def test_flows_add_up_and_a_count_is_that_many_policies():
    policies = synthetic_policies(2400, seed=2).drop(columns="id")
    scenarios = MARKET.scenarios(33, 360, seed=1)

    def flows(table):
        found = HedgedAnnuity(Book(table, MAKEHAM, LAPSE), MARKET).cash_flows(scenarios)
        return np.pad(found, [(0, 0), (0, 360 - found.shape[1])])

    whole = flows(policies)
    assert flows(policies[:900]) + flows(policies[900:]) == pytest.approx(
        whole, abs=1e-6 * abs(whole).max()
    )
    assert flows(policies[:9].assign(count=2)) == pytest.approx(
        flows(pd.concat([policies[:9]] * 2))
    )


def test_the_actuaries_maturity_guarantee():
    """Question 56 of the Society of Actuaries' ALTAM samples."""
    survival = np.prod(1 - MAKEHAM.annual(np.arange(60, 70)))
    stock, bond = black_put(95_000 * np.exp(-0.24), 100_000 * np.exp(-0.4), 0.25**2 * 10)
    assert survival == pytest.approx(0.94255, abs=1e-5)
    assert survival * np.r_[stock, bond, stock + bond] == pytest.approx(
        [-20926, 38017, 17091], abs=1
    )
    row = {"age": 60, "account": 95_000, "base": 1e5, "months_left": 120, "fee": 0.024}
    book = Book(pd.DataFrame([row | {"maturity_benefit": True}]), MAKEHAM)
    found = HedgedAnnuity(book, BlackScholes(0, 0.25 / 12**0.5, 0.04 / 12)).value(seed=1)
    assert found.value == pytest.approx(17091, abs=4 * found.stderr + 1)
    assert found.delta[0] == pytest.approx(-20926, abs=4 * found.delta_stderr[0] + 1)


def test_each_sex_has_its_table_and_a_short_table_closes():
    rows = {"account": 1.0, "death_benefit": 2.0, "months_left": 30, "age": 60.5}
    table = pd.DataFrame(rows | {"sex": ["F", "M"], "segment": ["F", "M"]})
    tables = {"M": MortalityTable([0.1, 0.2], 60), "F": MortalityTable([0.05] * 70)}
    with pytest.warns(AccuracyWarning, match="for M ends at age 61, and 1 of"):
        problem = HedgedAnnuity(Book(table, tables), BlackScholes(rate=0))
    parts = problem.loss_parts(np.ones((1, 31)))
    assert parts.iloc[0].to_dict() == pytest.approx({"F": 1 - 0.95**2.5, "M": 1}, abs=1e-6)


KINDS = {
    "death": {"death_benefit": 110, "ratchet": True},
    "maturity": {"base": 105, "maturity_benefit": True, "rollup_rate": 0.02},
    "term": {"base": 105, "withdrawal_rate": 0.25, "balance": 105, "withdrawal_every": 3},
    "life": {"base": 95, "death_benefit": 95, "withdrawal_rate": 0.22, "ratchet": True},
}
COMMON = {"age": 80, "months_left": 60, "fee": 0.02, "fee_income": 0.01, "rider_fee": 0.01}


@pytest.mark.parametrize("kind", KINDS)
def test_deltas_and_rho_against_bump_and_revalue(kind):
    years, h = np.arange(1, 61) / 12, 1e-6

    def value(move=0.0, shift=0.0):
        """Nobody lapses in the first month, so to move the account is to move the growth."""
        curve = dict(zip(years, 0.03 + shift * loading(0.1, years) / years, strict=True))
        market = Economy({"US": HESTON}, replace(RATES, curve=curve))
        row = COMMON | KINDS[kind] | {"account": 100 * (1 + move)}
        lapse = DynamicLapse([0] + [0.005] * 59)
        return HedgedAnnuity(Book(pd.DataFrame([row]), MAKEHAM, lapse), market).value(2000, seed=1)

    today, slope = value(), (value(move=h).value - value(move=-h).value) / (2 * h)
    assert today.delta == pytest.approx([slope], rel=1e-3)
    assert today.rho == pytest.approx(
        (value(shift=h).value - value(shift=-h).value) / (2 * h), rel=1e-3
    )


def maturity_policies(n, longest):
    rng = np.random.default_rng(1)
    account = 1e5 * rng.lognormal(0, 0.7, n)
    terms = {
        "base": account * rng.uniform(0.7, 1.3, n),
        "months_left": rng.integers(1, longest + 1, n),
    }
    fees = {"fee": rng.choice([0.015, 0.025], n), "fee_income": rng.choice([0.005, 0.01], n)}
    return pd.DataFrame({"account": account, "maturity_benefit": True} | terms | fees)


@pytest.mark.parametrize(("size", "n_inner", "cost"), [(5, 3, 0), (600, 16, 0), (600, 16, 0.001)])
@pytest.mark.slow
def test_sampling_has_no_bias_when_one_policy_is_half_the_book(size, n_inner, cost):
    policies = maturity_policies(size, 24)
    policies.loc[0, ["account", "base", "months_left"]] = [*policies[["account", "base"]].sum(), 9]
    problem = HedgedAnnuity(Book(policies), MARKET, hedge=Hedge(cost=cost))
    scenario = problem.scenarios(1, seed=1)
    found = problem.deltas(scenario[np.zeros(2000, int)], n_inner, seed=2)
    true = maturity_book_deltas(policies, scenario.prices, MARKET.volatility, 0.002)[0]
    assert np.all(np.abs(found.mean(axis=0) - true) < 4.5 * stats.sem(found) + 1e-5 * abs(true))


def test_a_mixed_books_deltas_and_rho_are_the_sum_of_its_policies():
    """Half way through a fall, when some accounts are empty and have rho but no delta."""
    rows = [
        COMMON | terms | {"account": 100, "count": k + 1} for k, terms in enumerate(KINDS.values())
    ]
    defaults = (
        Book(pd.DataFrame([COMMON | {"account": 1}])).policies.iloc[0].drop(["id", "segment"])
    )
    table = pd.DataFrame([defaults.to_dict() | row for row in rows])
    scenario = ECONOMY.scenarios(1, 60, seed=1)
    same = replace(scenario, prices=0.96 ** np.arange(61)[None], variances=None)[np.zeros(100, int)]

    def deltas(part, seed):
        problem = HedgedAnnuity(Book(part, MAKEHAM, LAPSE), ECONOMY, hedge=Hedge(rho=True))
        return problem.deltas_at(same, np.tile([0, 12, 36], (100, 1)), 100, seed)

    gaps = deltas(table, 9) - sum(deltas(table[k : k + 1], k) for k in range(4))
    assert np.all(np.abs(gaps.mean(axis=0)) < 4.5 * stats.sem(gaps))


@pytest.mark.parametrize("market", [RegimeSwitching(), LevyMarket(NIG(15, -5, 0.5)), HESTON])
def test_a_book_of_a_users_rider_is_that_rider(market):
    rider = Ratchet(24, every=12)
    start = rider.start()
    row = {"account": start["fund"], "base": start["base"], "months_left": 24, "count": 3}
    alone, book = (
        HedgedAnnuity(c, market) for c in (rider, Book(pd.DataFrame([row]), rider=rider))
    )
    scenarios = alone.scenarios(4, seed=1)
    assert book.cash_flows(scenarios) == pytest.approx(
        3 * alone.cash_flows(scenarios), abs=1e-5 * start["fund"]
    )
    one, three = alone.value(20_000, seed=1), book.value(20_000, seed=2)
    assert three.delta[0] == pytest.approx(3 * one.delta[0], abs=4 * 2**0.5 * three.delta_stderr[0])


class Bonus(Rider):
    def start(self):
        return {"fund": 1.0}

    def step(self, state, now):
        fund = state["fund"] * now["growth"]
        return {"fund": fund}, np.where(fund < now["level"], 5, 0)


ROW = pd.DataFrame({"account": [100], "months_left": 12})


class Income(Rider):
    periods, fee = 24, 0.01

    def start(self):
        return {"fund": 100.0, "base": 100.0}

    def schedule(self):
        return {"retires": np.arange(24) == 23}

    def step(self, state, now):
        fund = state["fund"] * now["growth"] * (1 - self.fee)
        return {**state, "fund": fund}, now["retires"] * np.maximum(state["base"] - fund, 0)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"base": 100}, "'retires' only in month 24"),
        ({"months_left": 24}, "base=100, but"),
        ({"base": 100, "months_left": 24, "fee": 0.05}, "uses its own fee"),
    ],
)
def test_a_rider_that_does_not_fit_the_book_is_warned_of(columns, message):
    with pytest.warns(AccuracyWarning, match=message):
        HedgedAnnuity(Book(ROW.assign(**columns), rider=Income()))
    assert not HedgedAnnuity(Book(ROW.assign(base=100, months_left=24), rider=Income())).cautions()


def test_a_base_that_pays_nothing_is_pointed_out():
    assert "pay nothing: 1." in Book(ROW.assign(base=100)).summary()


@pytest.mark.slow
def test_deltanet_learns_a_book_of_maturity_guarantees():
    policies = maturity_policies(1000, 60)
    problem, scenarios = (
        HedgedAnnuity(Book(policies), MARKET),
        RegimeSwitching().scenarios(1000, 60, 1),
    )
    deltas = maturity_book_deltas(policies, scenarios.prices, MARKET.volatility, 0.002)
    true = problem.losses_from_deltas(scenarios, deltas)
    result = single_stage(problem, scenarios, DeltaNet(), n_pilot=128, audit=50, seed=2)
    assert np.mean((result.losses - true) ** 2) < 0.02 * true.var()
    with pytest.warns(AccuracyWarning, match="noisier than the metamodel"):
        two_stage(problem, scenarios, result.metamodel, 0, 200, seed=3)
    with warnings.catch_warnings(action="ignore"):
        poor = two_stage(problem, scenarios, MLR(), 16, 200, seed=3)
    assert not any("noisier" in text for text in poor.warnings)


@pytest.fixture(scope="module")
def small():
    return small_book()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nested_risk.AccuracyWarning")
def test_executors_and_checkpoints_serve_a_book(small, tmp_path):
    scenarios = small.scenarios(150, seed=1)

    def run(problem=small, **options):
        return single_stage(
            problem, scenarios, DeltaNet(epochs=2), 8, seed=2, audit=20, n_audit=8, **options
        )

    first = run(checkpoint=tmp_path)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert run(executor=pool).cvar_interval == first.cvar_interval
    assert run(checkpoint=tmp_path).cvar_interval == first.cvar_interval
    changed = replace(small.contract, policies=small.contract.policies.assign(rider_fee=0.0))
    with pytest.raises(ValueError, match="rider_fee"):
        run(replace(small, contract=changed), checkpoint=tmp_path)


def test_the_trace_and_the_run_off_agree_with_the_losses(small):
    scenarios = small.scenarios(3, seed=1)
    deltas, policies = small.deltas(scenarios, 8, seed=2), small.contract.policies
    months, means = small.trace(scenarios[1], deltas[1:2]), small.run_off(scenarios)
    assert months["accumulated"].iloc[-1] == pytest.approx(
        small.losses_from_deltas(scenarios, deltas)[1], rel=1e-5
    )
    assert months["units bond"].to_numpy() == pytest.approx(deltas[1, :, 2])
    assert means.loc[1, ["policies", "account"]].tolist() == pytest.approx(
        [300, policies["account"].sum()], rel=1e-5
    )
    assert means["cash"].to_numpy() == pytest.approx(
        small.cash_flows(scenarios).mean(axis=0), rel=1e-5
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Book(ROW, MAKEHAM), "no column 'age'"),
        (lambda: Book(ROW.assign(age=60), {"M": MAKEHAM}), "no column 'sex'"),
        (lambda: Book(ROW.assign(age=60, sex="F"), {"M": MAKEHAM}), "have the sexes"),
        (lambda: Book(ROW.assign(age=40), MortalityTable([0.1], 60)), "starts at 60"),
        (lambda: Book(ROW, 0.01), "must be a MortalityTable"),
        (lambda: Book(ROW, lapse=0.01), "lapse must be"),
        (lambda: Book(ROW.assign(level=1, levl=2), rider=Bonus()), "'levl'"),
        (
            lambda: Book(ROW, rider=Bonus()),
            r"""Bonus.step.*now\["level"\].*no key 'level'.*as a column""",
        ),
        (
            lambda: HedgedAnnuity(Book(ROW.assign(level=1), lapse=LAPSE, rider=Bonus())),
            "never reads",
        ),
        (lambda: HedgedAnnuity(Book(ROW, lapse=StaticLapse([0.01] * 6))), "6 rates for 12"),
        (lambda: HedgedAnnuity(Book(ROW, rider=Ratchet(6))), "periods is 6"),
        (lambda: HedgedAnnuity(Book(ROW.assign(weight_UK=1)), ECONOMY), "'UK'"),
        (lambda: HedgedAnnuity(Book(ROW), replace(HESTON, period=0.25)), "steps monthly"),
        (lambda: HedgedAnnuity(Book(ROW)).solve(), "cannot serve this Book"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
