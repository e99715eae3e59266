"The scenario reserve, against projections by hand with a separate and a general account."

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

from nested_risk.estimators import single_stage
from nested_risk.metamodels import DeltaNet
from nested_risk.reports import study_book
from nested_risk.risk import cvar
from nested_risk.simulation import (
    GMWB,
    BlackScholes,
    Book,
    Hedge,
    HedgedAnnuity,
    IndexLinked,
    LapseTable,
    MortalityTable,
    synthetic_policies,
)

RATE = 0.003
MARKET = BlackScholes(rate=RATE, volatility=0.06)


def least_assets(separate, paid):
    "The starting assets that just last, given the `separate` account at each date from 0."

    def lowest(assets):
        general, totals = assets - separate[0], []
        for month, amount in enumerate(paid, 1):
            general = general * np.exp(RATE) - amount
            if month % 12 == 0 or month == len(paid):
                totals.append(general + (separate[month] if month < len(paid) else 0))
        return min(totals)

    return brentq(lowest, -1e7, 1e7, xtol=1e-9)


def test_a_withdrawal_guarantee_counts_the_fund_after_the_withdrawal():
    contract = GMWB(periods=40, withdrawal=0.02, gross_fee=0.003, net_fee=0.003, ratchet=False)
    problem = HedgedAnnuity(contract, MARKET, loss="reserve")
    scenarios = problem.scenarios(30, seed=1)
    premium = contract.premium
    # Large gains on the hedge after the first year make a year end the worst date.
    deltas = np.where(np.arange(40) < 24, -6.0, 6.0) * np.ones((30, 1))
    expected = []
    for prices, cash, held in zip(
        scenarios.prices, problem.cash_flows(scenarios), deltas, strict=True
    ):
        separate = [premium]
        for growth in prices[1:] / prices[:-1]:
            separate.append(max(separate[-1] * growth * 0.997 - 0.02 * premium, 0))
        paid = cash - held * (prices[1:] - prices[:-1] * np.exp(RATE))
        expected.append(max(least_assets(separate, paid), premium))
    reserves = problem.losses_from_deltas(scenarios, deltas)
    np.testing.assert_allclose(reserves, expected, rtol=1e-9)
    total = HedgedAnnuity(contract, MARKET).losses_from_deltas(scenarios, deltas)
    unfloored = problem.without_floor().losses_from_deltas(scenarios, deltas)
    assert unfloored.min() < premium
    np.testing.assert_array_equal(np.maximum(unfloored, problem.floor), reserves)
    assert (reserves == premium).any()
    assert (reserves > np.maximum(total, 0) + premium + 1).any()


def test_a_mixed_book_holds_index_linked_accounts_in_the_general_account():
    policies = pd.DataFrame(
        {
            "product": ["fund", "linked"],
            "segment": ["fund", "linked"],
            "account": [100.0, 300.0],
            "base": [130.0, 0],
            "maturity_benefit": [True, False],
            "fee": 0.0,
            "months_left": [18, 36],
            "count": [2, 1],
            "cap": [np.nan, 0.3],
            "buffer": [np.nan, 0.1],
        }
    )
    book = Book(
        policies,
        lapse={"fund": LapseTable([], [[0.2]]), "linked": None},
        rider={"fund": None, "linked": IndexLinked()},
        surrender_charges={"fund": [0.07], "linked": ()},
    )
    problem = HedgedAnnuity(book, MARKET, loss="reserve")
    scenarios = problem.scenarios(40, seed=2)
    deltas = np.where(np.arange(36) < 12, -900.0, 900.0) * np.ones((40, 1))
    lapse = 1 - 0.8 ** (1 / 12)
    expected = []
    for prices, held in zip(scenarios.prices, deltas, strict=True):
        paid = -held * (prices[1:] - prices[:-1] * np.exp(RATE))
        separate = np.zeros(37)
        separate[:18] = 200 * prices[:18] * (1 - lapse) ** np.arange(18)
        paid[:12] -= 0.07 * lapse * separate[:12]
        paid[17] += 2 * (1 - lapse) ** 18 * max(130 - 100 * prices[18], 0)
        returns = prices[12::12] / prices[:-1:12] - 1
        paid[35] += 300 * np.prod(1 + np.clip(returns, 0, 0.3) + np.minimum(returns + 0.1, 0))
        expected.append(max(least_assets(separate, paid), 0.93 * 200 + 300))
    reserves = problem.losses_from_deltas(scenarios, deltas)
    np.testing.assert_allclose(reserves, expected, rtol=1e-5)

    parts = problem.loss_parts(scenarios, deltas)
    np.testing.assert_allclose(parts.sum(axis=1), reserves, rtol=1e-5)
    on_floor = reserves == problem.floor
    assert 0 < on_floor.sum() < 40
    np.testing.assert_allclose(parts[on_floor], [[186, 300, 0]] * on_floor.sum(), rtol=1e-6)
    for row in range(0, 40, 8):
        months = problem.trace(scenarios[row], deltas[[row]])
        read = months[["assets needed", "surrender value"]].iloc[11::12].max(axis=None)
        assert read == pytest.approx(reserves[row], rel=1e-5)


