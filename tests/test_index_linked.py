"""Index-linked annuities against closed forms, a projection by hand and published figures."""

import numpy as np
import pandas as pd
import pytest
from closed_forms import index_linked_book
from scipy import stats

from nested_risk.simulation import (
    BlackScholes,
    Book,
    HedgedAnnuity,
    IndexLinked,
    MortalityTable,
    StaticLapse,
)

MARKET = BlackScholes(mean=0.005, volatility=0.18 / 12**0.5, rate=0.003)
RIDER = IndexLinked(volatility=0.18)
RULES = {
    "buffer": {"buffer": 0.1},
    "buffer and cap": {"buffer": 0.15, "cap": 0.12, "dividend_yield": 0.02},
    "participation": {"buffer": 0.1, "cap": 0.3, "participation": 1.4},
    "floor": {"floor": 0.1, "cap": 0.09, "dividend_yield": 0.015},
    "no loss": {"floor": 0, "participation": 0.5},
    "step rate": {"buffer": 0.1, "step_rate": 0.08},
}
TERMS = {
    "one term": {"term_months": 36, "months_in_force": 12, "months_left": 24, "index_level": 0.93},
    "renewing": {"months_in_force": 19, "months_left": 29, "index_level": 1.06},
    "cut short": {"term_months": 24, "months_in_force": 9, "months_left": 26},
}


def linked(*rows, **options):
    return Book(pd.DataFrame([{"account": 100.0} | row for row in rows]), rider=RIDER, **options)


def exact(book, prices, staying=1.0):
    return index_linked_book(book.policies, prices, MARKET.volatility, MARKET.rate, staying)


@pytest.mark.slow
@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("rule", RULES)
def test_value_and_deltas_are_those_of_black_scholes(rule, terms):
    book = linked(RULES[rule] | TERMS[terms])
    problem = HedgedAnnuity(book, MARKET)
    prices = 1 + 0.08 * np.sin(np.arange(book.periods + 1)[None] / 2)  # Never far from a strike
    values, deltas = exact(book, prices)
    today = problem.value(100_000, seed=2)
    assert abs(today.value - values[0, 0]) < 4 * today.stderr
    assert abs(today.delta[0] - deltas[0, 0]) < 4 * today.delta_stderr[0]
    found = problem.deltas(prices.repeat(40, axis=0), 500, seed=3)
    assert np.all(np.abs(found.mean(axis=0) - deltas[0]) < 4.5 * stats.sem(found) + 1e-3)


def test_those_who_leave_take_the_interim_value():
    rows = [rule | terms for rule in RULES.values() for terms in TERMS.values()]
    decrements = {"mortality": MortalityTable([0.1] * 100), "lapse": StaticLapse.annual([0.3])}
    book = linked(*(row | {"age": 50} for row in rows), **decrements)
    values, deltas = exact(book, np.ones((1, 2)), staying=(0.9 * 0.7) ** (1 / 12))
    today = HedgedAnnuity(book, MARKET).value(400_000, seed=1)
    assert abs(today.value - values[0, 0]) < 4 * today.stderr
    assert abs(today.delta[0] - deltas[0, 0]) < 4 * today.delta_stderr[0]
