"""Users' own riders: against their step on arrays, closed forms and bumping; and their mistakes."""

import math
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
import pytest
from problems import black_scholes_put
from riders import OWN_RIDERS, Put, Ratchet, plain_flows
from scipy.stats import norm

from nested_risk._compiler import machine
from nested_risk.estimators import single_stage, standard, two_stage
from nested_risk.metamodels import DeltaNet
from nested_risk.risk import cvar
from nested_risk.simulation import (
    GMMB,
    GMWB,
    BlackScholes,
    DynamicLapse,
    HedgedAnnuity,
    Market,
    RegimeSwitching,
    Rider,
    StaticLapse,
)

RIDERS = OWN_RIDERS | {"gmwb": GMWB(8, withdrawal=0.11, lapse=DynamicLapse(0.1), mortality=0.01)}
MARKET = BlackScholes(volatility=0.07)


@pytest.mark.parametrize("name", RIDERS)
def test_cash_flows_are_the_step_on_arrays(name):
    problem = HedgedAnnuity(RIDERS[name])
    scenarios = problem.scenarios(1100, seed=1)
    flows = plain_flows(RIDERS[name], scenarios.growth().T, 0.002)[1].T
    assert problem.cash_flows(scenarios) == pytest.approx(flows, rel=1e-11, abs=1e-11)
    discounted = flows @ np.exp(-0.002 * np.arange(1, 9))
    assert problem.unhedged_losses(scenarios) == pytest.approx(discounted)


@pytest.mark.parametrize("t", [0, 4])
@pytest.mark.parametrize("name", RIDERS)
def test_deltas_and_value_against_bump_and_revalue(name, t):
    rider, n = RIDERS[name], 100_000
    problem, prices = HedgedAnnuity(rider, MARKET), 50 * 0.97 ** np.arange(9)
    state = plain_flows(rider, np.full((8, 1), 0.97), 0.002)[0][t]
    growth = np.random.default_rng(1).lognormal(0.002 - 0.07**2 / 2, 0.07, (8 - t, n))
    state = {key: values[0] for key, values in state.items()}

    def value(move):
        if isinstance(rider, GMWB):  # The paper's delta moves the fund
            flows = plain_flows(
                rider, growth, 0.002, state | {"fund": state["fund"] * (1 + move)}, t
            )[1]
        else:
            flows = plain_flows(
                rider, np.vstack([growth[0] * (1 + move), growth[1:]]), 0.002, state, t
            )[1]
        return np.exp(-0.002 * np.arange(1, 9 - t)) @ flows

    move = 0.01 if name == "everything" else 1e-6  # It jumps when the index crashes
    bumped = (value(move) - value(-move)) / (2 * move)
    allowed = 4 * np.sqrt(2) * bumped.std() / np.sqrt(n)
    found = problem.deltas([prices], n, seed=2)[0, t] * prices[t]
    assert found == pytest.approx(bumped.mean(), abs=allowed)
    if t == 0:
        today, plain = problem.value(n, seed=2), value(0)
        assert today.delta == pytest.approx([bumped.mean()], abs=allowed)
        assert today.value == pytest.approx(plain.mean(), abs=6 * plain.std() / np.sqrt(n) + 1e-9)


@pytest.mark.slow
def test_the_standard_errors_of_value_are_right():
    problem, spread = HedgedAnnuity(Put(), MARKET), 0.07 * np.sqrt(8)
    runs = [problem.value(999, seed) for seed in range(300)]
    delta = -100 * norm.cdf(-0.002 * 8 / spread - spread / 2)
    for scores in (
        [(r.value - black_scholes_put(100, 100, 0.002, 0.07, 8)) / r.stderr for r in runs],
        [(r.delta[0] - delta) / r.delta_stderr[0] for r in runs],
    ):
        assert abs(np.mean(scores)) < 4 / np.sqrt(300) and abs(np.std(scores) - 1) < 4 / np.sqrt(
            600
        )