@pytest.mark.parametrize("rider", [None, IndexLinked()])
def test_surrender_charges_lower_the_floor_although_nobody_lapses(rider):
    policies = pd.DataFrame({"account": [100.0], "months_left": [24]})
    book = Book(policies, rider=rider, surrender_charges=[0.06])
    assert HedgedAnnuity(book, MARKET, loss="reserve").floor == pytest.approx(94)


def test_the_grid_gives_the_reserve():
    problem = HedgedAnnuity(GMWB(periods=30), MARKET, hedge=Hedge(every=3), loss="reserve")
    scenarios = problem.scenarios(20, seed=3)
    solution = problem.solve()
    by_deltas = problem.losses_from_deltas(scenarios, solution.deltas(scenarios))
    np.testing.assert_allclose(solution.losses(scenarios), by_deltas)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nested_risk.AccuracyWarning")
@pytest.mark.parametrize("is_book", [False, True])
def test_a_network_predicts_the_reserve_of_its_own_deltas(is_book):
    policies = synthetic_policies(2000, seed=1).query("months_left <= 48")
    contract = Book(policies, MortalityTable.makeham()) if is_book else GMWB(periods=30)
    problem = HedgedAnnuity(contract, MARKET, loss="reserve")
    scenarios, network = problem.scenarios(200, seed=4), DeltaNet()
    result = single_stage(problem, scenarios, network, level=0.7, audit=0, seed=1)
    by_deltas = problem.losses_from_deltas(scenarios, network.predict_deltas(problem, scenarios))
    np.testing.assert_allclose(result.losses, by_deltas, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nested_risk.AccuracyWarning")
def test_a_study_gives_the_reserve_and_capital():
    policies = synthetic_policies(2000, seed=1).query("months_left <= 48")
    book = Book(policies, MortalityTable.makeham())
    problem = HedgedAnnuity(book, MARKET, loss="reserve")
    scenarios = problem.scenarios(300, seed=1)
    settings = {"audit": 20, "n_audit": 200, "n_value": 1000, "seed": 1}
    study = study_book(problem, scenarios, levels=[0.9], capital_factor=0.3, **settings)
    np.testing.assert_allclose(study.parts.sum(axis=1), study.hedged, rtol=1e-6)
    np.testing.assert_array_equal(study.unhedged, problem.unhedged_losses(scenarios))

    def blended(level):
        hedged = cvar(study.hedged, level)
        return hedged + 0.2 * max(cvar(study.unhedged, level) - hedged, 0)

    found, capital = study.reserve, 0.3 * 0.79 * (blended(0.98) - blended(0.7))
    surrender_value = (policies["account"] * policies["count"]).sum()
    assert found.surrender_value == pytest.approx(surrender_value)
    for amount, expected in [
        (found.stochastic_reserve, blended(0.7)),
        (found.excess, blended(0.7) - surrender_value),
        (found.capital, capital),
        (found.total_asset_requirement, blended(0.7) + capital),
    ]:
        assert amount.estimate == pytest.approx(expected)
        assert amount.low < amount.estimate < amount.high
    for bias in found.reserve_bias, found.total_asset_bias:
        assert bias.understatement > bias.stderr - bias.estimate
    assert study.record()["reserve"]["capital"]["estimate"] == found.capital.estimate
    assert "CTE98" in study.to_html()


def test_many_rows_sum_to_one_row_with_their_count():
    terms = {"base": 120_000.0, "months_left": 24, "maturity_benefit": True}
    one = pd.DataFrame({"account": [103_317.3]} | terms)
    counted = HedgedAnnuity(Book(one.assign(count=60_000)), MARKET, loss="reserve")
    listed = HedgedAnnuity(
        Book(one.loc[[0] * 60_000].reset_index(drop=True)), MARKET, loss="reserve"
    )
    scenarios = counted.scenarios(8, seed=1)
    reserves = counted.unhedged_losses(scenarios)
    np.testing.assert_allclose(listed.unhedged_losses(scenarios), reserves, rtol=2e-6)
    np.testing.assert_allclose(listed.run_off(scenarios), counted.run_off(scenarios), rtol=2e-5)
