from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from nested_risk import AccuracyWarning
from nested_risk.risk import (
    cvar,
    cvar_interval,
    cvar_stderr,
    tail_indices,
    value_at_risk,
    value_at_risk_interval,
)


@pytest.mark.parametrize("size", [1, 2, 7, 20, 100, 1000])
def test_measures_match_their_definitions_in_exact_arithmetic(size):
    losses = np.random.default_rng(size).integers(-5, 30, size)  # Many ties
    ordered = sorted(losses.tolist())
    for percent in range(1, 100):
        level = Fraction(percent, 100)
        quantile = next(x for k, x in enumerate(ordered, 1) if Fraction(k, size) >= level)
        weights = [
            max(Fraction(k + 1, size) - max(Fraction(k, size), level), 0) for k in range(size)
        ]
        mean = sum(w * x for w, x in zip(weights, ordered, strict=True)) / (1 - level)
        assert value_at_risk(losses, percent / 100) == quantile
        assert cvar(losses, percent / 100) == pytest.approx(float(mean), abs=1e-11)
        assert len(tail_indices(losses, percent / 100)) == np.count_nonzero(weights)


def test_extreme_levels():
    assert value_at_risk([1, 2, 3], 1e-18) == 1
    assert cvar([1, 2, 3], 1 - 1e-16) == 3


@pytest.mark.parametrize("measure", [value_at_risk, cvar])
@pytest.mark.parametrize(
    ("losses", "level", "message"),
    [
        ([1, np.nan], 0.95, "losses must be finite, got nan at index 1"),
        ([np.inf, 1], 0.95, "losses must be finite, got inf at index 0"),
        ([], 0.95, "losses is empty"),
        ([[1, 2]], 0.95, "1-D"),
        (np.ma.masked_greater([1, 2, 1e20], 9), 0.95, "losses .* masked values, got 1.*compressed"),
        ([np.ma.array([1], mask=True), np.ma.array([2])], 0.95, "masked"),
        (pd.DataFrame({"a": [1, 2], "b": [3, 4]}), 0.95, "1-D"),
        (["a"], 0.95, "real numbers"),
        ([1, 2], 95, "level .* got 95. Write 95% as 0.95"),
        ([1, 2], 1, "level"),
        ([1, 2], np.nan, "level"),
    ],
)
def test_bad_input(measure, losses, level, message):
    with pytest.raises(ValueError, match=message):
        measure(losses, level)


@pytest.mark.parametrize("wrap", [pd.DataFrame, np.ma.array, np.vstack])
def test_one_column_in_any_container(wrap):
    assert cvar(wrap([0, 1, 2, 3, 4]), 0.75) == pytest.approx(3.8)


@pytest.mark.parametrize("error", [cvar_interval, cvar_stderr, value_at_risk_interval])
def test_too_short_a_tail_warns(error):
    losses = np.random.default_rng(1).standard_normal(2500)
    error(losses, 0.99)
    with pytest.warns(AccuracyWarning, match="too few") as caught:
        error(losses[:50], 0.99)
    assert [warning.filename for warning in caught] == [__file__]
