"""Index-linked annuities against closed forms, a projection by hand and published figures."""

import numpy as np
import pandas as pd
import pytest
from closed_forms import credit_option, forward_variance, index_linked_book, loading
from scipy import stats

from nested_risk.simulation import (
    BlackScholes,
    Book,
    Economy,
    HedgedAnnuity,
    HullWhite,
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


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["participation", "floor", "step rate"])
def test_one_term_under_hull_white_is_the_credit_less_the_interest(rule):
    rates = HullWhite({1: 0.02, 5: 0.045}, reversion=0.1, volatility=0.03)
    economy = Economy({"US": MARKET}, rates, correlation=[[1, 0.5], [0.5, 1]])
    book = linked(RULES[rule] | {"term_months": 72, "months_in_force": 12, "months_left": 60})
    today = HedgedAnnuity(book, economy).value(200_000, seed=1)

    def closed_form(short_rate_move):
        discount = np.exp(-0.045 * 5 - loading(0.1, 5) * short_rate_move)
        variance = forward_variance(0.18, 0.1, 0.03, 0.5, 5)
        option, slope = credit_option(book.policies.iloc[0], 1.0, discount, variance, 5)
        return 100 * (option + discount - 1), 100 * slope

    value, delta = closed_form(0)
    rho = (closed_form(1e-5)[0] - closed_form(-1e-5)[0]) / 2e-5
    assert abs(today.value - value) < 4 * today.stderr
    assert abs(today.delta[0] - delta) < 4 * today.delta_stderr[0]
    assert abs(today.rho - rho) < 4 * today.rho_stderr


@pytest.mark.parametrize("rule", RULES)
def test_an_interim_value_is_the_integral_of_the_credit_and_a_fixed_income_part(rule):
    terms = RULES[rule] | {"term_months": 36}
    policy = linked(terms | {"months_left": 1}).policies.iloc[0]
    level, months = np.array([[0.5], [0.97], [1.3]]), np.array([1, 14, 36])
    years = months / 12
    options = credit_option(policy, level, np.exp(-0.05 * years), 0.18**2 * years, years)[0]
    budget = credit_option(policy, 1.0, np.exp(-0.02 * 3), 0.18**2 * 3, 3)[0]
    found = RIDER.interim_value(
        50, index_level=level, months_to_credit=months, rate=0.05, start_rate=0.02, **terms
    )
    np.testing.assert_allclose(found, 50 * (1 - budget * months / 36 + options), rtol=1e-12)


@pytest.mark.parametrize(("level", "published"), [(1.2, 116_483.39), (0.8, 84_803.11)])
def test_the_worked_interim_values_of_lifelib(level, published):
    terms = {"buffer": 0.1, "cap": 1, "term_months": 72, "dividend_yield": np.log(1.02)}
    extras = {"market_value_adjustment": (1.04 / 1.05) ** 3, "trading_cost": 0.001}
    found = IndexLinked().interim_value(
        100_000, index_level=level, months_to_credit=36, rate=np.log(1.04), **terms, **extras
    )
    assert found == pytest.approx(published, abs=0.005)


@pytest.mark.parametrize("blank", [np.nan, None, "", " ", pd.NA])
def test_a_blank_is_the_default(blank):
    names = "buffer floor cap participation step_rate term_months dividend_yield index_level"
    full = {"buffer": 0.1, "cap": "0.2", "term_months": 24, "months_left": 5}
    given = linked(full, {"months_left": 5} | dict.fromkeys(names.split(), blank))
    defaults = linked({"months_left": 5}).policies.iloc[0]
    assert given.policies.iloc[1][names.split()].tolist() == defaults[names.split()].tolist()
    assert defaults[names.split()].tolist() == [0, np.inf, np.inf, 1, 0, 12, 0, 1]
    pd.testing.assert_frame_equal(Book(given.policies, rider=RIDER).policies, given.policies)


