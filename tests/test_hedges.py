"""Delta and rho hedges, against closed forms and against the accounts done by hand."""

from dataclasses import replace

import numpy as np
import pytest
from closed_forms import black_put, forward_variance, heston_put_slope, loading
from riders import OWN_RIDERS
from scipy import stats

from nested_risk import limit_threads
from nested_risk.estimators import single_stage, two_stage
from nested_risk.metamodels import QPR, DeltaNet, load_metamodel
from nested_risk.simulation import (
    GMMB,
    GMWB,
    BlackScholes,
    BondFund,
    DynamicLapse,
    Economy,
    Hedge,
    HedgedAnnuity,
    Heston,
    HullWhite,
    RegimeSwitching,
)

RATES, HESTON = (
    HullWhite({1: 0.02, 10: 0.04, 30: 0.04}, 0.1, 0.015),
    Heston(0.04, 1.5, 0.04, 0.5, -0.7),
)
GAUSSIAN = Economy({"US": BlackScholes(0.005, 0.05)}, RATES, [[1, -0.3], [-0.3, 1]])
MIXED = Economy(
    {"US": HESTON, "SMALL": RegimeSwitching(), "BOND": BondFund(5)},
    RATES,
    [[1, 0.6, 0.2], [0.6, 1, 0], [0.2, 0, 1]],
)
WEIGHTS = {"US": 0.5, "SMALL": 0.2, "BOND": 0.2}


def parts_of_a_gmmb(problem, scenarios):
    """What will be left of the fund, the part of its delta from fees, and the years left."""
    c, prices, t = problem.contract, scenarios.prices[:, :-1], np.arange(problem.contract.periods)
    fund, kept = c.premium * prices / prices[:, :1] * (1 - c.gross_fee) ** t, 1 - c.gross_fee
    fees = c.net_fee * fund * np.cumsum(kept ** (t + 1))[::-1]
    return fund * kept ** (c.periods - t), fees, (c.periods - t) / 12


def gaussian_deltas(problem, scenarios):
    fund, fees, left = parts_of_a_gmmb(problem, scenarios)
    times, ten = left[0] - left, scenarios.yields[10][:, :-1]
    factor = (10 * ten + np.log(RATES.bond_price(10, times))) / loading(0.1, 10)
    owed = problem.contract.premium * RATES.bond_price(left, times, factor)
    shares, bonds = black_put(fund, owed, forward_variance(0.05 * 12**0.5, 0.1, 0.015, -0.3, left))
    bonds *= loading(0.1, left) / loading(0.1, 10) / np.exp(-10 * ten)
    return np.dstack([(shares - fees) / scenarios.prices[:, :-1], bonds])


def heston_deltas(problem, scenarios):
    fund, fees, left = parts_of_a_gmmb(problem, scenarios)
    moneyness = fund / problem.contract.premium * np.exp(12 * HESTON.rate * left)
    columns = zip(moneyness.T, scenarios.variances["index"].T, left, strict=False)
    slopes = np.column_stack([heston_put_slope(HESTON, *column) for column in columns])
    return (slopes * fund - fees) / scenarios.prices[:, :-1]


KNOWN = {
    "hull-white": (HedgedAnnuity(GMMB(60), GAUSSIAN, hedge=Hedge(rho=True)), gaussian_deltas),
    "heston": (HedgedAnnuity(GMMB(60), HESTON), heston_deltas),
}


@pytest.mark.parametrize("name", KNOWN)
@pytest.mark.slow
def test_simulated_losses_are_the_true_ones_plus_noise(name):
    problem, true_deltas = KNOWN[name]
    scenarios = problem.scenarios(150, seed=1)
    true = problem.losses_from_deltas(scenarios, true_deltas(problem, scenarios))
    first, second = (problem.losses(scenarios, 500, seed) - true for seed in (2, 3))
    assert abs(np.mean(first + second)) < 4 * stats.sem(first + second)
    assert abs(np.mean(first * second)) < 4 * stats.sem(first * second)  # No error in common
    assert np.mean(first**2) < 0.1 * true.var()


