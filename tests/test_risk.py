from fractions import Fraction

import numpy as np
import pytest

from nested_risk.risk import cvar, tail_indices, value_at_risk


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
        (["a"], 0.95, "real numbers"),
        ([1, 2], 95, "level .* got 95. Write 95% as 0.95"),
        ([1, 2], 1, "level"),
        ([1, 2], np.nan, "level"),
    ],
)
def test_bad_input(measure, losses, level, message):
    with pytest.raises(ValueError, match=message):
        measure(losses, level)