def test_none_is_none_and_a_floor_may_have_either_sign():
    rows = [{"floor": 0.1}, {"floor": -0.1, "cap": "None", "step_rate": "none"}, {"floor": "none"}]
    prices = np.linspace([1, 1], [0.7, 1.4], 13).T
    books = [linked(row | {"months_left": 12}) for row in rows]
    credits = [HedgedAnnuity(book, MARKET).cash_flows(prices)[:, -1] for book in books]
    interest = 100 * np.expm1(MARKET.rate)
    np.testing.assert_allclose(credits + interest, [[-10, 40], [-10, 40], [-30, 40]])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"buffer": 15}, r"'buffer'.*got 15\. Write 15% as 0\.15"),
        ({"floor": -10}, r"'floor'.*got -10\. Write 15% as 0\.15"),
        ({"cap": 15}, r"'cap'.*got 15\. Write 15% as 0\.15"),
        ({"cap": 15, "term_months": 72}, "'cap'.*at most 1 for each year"),
        ({"cap": "high"}, "'cap'.*plain number, got 'high'"),
        ({"step_rate": 8}, "'step_rate'.*got 8"),
        ({"participation": 110}, r"'participation'.*Write 110% as 1\.1"),
        ({"term_months": 6}, "'term_months'.*72 for six years"),
        ({"dividend_yield": 2}, "'dividend_yield'.*Write 2%"),
        ({"index_level": 4500}, "'index_level'.*over its level at the term's start"),
        ({"index_level": 0}, "'index_level'.*above 0"),
        ({"buffer": 0.1, "floor": 0}, "'floor'.*has a buffer too. Leave"),
        ({"step_rate": 0.08, "cap": 0.1}, "'cap'.*has a step rate"),
        ({"step_rate": 0.08, "participation": 1.2}, "'participation'.*has a step rate"),
    ],
)
def test_bad_terms_are_refused_with_the_row_the_policy_and_the_remedy(terms, message):
    with pytest.raises(ValueError, match=f"row 1, policy B, column {message}"):
        linked({"id": "A", "months_left": 5}, {"id": "B", "months_left": 5} | terms)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"cap": 15}, "^cap: .*got 15"),
        ({"bufer": 0.1}, "bufer"),
        ({"months_to_credit": 13}, "months_to_credit.*term_months, which is 12"),
        ({"index_level": 120}, "index_level.*ratio"),
        ({"index_level": np.nan}, "index_level"),
        ({"rate": 4}, r"rate.*0\.04"),
    ],
)
def test_bad_arguments_of_an_interim_value_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        RIDER.interim_value(**{"index_level": 1, "months_to_credit": 6, "rate": 0.04} | given)


def test_a_projection_by_hand_with_deaths_lapses_charges_and_expenses():
    terms = {"buffer": 0.1, "cap": 0.12, "dividend_yield": 0.02}
    costs = {"expense": 6, "expense_growth": 0.1, "expense_rate": 0.01}
    row = {"age": 50, "count": 3, "months_in_force": 8, "months_left": 19, "index_level": 0.9}
    decrements = {"mortality": MortalityTable([0.1] * 100), "lapse": StaticLapse(0.02)}
    book = linked(row | terms | costs, surrender_charges=[0.07, 0.05], **decrements)
    prices = np.exp(0.25 * np.sin(np.arange(20) / 3))

    def interim(account, level, months):
        return RIDER.interim_value(
            account, index_level=level, months_to_credit=months, rate=0.036, **terms
        )

    lives, account, level, dying, expected = 3, 100, 0.9, 1 - 0.9 ** (1 / 12), []
    for t in range(19):
        outgo = lives * ((6 * 1.1 ** (t // 12) + 0.01 * account) / 12 - account * np.expm1(0.003))
        level *= prices[t + 1] / prices[t] * np.exp(-0.02 / 12)
        months = -(9 + t) % 12
        if months == 0:
            credit = account * (min(level - 1, 0.12) if level > 1 else min(level - 0.9, 0))
            outgo += lives * credit
            account, level, months = account + credit, 1, 12
        value = interim(account, level, months)
        lapses = lives * (1 - dying) * 0.02
        leavers = lives if t == 18 else lives * dying + lapses
        outgo += leavers * (value - account) - lapses * value * [0.07, 0.05, 0][(8 + t) // 12]
        lives -= leavers
        expected.append(outgo)
    found = HedgedAnnuity(book, MARKET).cash_flows(prices[None])[0]
    np.testing.assert_allclose(found, expected, atol=1e-4)
    assert book.surrender_values(0.036) == pytest.approx([3 * 0.93 * interim(100, 0.9, 4)])
    with pytest.raises(ValueError, match="need today's interest rate"):
        book.surrender_values()


def test_other_mistakes_are_refused():
    with pytest.raises(ValueError, match=r"cannot be used alone.*Book\(policies, rider=IndexL"):
        HedgedAnnuity(RIDER, MARKET)
    with pytest.raises(ValueError, match="Did you mean 'buffer'"):
        linked({"months_left": 5, "bufer": 0.1})
    with pytest.raises(ValueError, match=r"volatility.*0\.2"):
        IndexLinked(20)


def test_expenses_are_on_those_in_force_and_the_account_at_the_months_start():
    table = pd.DataFrame({"account": [1000.0], "months_left": 24, "buffer": 0.1})
    costly = table.assign(expense=60, expense_growth=0.05, expense_rate=0.012)
    prices = np.where(np.arange(25) < 12, 1, 1.08)[None]
    without, with_costs = (
        HedgedAnnuity(Book(x, lapse=StaticLapse(0.01), rider=RIDER), MARKET).cash_flows(prices)[0]
        for x in (table, costly)
    )
    expected = 0.99 ** np.arange(24) * np.repeat([5 + 1, 5.25 + 1.08], 12)
    assert with_costs - without == pytest.approx(expected, rel=1e-4)


def test_a_guarantee_that_it_does_not_have_is_warned_of():
    table = pd.DataFrame({"account": [100], "months_left": 12, "buffer": 0.1, "death_benefit": 110})
    with pytest.warns(UserWarning, match="'death_benefit', which IndexLinked leaves out"):
        HedgedAnnuity(Book(table, rider=IndexLinked()))