@pytest.mark.slow
@pytest.mark.parametrize("name", KNOWN)
def test_deltanet_learns_the_true_losses(name, tmp_path):
    problem, true_deltas = KNOWN[name]
    scenarios = problem.scenarios(1500, seed=1)
    true = problem.losses_from_deltas(scenarios, true_deltas(problem, scenarios))
    result = single_stage(problem, scenarios, DeltaNet(), n_pilot=128, seed=2)
    assert np.mean((result.losses - true) ** 2) < 0.01 * true.var()
    result.metamodel.save(tmp_path / "net.npz")
    again = load_metamodel(tmp_path / "net.npz").predict_losses(problem, scenarios)
    assert np.array_equal(again, result.losses)


@pytest.mark.slow
def test_in_a_complete_market_the_spread_shrinks_like_the_root_of_the_step():
    """The index has no risk premium here, which would add a term in the step itself."""
    market = replace(GAUSSIAN, indices={"US": BlackScholes(0.002 - 0.05**2 / 2, 0.05)})
    problem = HedgedAnnuity(GMMB(120), market, hedge=Hedge(rho=True))
    scenarios = problem.scenarios(2000, seed=1)
    deltas, steps = gaussian_deltas(problem, scenarios), [1, 3, 12]
    each = [replace(problem, hedge=Hedge(rho=True, every=every)) for every in steps]
    losses = [one.losses_from_deltas(scenarios, deltas) for one in each]
    power = np.polyfit(np.log(steps), np.log(np.std(losses, axis=1)), 1)[0]
    assert power == pytest.approx(0.5, abs=0.05)
    today = problem.value(seed=1)
    assert losses[0].mean() == pytest.approx(
        today.value, abs=4 * np.hypot(today.stderr, stats.sem(losses[0]))
    )


def test_deltas_and_rho_against_bump_and_revalue():
    """A move of the factor changes the zero rate for t years by B(t) / t."""
    contract = GMWB(36, withdrawal=0.028, lapse=DynamicLapse(0.01), weights=WEIGHTS)
    years = np.arange(1, 37) / 12

    class Bumped(GMWB):
        def start(self):
            return super().start() | {"fund": 990 * (1 + self.move)}

    def value(move=0.0, shift=0.0):
        curve = -np.log(RATES.bond_price(years, factor=shift)) / years
        market = replace(MIXED, rates=replace(RATES, curve=dict(zip(years, curve, strict=True))))
        Bumped.move = move
        return HedgedAnnuity(
            Bumped(
                **{k: getattr(contract, k) for k in ("periods", "withdrawal", "lapse", "weights")}
            ),
            market,
        ).value(4000, seed=1)

    today, h = value(), 1e-6
    slope = (value(move=h).value - value(move=-h).value) / (2 * h)
    assert today.delta == pytest.approx(slope * np.array([*WEIGHTS.values()]), rel=1e-4)
    assert today.rho == pytest.approx(
        (value(shift=h).value - value(shift=-h).value) / (2 * h), rel=1e-4
    )


