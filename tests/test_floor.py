"Losses with a floor, and short tails, on a standard normal loss whose answers are known."

import numpy as np
import pytest
from problems import Fixed, Noisy
from scipy.stats import norm

from nested_risk.estimators import load_result, single_stage, standard, two_stage
from nested_risk.estimators.audit import audited_rows, findings

pytestmark = pytest.mark.filterwarnings("ignore::nested_risk.AccuracyWarning")


class Floored(Noisy):
    def __init__(self, floor):
        super().__init__()
        self.floor = floor

    def without_floor(self):
        return Noisy()

    def losses(self, scenarios, n_inner, seed):
        return np.maximum(super().losses(scenarios, n_inner, seed), self.floor)


def truth(floor, level, spread=1.0):
    "The VaR and the CVaR of a normal loss with this `spread`, raised to `floor`."
    v = max(floor / spread, norm.ppf(level))
    return spread * v, spread * (v + (norm.pdf(v) - v * norm.sf(v)) / (1 - level))


def run(procedure, floor, seed, level=0.7):
    problem, scenarios = Floored(floor), np.random.default_rng(seed).standard_normal(1000)
    if procedure == "standard":
        return standard(problem, scenarios, 20, level, seed)
    model = Fixed(lambda x: 0.9 * x + 0.1 * np.sin(40 * x))
    if procedure == "two_stage":
        return two_stage(problem, scenarios, model, 1, 20, "auto", level, seed)
    return single_stage(problem, scenarios, model, 1, level, seed, audit=50, n_audit=100)


PROCEDURES = ["standard", "two_stage", "single_stage"]


@pytest.mark.parametrize("procedure", PROCEDURES)
@pytest.mark.parametrize("floor", [1.5, 6.1])
def test_no_interval_shrinks_to_the_floor(procedure, floor, tmp_path):
    result = run(procedure, floor, seed=1)
    assert result.value_at_risk == result.losses.min() == floor
    for low, high in result.value_at_risk_interval, result.cvar_interval:
        assert floor <= low < high < floor + 0.3
    assert result.cvar_stderr > 0 and result.corrected_cvar >= floor
    assert result.audit is None or result.audit.understatement > -result.audit.cvar_error
    result.save(tmp_path / "result.npz")
    assert "nan" not in load_result(tmp_path / "result.npz").summary()


def test_the_bias_is_found_when_the_quantile_is_on_the_floor():
    scenarios = norm.ppf((np.arange(40_000) + 0.5) / 40_000)
    result = standard(Floored(1.0), scenarios, n_inner=10, level=0.7, seed=1)
    doubled, once = (truth(1.0, 0.7, np.sqrt(1 + noise))[1] for noise in (0.2, 0.1))
    assert result.bias == pytest.approx(doubled - once, abs=result.cvar_stderr)


@pytest.mark.slow
@pytest.mark.parametrize("procedure", PROCEDURES)
@pytest.mark.parametrize("floor", [0.5, 2.5])
def test_the_intervals_cover(procedure, floor):
    results = [run(procedure, floor, seed) for seed in range(80)]
    quantile, mean = truth(floor, 0.7)
    most_misses = 80 * 0.05 + 3 * np.sqrt(80 * 0.05 * 0.95)
    for name, value in ("value_at_risk_interval", quantile), ("cvar_interval", mean):
        low, high = np.transpose([getattr(result, name) for result in results])
        assert np.sum((value < low) | (value > high)) <= most_misses


def test_the_true_error_of_a_perfect_metamodel_is_unbiased():
    rng, errors = np.random.default_rng(1), []
    predictions = rng.standard_normal(500)
    for seed in range(60):
        rows, weights = audited_rows(predictions, 30, 0.7, seed)
        parts = predictions[rows, None] + 0.3 * rng.standard_normal((30, 2))
        errors.append(findings(predictions, rows, weights, parts, [5, 5], 0.7).audit.true_error)
    assert abs(np.mean(errors)) < 3 * np.std(errors) / np.sqrt(60)


def test_the_margin_ignores_mistakes_below_the_floor():
    scenarios = np.random.default_rng(1).standard_normal(1000)
    model = Fixed(lambda x: np.where(x > 1, x, 0.8 * np.sin(40 * x)))
    settings = {"n_pilot": 4, "n_inner": 100, "margin": "auto", "level": 0.7, "seed": 1}
    assert two_stage(Noisy(), scenarios, model, **settings).margin > 0.1
    assert two_stage(Floored(2.5), scenarios, model, **settings).margin < 0.01
