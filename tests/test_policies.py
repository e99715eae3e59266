"""The data of a book: mortality, lapse by policy year, and the table of policies."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

from nested_risk._core.description import describe
from nested_risk.simulation import (
    DynamicLapse,
    ImprovementScale,
    MortalityTable,
    StaticLapse,
    checked_policies,
    synthetic_policies,
)


def test_makeham_integrates_the_force_over_each_year_of_age():
    for age in (0, 53, 110):
        hazard, _ = quad(lambda x: 0.00022 + 2.7e-6 * 1.124**x, age, age + 1)
        assert MortalityTable.makeham().annual(age) == pytest.approx(1 - np.exp(-hazard), rel=1e-10)


@pytest.mark.parametrize("base_year", [2009, 2012, 2016, 2030])
def test_improvement_by_age_and_year_matches_a_plain_loop(base_year):
    falls = np.random.default_rng(1).uniform(-0.02, 0.04, (4, 8))
    rates = [0.01, 0.02, 0.03, 0.04, 0.05, 0.06, 1.0]
    scale = ImprovementScale(falls, first_age=61, first_year=2010)
    table = MortalityTable(
        rates, 60, improvement=scale, base_year=base_year, valuation_year=base_year + 2
    )
    found = table.annual(np.arange(60, 69)[:, None], np.arange(12))
    for row, ahead in np.ndindex(6, 12):
        expected = rates[row]
        for year in range(base_year + 1, base_year + 2 + ahead + 1):
            expected *= 1 - falls[min(max(row - 1, 0), 3), min(year - 2010, 7)]
        assert found[row, ahead] == pytest.approx(expected, rel=1e-12)
    assert (found[6:] == 1).all()


def test_improvement_as_a_number_or_by_age():
    assert MortalityTable([0.1], improvement=0.01).annual(0, 3) == pytest.approx(0.1 * 0.99**3)
    table = MortalityTable(
        [0.1, 0.2], 70, improvement=[0.01, 0.02], base_year=2012, valuation_year=2022
    )
    assert table.annual([70, 71], 1) == pytest.approx([0.1 * 0.99**11, 0.2 * 0.98**11])
    with pytest.warns(UserWarning, match="mortality rises, by 10.00%"):
        assert MortalityTable([0.9], improvement=-0.1).annual(0, 5) == 1


def test_a_table_pickles_and_its_description_shows_any_change():
    def table(rate=0.1, age=60, fall=0.01, year=2020):
        scale = ImprovementScale([[0.01, fall]], 60, 2013)
        return MortalityTable([rate], age, improvement=scale, base_year=2012, valuation_year=year)

    assert describe(pickle.loads(pickle.dumps(table()))) == describe(table())
    for changed in (table(rate=0.2), table(age=61), table(fall=0.02), table(year=2021)):
        assert describe(changed) != describe(table())


YEARLY = ImprovementScale([[0.01]], 0, 2020)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: MortalityTable([8.0, 9.0]), "8 deaths in 1,000"),
        (lambda: MortalityTable(pd.Series([0.1], [65])), "starts at 65"),
        (lambda: MortalityTable([0.1], improvement=1), "Write 1%"),
        (lambda: MortalityTable([0.1], improvement=[0.01, 0.02]), "2 rates for 1 ages"),
        (lambda: MortalityTable([0.1], improvement=[[0.01]]), "first_year"),
        (lambda: MortalityTable([0.1], improvement=YEARLY), "two calendar years"),
        (lambda: MortalityTable([0.1], base_year=2012), "without a scale"),
        (
            lambda: MortalityTable([0.1], improvement=YEARLY, base_year=2012, valuation_year=2025),
            "starts in 2020",
        ),
        (lambda: MortalityTable([0.1]).annual(0.5), "whole numbers"),
        (lambda: MortalityTable([0.1]).annual(0, -1), "at least 0"),
        (lambda: StaticLapse.annual([2, 5]), "0.02 is 2%"),
        (lambda: StaticLapse([0.01, 0.02]).monthly([2]), "2 rates for 3 periods"),
    ],
)
def test_bad_decrements_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("model", [StaticLapse, DynamicLapse])
def test_lapse_by_policy_month(model):
    months = np.array([[0, 11], [12, 500]])
    yearly = 1 - (1 - model.annual([0.02, 0.15]).monthly(months)) ** 12
    np.testing.assert_allclose(yearly, [[0.02, 0.02], [0.15, 0.15]])
    np.testing.assert_allclose(model.annual(0.05).monthly(months), 1 - 0.95 ** (1 / 12))
    assert model(0.004).monthly(months).tolist() == [[0.004] * 2] * 2
    assert model([0.1, 0.2]).monthly([1, 0]).tolist() == [0.2, 0.1]
    assert DynamicLapse.annual(0.05, floor=0.2).floor == 0.2


def two(**columns):
    return pd.DataFrame({"id": ["A", "B"], "account": 100, "months_left": 12} | columns)


def test_policies_are_completed_and_the_table_is_left_alone():
    table = two(
        sex=["female", " m"],
        ratchet=["Y", "no"],
        balance=[None, 50.0],
        withdrawal_rate=[0, 0.05],
        first_withdrawal=[np.nan, 7],
        bonus=[True, False],
    )
    before = table.copy()
    found = checked_policies(table, extra=["bonus"])
    assert found.to_dict("list") == found.to_dict("list") | {
        "sex": ["F", "M"],
        "ratchet": [True, False],
        "balance": [np.inf, 50],
        "first_withdrawal": [1, 7],
        "segment": ["all", "all"],
        "count": [1, 1],
        "rollup_months": [np.inf, np.inf],
    }
    assert "age" not in found and not found.filter(like="weight_").shape[1]
    assert [found[c].dtype.kind for c in ("account", "months_left", "bonus")] == ["f", "i", "b"]
    pd.testing.assert_frame_equal(checked_policies(found, ["bonus"]), found)
    found.loc[0, ["id", "balance"]] = "Z", 1.0
    pd.testing.assert_frame_equal(table, before)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"withdrawal_rate": [0.05, 5]}, "'withdrawal_rate'.*got 5. Write 5%"),
        ({"rider_fee": [0, 0.75]}, "'rider_fee'.*got 0.75"),
        ({"account": [1, -3]}, "'account'.*at least 0, got -3"),
        ({"account": [1, np.inf]}, "'account'.*finite"),
        ({"account": [1, "12 k"]}, "'account'.*got '12 k'"),
        ({"base": pd.array([1, None], "Int64")}, "'base'.*blank"),
        ({"months_left": [1, 2.5]}, "'months_left'.*whole"),
        ({"sex": ["M", "U"]}, "'sex'.*M or F, got 'U'"),
        ({"sex": ["M", None]}, "'sex'.*got a blank"),
        ({"ratchet": [1, 2]}, "'ratchet'.*true or false"),
        ({"weight_A": [0.5, 0.6], "weight_B": 0.5}, r"'weight_A \+ weight_B'.*got 1.1"),
        ({"fee": 0.01, "fee_income": [0.01, 0.02]}, "'fee_income'.*at most the fee, 0.01"),
        ({"withdrawal_rate": 0.05, "withdrawal_every": [1, 0]}, "'withdrawal_every'"),
    ],
)
def test_a_bad_value_is_named_by_row_policy_and_column(columns, message):
    with pytest.raises(ValueError, match=f"row 1, policy B, column {message}"):
        checked_policies(two(**columns))


@pytest.mark.parametrize(
    ("table", "extra", "message"),
    [
        (two(id=["A", "A"]), (), "row 1.*policy .A. is repeated from row 0"),
        (two(rachet=True), (), "Did you mean 'ratchet'"),
        (two(Weight_US=1), (), "Did you mean 'weight_US'"),
        (two().drop(columns="account"), (), "no column 'account'"),
        (two(), ["bonus"], "no column 'bonus'"),
        (two(bonus=[1, np.nan]), ["bonus"], "policy B, column 'bonus'"),
        (two()[:0], (), "no rows"),
    ],
)
def test_a_bad_table_is_refused(table, extra, message):
    with pytest.raises(ValueError, match=message):
        checked_policies(table, extra)


def test_the_synthetic_book_is_seeded_and_varied():
    book = synthetic_policies(5000, 1, ("US", "SMALL"))
    pd.testing.assert_frame_equal(book, synthetic_policies(5000, 1, ("US", "SMALL")))
    assert not book.equals(synthetic_policies(5000, 2, ("US", "SMALL")))
    assert book.segment.nunique() == 7 and book.months_left.max() == 360
    np.testing.assert_allclose(book.weight_US + book.weight_SMALL, 1)
    assert ((book.death_benefit > 0) == book.segment.str.contains("GMDB")).all()
    assert (np.isfinite(book.balance) == book.segment.str.contains("GMWB")).all()
    lifetime = book[book.segment.str.contains("GLWB")]
    assert (lifetime.age + lifetime.first_withdrawal / 12 > 64.9).all()
    assert 0.2 < (book[["base", "death_benefit"]].max(axis=1) > book.account).mean() < 0.9
    assert len(synthetic_policies(1, 1)) == 1