def test_value_averages_over_the_first_regime():
    problem = HedgedAnnuity(GMMB(12), RegimeSwitching(start="stationary"))
    today = problem.value(seed=1)
    assert today.value == pytest.approx(problem.solve().value, abs=4 * today.stderr)


@pytest.mark.slow
def test_a_rider_gets_every_procedure():
    """Ratcheting every period, it is the built-in GMMB, so the grid knows its losses."""
    problem = HedgedAnnuity(Ratchet(24, every=1))
    scenarios = problem.scenarios(2000, seed=1)
    true = HedgedAnnuity(GMMB(24, net_fee=0.002, ratchet=True)).solve().losses(scenarios)
    learned = single_stage(problem, scenarios, DeltaNet(), n_pilot=32, seed=2)
    assert np.mean((learned.losses - true) ** 2) < 0.01 * true.var()
    for result in (
        learned,
        standard(problem, scenarios, 400, seed=2),
        two_stage(problem, scenarios, learned.metamodel, 0, margin="auto", seed=2),
    ):
        assert result.cvar == pytest.approx(cvar(true), abs=result.cvar_stderr)


@pytest.mark.slow
def test_a_rider_travels_to_other_processes():
    problem = HedgedAnnuity(Ratchet())
    scenarios = problem.scenarios(600, seed=1)
    alone = standard(problem, scenarios, 200, seed=2)
    assert len(pickle.dumps(problem)) < 1000
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert np.array_equal(
            standard(problem, scenarios, 200, seed=2, executor=pool).losses, alone.losses
        )


def test_looping_over_fees_and_terms_compiles_once():
    def run(fee, periods):
        problem = HedgedAnnuity(Ratchet(periods, fee), BlackScholes(volatility=fee + 0.04))
        problem.losses(problem.scenarios(2, seed=1), 4, seed=1)
        return problem.value(100, seed=1).value

    first, before = run(0.001, 8), machine._compile.cache_info().misses
    assert len({first, *(run(0.001 * k, 5 + k) for k in range(2, 12))}) == 11
    assert machine._compile.cache_info().misses == before


def test_a_changed_field_is_followed():
    class Loose(Rider):
        periods, pays = 2, 1.0

        def start(self):
            return {"fund": 1}

        def step(self, state, now):
            return state, self.pays

    problem = HedgedAnnuity(Loose())
    problem.contract.pays = 3.0
    assert problem.cash_flows([[1, 1, 1]]).tolist() == [[3, 3]]


def test_a_users_market_serves_simulation_and_grid():
    class Uniform(Market):
        rate, spreads = 0.002, np.array([0.15 / np.sqrt(12)])
        low = rate - np.log(np.expm1(0.15) / 0.15)

        def draw_log_returns(self, n, periods, rng):
            return rng.uniform(-0.07, 0.08, (n, periods)), None

        def growth_table(self, periods, n_paths, rng):
            return np.exp(self.low + 0.15 * rng.random((1, periods, n_paths)))

        def risk_neutral_cdf(self, x):
            return np.clip((x[None] - self.low) / 0.15, 0, 1)

    class Flat(Uniform):
        def growth_table(self, periods, n_paths, rng):
            return super().growth_table(periods, n_paths, rng)[0]

    problem = HedgedAnnuity(GMMB(12), Uniform())
    scenarios = problem.scenarios(500, seed=1)
    noise = problem.losses(scenarios, 50, seed=2) - problem.solve().losses(scenarios)
    assert abs(noise.mean()) < 4 * noise.std() / np.sqrt(500)
    with pytest.raises(ValueError, match=r"Flat.growth_table returned shape \(12, "):
        replace(problem, market=Flat()).losses(scenarios)