@pytest.mark.parametrize("loss", ["total", "worst"])
def test_the_accounts_by_hand(loss):
    """A bank account, with every trade paid from it."""
    hedge = Hedge(rho=True, every=4, cost=0.002, bond=7)
    problem = HedgedAnnuity(
        GMWB(30, withdrawal=0.04, weights=WEIGHTS), MIXED, hedge=hedge, loss=loss
    )
    scenarios = problem.scenarios(6, seed=1)
    deltas, flows = problem.deltas(scenarios, 8, seed=2), problem.cash_flows(scenarios)
    expected = []
    for k in range(6):
        short, bank, units, bought, grown, marks = (
            scenarios.yields[1 / 12][k],
            0,
            np.zeros(4),
            0,
            1,
            [],
        )
        for t in range(31):
            factor = (short[t] / 12 + np.log(RATES.bond_price(1 / 12, t / 12))) / loading(
                0.1, 1 / 12
            )
            levels = [x[k, t] for x in scenarios.indices.values()]
            old, new = (
                np.r_[levels, RATES.bond_price(7 - age / 12, t / 12, factor)]
                for age in (t - bought, 0)
            )
            if t in (12, 24):
                marks.append(-(bank + units @ old) / grown)
            if t % 4 == 0 or t == 30:
                wanted = deltas[k, t] if t < 30 else np.zeros(4)
                trades = wanted * new - units * old
                bank, units, bought = bank - trades.sum() - 0.002 * abs(trades).sum(), wanted, t
            if t < 30:
                bank, grown = (
                    bank * np.exp(short[t] / 12) - flows[k, t],
                    grown * np.exp(short[t] / 12),
                )
        expected.append(max([-bank / grown, *marks * (loss == "worst")]))
    assert problem.losses_from_deltas(scenarios, deltas) == pytest.approx(expected, rel=1e-9)
    assert problem.losses(scenarios, 8, seed=2) == pytest.approx(expected, rel=1e-9)
    assert problem.loss_parts(scenarios, deltas).sum(axis=1).to_numpy() == pytest.approx(expected)


def test_a_market_its_economy_and_the_grid_keep_the_same_accounts():
    contract, terms = (
        GMWB(30, withdrawal=0.04),
        {"hedge": Hedge(every=3, cost=0.001), "loss": "worst"},
    )
    plain = HedgedAnnuity(contract, **terms)
    moving = HedgedAnnuity(contract, Economy({"US": RegimeSwitching()}), **terms)
    scenarios, grid = plain.scenarios(20, seed=1), plain.solve()
    deltas = grid.deltas(scenarios)
    assert grid.losses(scenarios) == pytest.approx(moving.losses_from_deltas(scenarios, deltas))
    assert plain.unhedged_losses(scenarios) == pytest.approx(moving.unhedged_losses(scenarios))
    simple = [replace(p, hedge=Hedge(), loss="total") for p in (plain, moving)]
    assert simple[0].losses_from_deltas(scenarios, deltas) == pytest.approx(
        simple[1].losses_from_deltas(scenarios, deltas)
    )


@pytest.mark.parametrize("name", OWN_RIDERS)
def test_any_rider_gets_the_same_deltas_from_both_loops(name):
    market = RegimeSwitching(start="stationary")
    plain, moving = (HedgedAnnuity(OWN_RIDERS[name], m) for m in (market, Economy({"US": market})))
    same = plain.scenarios(1, seed=1).prices.repeat(60, axis=0)
    gaps = plain.deltas(same, 200, seed=2) - moving.deltas(same, 200, seed=3)
    assert np.all(np.abs(gaps.mean(axis=0)) <= 4.5 * stats.sem(gaps) + 1e-6)


def test_threads_change_no_digit():
    problem = HedgedAnnuity(GMWB(12, weights=WEIGHTS), MIXED, hedge=Hedge(rho=True))
    scenarios = problem.scenarios(3, seed=1)
    with limit_threads(1):
        alone = problem.deltas(scenarios, 1101, seed=2)
    assert np.array_equal(problem.deltas(scenarios, 1101, seed=2), alone)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nested_risk.AccuracyWarning")
def test_both_kinds_of_metamodel_serve_an_economy():
    problem = HedgedAnnuity(
        GMWB(12, withdrawal=0.085, weights=WEIGHTS), MIXED, hedge=Hedge(rho=True)
    )
    scenarios = problem.scenarios(600, seed=1)
    fine = problem.losses(scenarios, 1000, seed=2)
    learned = single_stage(problem, scenarios, DeltaNet(epochs=8), 64, seed=3, pilot_size=500)
    assert np.mean((learned.losses - fine) ** 2) < 0.05 * fine.var()
    chosen = two_stage(problem, scenarios, QPR(), 16, 400, margin="auto", seed=3)
    assert chosen.cvar == pytest.approx(learned.cvar, abs=learned.cvar_stderr)
