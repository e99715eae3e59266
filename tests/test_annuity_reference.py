"""The annuity against independent values. Tolerances are stated or four standard errors."""

import numpy as np
import pytest
from scipy.stats import norm

from nested_risk.risk import cvar, cvar_stderr, value_at_risk, value_at_risk_interval
from nested_risk.simulation import (
    GMMB,
    GMWB,
    BlackScholes,
    DynamicLapse,
    HedgedAnnuity,
    RegimeSwitching,
    Scenarios,
    StaticLapse,
)

RATES = [0.00417] * 84 + [0.00833] * 156
POINTS = [(0, 1.0, 0), (60, 0.8, 0), (120, 0.3, 1), (200, 0.1, 0)]  # Date, fund/guarantee, regime
# From a separate backward induction on 4,001 points, and 1,000,000 scenarios hedged with it:
# value, slopes, hedged (mean, deviation, VaR, CVaR), unhedged CVaR.
REFERENCE = {
    "none": (None, -0.01, [-0.0708, -0.307, -0.8298, -0.9694], (5.51, 30.68, 58.54, 77.0), 312.0),
    "static": (
        StaticLapse(RATES),
        -45.92,
        [-0.0694, -0.1373, -0.4429, -0.7779],
        (-44.19, 9.63, -26.82, -20.88),
        77.6,
    ),
    "dynamic": (
        DynamicLapse(RATES),
        -29.06,
        [-0.0666, -0.1788, -0.604, -0.8685],
        (-26.36, 15.63, 1.65, 11.14),
        152.2,
    ),
}
FOUR_SIGMA = 2 * norm.cdf(4) - 1


@pytest.mark.parametrize(
    "name",
    ["none", *(pytest.param(name, marks=pytest.mark.slow) for name in ("static", "dynamic"))],
)
def test_default_gmwb(name):
    lapse, value, slopes, (mean, deviation, var95, cvar95), unhedged95 = REFERENCE[name]
    problem = HedgedAnnuity(GMWB(lapse=lapse))
    grid, scenarios = problem.solve(), problem.scenarios(50_000, seed=1)
    assert grid.value == pytest.approx(value, abs=0.05)
    assert [grid.slope(*point) for point in POINTS] == pytest.approx(slopes, abs=5e-4)

    losses, unhedged = grid.losses(scenarios), problem.unhedged_losses(scenarios)
    squares, root = (losses - losses.mean()) ** 2, np.sqrt(len(losses))
    assert losses.mean() == pytest.approx(mean, abs=4 * losses.std() / root)
    assert losses.var() == pytest.approx(deviation**2, abs=4 * squares.std() / root)
    low, high = value_at_risk_interval(losses, confidence=FOUR_SIGMA)
    assert low < var95 < high
    assert cvar(losses) == pytest.approx(cvar95, abs=4 * cvar_stderr(losses))
    assert cvar(unhedged) == pytest.approx(unhedged95, abs=4 * cvar_stderr(unhedged))


@pytest.mark.slow
def test_hardy_gmmb():
    """Hardy, Investment Guarantees (2003), Tables 9.1 and 9.2."""
    market = RegimeSwitching((0.012, -0.016), (0.035, 0.078), (0.037, 0.21), 0.005, "stationary")
    problem = HedgedAnnuity(GMMB(120, premium=100, gross_fee=0.0025, net_fee=0), market)
    losses = problem.unhedged_losses(problem.scenarios(100_000, seed=1))
    assert np.mean(losses == 0) == pytest.approx(0.8705, abs=4 * np.sqrt(0.87 * 0.13 / len(losses)))
    for level, var, cte in [(0.9, 5.12, 17.51), (0.95, 15.78, 24.86), (0.99, 30.76, 35.76)]:
        low, high = value_at_risk_interval(losses, level, FOUR_SIGMA)
        assert low < var < high and low < value_at_risk(losses, level) < high
        assert cvar(losses, level) == pytest.approx(cte, abs=4 * cvar_stderr(losses, level))


def gmmb_deltas(contract, market, scenarios):
    """Black and Scholes: a put on a fund that leaks its fee, less the fees to come."""
    dates, keep = np.arange(contract.periods), 1 - contract.gross_fee
    left, prices = contract.periods - dates, scenarios.prices[:, :-1]
    fund = contract.premium * prices / prices[:, :1] * keep**dates
    spread = market.volatility * np.sqrt(left)
    moneyness = fund * keep**left / (contract.guarantee * contract.premium)
    d1 = (np.log(moneyness) + market.rate * left) / spread + spread / 2
    fees = contract.net_fee * keep * (1 - keep**left) / (1 - keep)
    return (-(keep**left) * norm.cdf(-d1) - fees) * fund / prices


@pytest.mark.parametrize("yearly", [0.03, 0.16, 0.5])
@pytest.mark.parametrize("guarantee", [0.75, 1.0, 2.0])
def test_grid_against_black_scholes(yearly, guarantee):
    contract, market = GMMB(guarantee=guarantee), BlackScholes.annual(volatility=yearly)
    problem = HedgedAnnuity(contract, market)
    scenarios = HedgedAnnuity(contract, BlackScholes(0.002, 0.06)).scenarios(300, seed=1)
    error = problem.solve().deltas(scenarios) - gmmb_deltas(contract, market, scenarios)
    assert np.abs(error / problem.delta_factors(scenarios)[..., 0]).max() < 5e-4


