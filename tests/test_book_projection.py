"""A projection that stops before the policies end, and a book with no money in it."""

import numpy as np
import pandas as pd
import pytest

from nested_risk import AccuracyWarning
from nested_risk.simulation import BlackScholes, Book, HedgedAnnuity, MortalityTable

MARKET, MAKEHAM = BlackScholes(), MortalityTable.makeham()
POLICIES = pd.DataFrame(
    {
        "age": [70, 60, 65],
        "account": [20, 90, 95],
        "base": 100,
        "months_left": [600, 60, 12],
        "withdrawal_rate": [0.2, 0, 0],
        "maturity_benefit": [False, True, True],
    }
)


def stopped_problem():
    words = r"stops after 24 months\. 2 of the 3 .* of 110 .* 576 months .* benefit of 1 of"
    with pytest.warns(AccuracyWarning, match=words):
        return HedgedAnnuity(Book(POLICIES, MAKEHAM, projection_months=24), MARKET)


def test_a_stopped_projection_is_the_start_of_the_whole_one():
    scenarios, whole = (
        MARKET.scenarios(5, 600, seed=1),
        HedgedAnnuity(Book(POLICIES, MAKEHAM), MARKET),
    )
    flows = stopped_problem().cash_flows(scenarios.cut(24))
    assert flows == pytest.approx(whole.cash_flows(scenarios)[:, :24], abs=1e-4)
    with pytest.raises(ValueError, match="601 prices.*projection_months=24"):
        whole.cash_flows(scenarios.cut(24))


def test_a_stopped_projection_is_valued_and_hedged_without_the_later_benefits():
    ended = POLICIES.assign(months_left=[24, 24, 12], maturity_benefit=[False, False, True])
    stopped, same = stopped_problem(), HedgedAnnuity(Book(ended, MAKEHAM), MARKET)
    one, other = stopped.value(40_000, seed=1), same.value(40_000, seed=2)
    assert abs(one.value - other.value) < 4 * np.hypot(one.stderr, other.stderr)
    scenarios = stopped.scenarios(4, seed=1)
    assert np.isfinite(stopped.states(scenarios)).all()
    deltas = [problem.deltas(scenarios, 4000, seed=1).mean() for problem in (stopped, same)]
    assert deltas[0] == pytest.approx(deltas[1], rel=0.05)


def test_projection_months_is_a_count_and_may_exceed_the_terms():
    assert HedgedAnnuity(Book(POLICIES, projection_months=900), MARKET).contract.periods == 600
    with pytest.raises(ValueError, match="projection_months must be a whole number"):
        Book(POLICIES, projection_months=0)


def test_only_a_book_whose_accounts_are_all_empty_is_warned_of():
    assert not HedgedAnnuity(Book(POLICIES.assign(account=[0, 0, 5])), MARKET).cautions()
    with pytest.warns(AccuracyWarning, match="Every policy's account is 0"):
        HedgedAnnuity(Book(POLICIES.assign(account=0)), MARKET)