def test_the_rules_in_units_of_the_guarantee():
    """By hand: G / F is 1.25 at the middle ratio, so the factor is 1 - 1.25 (1.25 - 1.1)."""
    contract = GMWB(3, withdrawal=0.3, lapse=DynamicLapse(0.1), mortality=0.5)
    ratios = np.array([0, 0.8, 2])
    stay, slope = contract.stay(1, ratios)
    assert stay == pytest.approx(0.5 * (1 - 0.1 * np.array([0.5, 0.8125, 1])))
    assert slope == pytest.approx([0, -0.05 * 1.25 / 0.64, 0])
    assert contract.invested(0, ratios) == pytest.approx(ratios)
    assert contract.invested(1, ratios) == pytest.approx([0, 0.5, 1.7])
    expected = [[0, 0.8, 1], [1, 1, 2], [0.3, -0.0008, -0.002]]
    assert np.array(contract.settle(3, ratios)) == pytest.approx(np.array(expected))
    assert GMMB(3, net_fee=0).settle(3, ratios)[2] == pytest.approx([1, 0.2, 0])
    assert GMMB(3, lapse=StaticLapse(0.1)).stay(0, ratios) == (0.9, 0)
    assert GMMB(2, mortality=1).project(np.ones((1, 2))).ratio[0, 1] == pytest.approx(0.998)


@pytest.mark.parametrize("method", ["settle", "stay", "invested", "project"])
def test_an_overridden_rule_is_refused_by_name(method):
    changed = type("Mine", (GMMB,), {method: lambda self, *arguments: None})
    with pytest.raises(TypeError, match=f"Mine overrides {method}, .*`step`"):
        HedgedAnnuity(changed())


def test_an_overridden_lapse_is_refused_or_followed():
    class Old(DynamicLapse):
        def multiplier(self, ratio):
            return 1.0, 0.0

    class Halved(DynamicLapse):
        def factor(self, fund, guarantee):
            return 0.5

    with pytest.raises(TypeError, match="Old overrides multiplier, .*`factor`"):
        HedgedAnnuity(GMMB(lapse=Old(0.1)))
    mine, same = (HedgedAnnuity(GMMB(6, lapse=x)) for x in (Halved(0.1), StaticLapse(0.05)))
    assert mine.solve().value == pytest.approx(same.solve().value)
    assert mine.value(100, seed=1).value == pytest.approx(same.value(100, seed=1).value)


def test_an_overridden_step_is_simulated_and_the_grid_says_why_not():
    class Half(GMMB):
        def step(self, state, now):
            state, cash = super().step(state, now)
            return state, cash / 2

    half, whole = HedgedAnnuity(Half(6)), HedgedAnnuity(GMMB(6))
    scenarios = whole.scenarios(20, seed=1)
    assert 2 * half.losses(scenarios, seed=1) == pytest.approx(
        whole.losses(scenarios, seed=1), abs=1e-3
    )
    for problem, cause in [(half, "Half overrides step"), (HedgedAnnuity(Put()), "Put is a rider")]:
        with pytest.raises(TypeError, match=f"{cause}.*Simulate instead"):
            problem.solve()