@pytest.mark.parametrize("contract", [GMWB(), GMWB(ratchet=False), GMMB(ratchet=True)], ids=str)
@pytest.mark.slow
def test_grid_has_converged_at_low_volatility(contract):
    problem = HedgedAnnuity(contract, BlackScholes(volatility=0.03 / np.sqrt(12)))
    grid, ratios = problem.solve(), np.geomspace(0.004, 1.5, 3000)
    finer = problem.solve(grid.spacing / 3)
    for t in (0, 100, 230, 238, 239):
        assert grid.slope(t, ratios) == pytest.approx(finer.slope(t, ratios), abs=5e-4)
    assert grid.value == pytest.approx(finer.value, abs=0.05)


def test_simulated_deltas_against_black_scholes():
    contract, market = GMMB(periods=24), BlackScholes()
    problem = HedgedAnnuity(contract, market)
    one = problem.scenarios(1, seed=1)
    deltas = problem.deltas(one[[0] * 200], n_inner=1000, seed=2)
    error = deltas.mean(axis=0) - gmmb_deltas(contract, market, one)[0]
    assert np.all(np.abs(error) < 4 * deltas.std(axis=0) / np.sqrt(200) + 1e-5)


def plain_value(contract, rate, start, fund, base, growth):
    """The model as printed, in currency, sharing no code with the package."""
    total, lapse = 0.0, contract.lapse
    paid = contract.withdrawal * base if start else 0.0
    for s, factor in enumerate(growth, start + 1):
        leaving = 0.0 if lapse is None else lapse.rates
        if isinstance(lapse, DynamicLapse):
            leaving = leaving * np.clip(1 - 1.25 * (base / np.maximum(fund, 1e-9) - 1.1), 0.5, 1)
        stay = (1 - leaving) * (1 - (contract.mortality or 0))
        fund = np.maximum(fund - paid, 0) * factor * (1 - contract.gross_fee) * stay
        base = np.maximum(base * stay, fund) if contract.ratchet else base * stay
        paid = contract.withdrawal * base
        cash = np.maximum(paid - fund, 0) - contract.net_fee * fund
        if s == contract.periods and isinstance(contract, GMMB):
            cash = cash + np.maximum(base - fund, 0)
        total = total + np.exp(-rate * (s - start)) * cash
    return total


@pytest.mark.filterwarnings("ignore:A lapse rate of 0.05")  # High, so that its slope counts
@pytest.mark.parametrize("lapse", [None, StaticLapse(0.01), DynamicLapse(0.05)], ids=str)
@pytest.mark.parametrize("ratchet", [True, False])
@pytest.mark.parametrize("kind", [GMWB, GMMB])
def test_against_bump_and_revalue(kind, ratchet, lapse):
    extra = {"withdrawal": 0.03} if kind is GMWB else {}
    contract = kind(25, ratchet=ratchet, lapse=lapse, mortality=0.003, **extra)
    problem, t = HedgedAnnuity(contract, BlackScholes(volatility=0.06)), 4
    scenario = Scenarios([1000 * 0.96 ** np.arange(26)])
    path = contract.project(scenario.growth())
    fund, base = path.fund[0, t], path.guarantee[0, t]
    growth = np.random.default_rng(1).lognormal(0.002 - 0.06**2 / 2, 0.06, (25 - t, 100_000))

    def value(move):
        """The paper's delta moves the fund, and any other the coming growth."""
        if kind is GMWB:
            return plain_value(contract, 0.002, t, fund * move, base, growth)
        return plain_value(contract, 0.002, t, fund, base, [growth[0] * move, *growth[1:]])

    bumped = (value(1 + 1e-5) - value(1 - 1e-5)) / 2e-5 / scenario.prices[0, t]
    error = bumped.std() / np.sqrt(len(bumped))

    simulated = problem.deltas(scenario, n_inner=100_000, seed=2)[0, t]
    assert simulated == pytest.approx(bumped.mean(), abs=4 * np.sqrt(2) * error)
    assert problem.solve().deltas(scenario)[0, t] == pytest.approx(bumped.mean(), abs=4 * error)
    realised = plain_value(contract, 0.002, 0, 1000.0, 1000.0, scenario.growth()[0])
    assert problem.unhedged_losses(scenario)[0] == pytest.approx(realised)


@pytest.mark.slow
def test_one_table_against_fresh_paths():
    contract = GMWB(periods=60, withdrawal=0.015)
    problem = HedgedAnnuity(contract)
    scenarios = problem.scenarios(3000, seed=1)
    true = problem.solve().losses(scenarios)
    table = problem.losses(scenarios, 20, seed=2) - true
    fresh = HedgedAnnuity(contract, fresh_paths=True).losses(scenarios, 20, seed=2) - true
    for noise in (table, fresh):
        assert abs(noise.mean()) < 4 * noise.std() / np.sqrt(len(noise))
    assert 2 / 3 < table.var() / fresh.var() < 3 / 2
    assert not np.allclose(table, fresh)
