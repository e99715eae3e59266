import tracemalloc

import numpy as np
import pytest
from scipy.stats import norm

from nested_risk import limit_threads
from nested_risk._core import buffers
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


@pytest.mark.parametrize("n_inner", [1, 2, 7, 129, 1025, 2500])
@pytest.mark.slow
def test_any_path_count_is_unbiased_and_ignores_the_thread_count(short, scenarios, n_inner):
    some = scenarios[: 2000 if n_inner < 10 else 100]
    with limit_threads(1):
        alone = short.losses(some, n_inner, seed=2)
    with limit_threads(3):
        assert np.array_equal(short.losses(some, n_inner, seed=2), alone)
    noise = alone - short.solve().losses(some)
    assert abs(noise.mean()) < 4 * noise.std() / np.sqrt(len(noise))


def test_scenarios_get_independent_noise(short, scenarios):
    losses = short.losses(scenarios[[0] * 5000], n_inner=3, seed=2)
    assert len(np.unique(losses)) == 5000
    assert abs(np.corrcoef(losses[1:], losses[:-1])[0, 1]) < 4 / np.sqrt(5000)


def test_losses_come_from_the_deltas_of_the_same_seed(short, scenarios):
    deltas = short.deltas(scenarios, 10, seed=2)
    assert short.losses(scenarios, 10, seed=2) == pytest.approx(
        short.losses_from_deltas(scenarios, deltas)
    )
    assert not np.array_equal(deltas, short.deltas(scenarios, 10, seed=3))


def test_only_price_ratios_within_the_term_matter(short):
    long = short.market.scenarios(50, periods=100, seed=1, spot=1)
    cut = Scenarios(1000 * long.prices[:, :37], long.regimes[:, :36])
    assert short.losses(long, 10, seed=2) == pytest.approx(short.losses(cut, 10, seed=2), abs=1e-4)
    assert short.features(long) == pytest.approx(cut.prices[:, 1:] / cut.prices[:, :-1] - 1)


def test_delta_is_zero_once_the_fund_is_exhausted(short):
    crash = Scenarios([[100.0] * 3 + [1.0] * 34])
    for deltas in (short.deltas(crash, 10, seed=1), short.solve().deltas(crash)):
        assert np.all(deltas[0, :3] < 0) and np.all(deltas[0, 3:] == 0)


def test_memory_is_flat_in_the_number_of_paths(short, scenarios):
    def peak(n_inner):
        buffers._spare.clear()  # So that its buffers are counted
        tracemalloc.start()
        short.losses(scenarios[:2], n_inner, seed=1)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    with limit_threads(1):
        short.losses(scenarios[:2], 2, seed=1)
        assert peak(100_000) < 1.5 * peak(2000)


def test_filter_is_bayes_rule_on_past_returns_only():
    market = RegimeSwitching(start="stationary")
    scenario = Scenarios(market.scenarios(1, 30, seed=1).prices)
    belief, expected = np.array([5 / 6, 1 / 6]), []
    for move in np.log(scenario.growth()[0]):
        expected.append(belief)
        posterior = belief * norm.pdf(move, market.means, market.volatilities)
        belief = posterior / posterior.sum() @ [[0.96, 0.04], [0.2, 0.8]]
    assert market.regime_probabilities(scenario)[0] == pytest.approx(np.array(expected))


def test_filtered_deltas_average_over_the_regimes(short, scenarios):
    prices, grid = scenarios.prices[:1], short.solve()
    calm, volatile = (grid.deltas(Scenarios(prices, np.full((1, 36), k))) for k in (0, 1))
    belief = short.market.regime_probabilities(Scenarios(prices))[..., 1]
    assert grid.deltas(prices) == pytest.approx((1 - belief) * calm + belief * volatile)
    noise = short.losses(prices[[0] * 500], 100, seed=1) - grid.losses(prices)
    assert abs(noise.mean()) < 4 * noise.std() / np.sqrt(500)


@pytest.mark.slow
def test_fit_recovers_a_market_with_the_calm_regime_first():
    truth = RegimeSwitching((-0.02, 0.0085), (0.08, 0.035), (0.2, 0.04))
    fitted = RegimeSwitching.fit(np.log(truth.scenarios(1, 6000, seed=1).growth()[0]), rate=0.001)
    # Four standard errors for 5,000 and 1,000 months, doubled since the regimes are hidden.
    months, spreads, switch = np.array([5000, 1000]), np.array([0.035, 0.08]), np.array([0.04, 0.2])
    assert np.all(np.abs(fitted.means - np.array([0.0085, -0.02])) < 8 * spreads / np.sqrt(months))
    assert np.all(np.abs(fitted.volatilities - spreads) < 8 * spreads / np.sqrt(2 * months))
    assert np.all(np.abs(fitted.switch - switch) < 8 * np.sqrt(switch / months))
    assert fitted.rate == 0.001


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Scenarios([[1, 0.0]]), "prices must be positive, got 0.0 at row 0, column 1"),
        (lambda: Scenarios([[1, np.nan]]), "prices must be finite"),
        (lambda: Scenarios([1, 2]), "prices must be a 2-D"),
        (lambda: Scenarios([[1, 2]], [[0, 1]]), r"regimes must have shape \(1, 1\)"),
        (lambda: Scenarios([[1, 2]], [[0.5]]), "regimes"),
        (
            lambda: HedgedAnnuity(GMWB(1)).losses(Scenarios([[1, 2]], [[2]])),
            "regimes must be below 2",
        ),
        (lambda: HedgedAnnuity().losses(np.ones((5, 100))), "shorter than the contract"),
        (lambda: HedgedAnnuity(GMWB(1)).losses([[1, 1]], n_inner=0), "n_inner"),
        (lambda: HedgedAnnuity().scenarios(10, seed=-1), "seed"),
        (lambda: HedgedAnnuity(device="gpu"), "device"),
        (lambda: GMWB(net_fee=0.003), "net_fee .* got 0.003.* gross_fee"),
        (lambda: GMMB(guarantee=100), "guarantee .* share of the premium"),
        (lambda: GMWB(periods=2.5), "periods"),
        (lambda: GMWB(lapse=StaticLapse([0.1, 0.1])), "lapse has 2 rates for 240 periods"),
        (lambda: GMWB(mortality=5), "mortality must lie between 0 and 1"),
        (lambda: DynamicLapse(0.1, floor=2), "cap"),
        (lambda: BlackScholes(volatility=16), "volatility .* per period"),
        (lambda: RegimeSwitching(switch=(0.1, 2)), "switch"),
        (lambda: RegimeSwitching(means=(0.1,)), "means must hold two"),
        (lambda: RegimeSwitching(start="calm"), "start"),
        (lambda: RegimeSwitching.fit(100 + np.arange(100.0)), "look like prices"),
        (lambda: BlackScholes.fit([1.01, 0.98, 1.02]), "growth factors"),
        (lambda: RegimeSwitching.fit(4 * np.sin(np.arange(100))), "percentages"),
        (lambda: RegimeSwitching.fit([0.01, -0.01]), "at least 24"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