@dataclass(frozen=True)
class Paying(Ratchet):
    """Pays `rule(fund, base, now)`."""

    rule: object = None

    def step(self, state, now):
        state = super().step(state, now)[0]
        return state, self.rule(state["fund"], state["base"], now)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda f, b, now: 1 if f < b else 0, r"1 if f < b else 0.*np\.where"),
        (lambda f, b, now: f if now["matures"] else 0, r"f if now.*np\.where"),
        (lambda f, b, now: max(b - f, 0), r"max\(b - f, 0\).*np\.maximum"),
        (lambda f, b, now: math.exp(-f), r"math\.exp\(-f\).*np\.exp for"),
        (lambda f, b, now: np.sin(f), r"np\.sin cannot be traced.*interp"),
        (lambda f, b, now: np.cumsum(f), r"np\.cumsum cannot be traced"),
        (lambda f, b, now: f.astype(int) & 6, r"& 6.*bits of whole numbers"),
        (lambda f, b, now: np.choose(2, [f, b]), r"2 choices, and the index 2"),
        (lambda f, b, now: np.digitize(f, [1, 3, 2]), r"neither rise nor fall"),
        (lambda f, b, now: np.searchsorted([2, 1], f), r"do not rise"),
        (lambda f, b, now: norm.cdf(f), r"norm\.cdf\(f\)"),
        (lambda f, b, now: np.array([f, b]).max(axis=0), r"np\.array\(\[f, b\]\).*not an array"),
        (lambda f, b, now: np.ones(5)[now["matures"]], r"np\.ones.*schedule"),
        (lambda f, b, now: f * np.ones(8), r"f \* np\.ones.*not a single number.*schedule"),
        (lambda f, b, now: f.mean(), r"has no \.mean"),
        (lambda f, b, now: int(f), r"int\(f\).*astype\(int\)"),
        (lambda f, b, now: np.maximum(f, 0, out=f), r"result = np\.maximum"),
        (lambda f, b, now: np.where(f > 0), r"np\.where cannot be traced with these"),
        (lambda f, b, now: np.interp(f, [1, 1], [0, 1]), r"xp goes from 1 to 1"),
        (lambda f, b, now: now["month"], r"no key 'month'.*schedule\(\)"),
        (lambda f, b, now: None, r"return state, self\.rule.*None is not a single number"),
        (lambda f, b, now: f * np.random.default_rng().random(), "differ from one call"),
    ],
)
def test_what_cannot_be_traced_is_refused_with_its_line(rule, message):
    with pytest.raises(TypeError, match=rf"line \d+ .*{message}"):
        HedgedAnnuity(Paying(rule=rule))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (
            {"step": lambda _, s, n: (s | {"x": 1}, 0)},
            TypeError,
            r"line \d+.*gains the key 'x'.*start",
        ),
        ({"step": lambda _, s, n: ({}, 0)}, TypeError, r"line \d+.*loses the key 'fund'"),
        ({"step": lambda _, s, n: (s, s["x"])}, TypeError, r"line \d+.*no key 'x'.*start"),
        ({"step": lambda _, s, n: s}, TypeError, r"Return \(the next state, the cash\)"),
        ({"start": lambda _: {"account": 1}}, ValueError, "has a 'fund'"),
        (
            {"start": lambda _: {"fund": np.nan}},
            ValueError,
            r"start\(\)\['fund'\] must be a finite",
        ),
        (
            {"schedule": lambda _: {"last": [1, 0]}},
            ValueError,
            r"\['last'\] has shape \(2,\).* 8 per",
        ),
        ({"schedule": lambda _: {"rate": 0}}, ValueError, "'rate', which the market supplies"),
    ],
)
def test_a_malformed_rider_is_refused(change, error, message):
    with pytest.raises(error, match=message):
        HedgedAnnuity(type("Mine", (Put,), change)())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: HedgedAnnuity(Put(periods=0)), "Put.periods"),
        (lambda: HedgedAnnuity(Put(weights={"US": 60})), "weights.* 0.6"),
        (lambda: HedgedAnnuity(Put()).value(n_paths=1), "n_paths"),
        (lambda: HedgedAnnuity(Put()).losses([[1] * 9], n_inner=10**12), "n_inner must be at most"),
        (lambda: HedgedAnnuity(Put()).scenarios(10**9), "n must be at most"),
        (lambda: GMWB(periods=10**9), "periods must be at most"),
    ],
)
def test_bad_sizes(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_an_undefined_value_is_never_hidden():
    """The logarithm fails only on inner paths, and `maximum` must not swallow it."""
    problem = HedgedAnnuity(Paying(rule=lambda f, b, now: f * np.maximum(np.log(f - 900), b / 1e4)))
    for call in (
        lambda: problem.losses([[1.0] * 9], 500, seed=1),
        lambda: problem.value(500, seed=1),
    ):
        with pytest.raises(ValueError, match="Paying overflow or are undefined"):
            call()
