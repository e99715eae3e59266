import json
import re

import numpy as np
import pandas as pd
import pytest
from problems import Fixed, Noisy, OnePeriodPut
from scipy.stats import norm
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from nested_risk import AccuracyWarning
from nested_risk.estimators import load_result, single_stage, standard, two_stage
from nested_risk.metamodels import MLR, QPR, DeltaNet
from nested_risk.risk import cvar, value_at_risk

NORMAL = np.random.default_rng(1).standard_normal(10_000)
PUT_VAR, PUT_CVAR = 25.4792, 28.5001  # Published, and in closed form


def cubic():
    return make_pipeline(PolynomialFeatures(3), LinearRegression())


def test_one_period_put():
    put = OnePeriodPut()
    quantiles = 100 * np.exp(0.07 + 0.2 * norm.ppf((np.arange(1_000_000) + 0.5) / 1_000_000))
    assert value_at_risk(put.true_losses(quantiles)) == pytest.approx(PUT_VAR, abs=2e-4)
    assert cvar(put.true_losses(quantiles)) == pytest.approx(PUT_CVAR, abs=2e-4)
    scenarios = put.scenarios(10_000, seed=1)
    for result in (
        standard(put, scenarios, 2000, seed=2),
        two_stage(put, scenarios, cubic(), 100, 2000, seed=2),
        single_stage(put, scenarios, cubic(), 100, seed=2),
    ):
        low, high = result.value_at_risk_interval
        assert result.cvar == pytest.approx(PUT_CVAR, abs=4 * result.cvar_stderr)
        assert result.value_at_risk == pytest.approx(PUT_VAR, abs=high - low)


@pytest.mark.filterwarnings("ignore::nested_risk.AccuracyWarning")
@pytest.mark.slow
def test_one_period_put_is_as_accurate_as_published():
    """Mean squared errors of the VaR at a budget of a million, from the same report."""
    put = OnePeriodPut()
    for published, run in [
        (0.38696, lambda seed: standard(put, put.scenarios(1000, seed), 1000, seed=seed)),
        (
            0.02439,
            lambda seed: single_stage(put, put.scenarios(20_000, seed), cubic(), 50, seed=seed),
        ),
    ]:
        squares = np.array([(run(seed).value_at_risk - PUT_VAR) ** 2 for seed in range(30)])
        assert squares.mean() < published + 4 * squares.std() / np.sqrt(30)


def test_two_stage_spends_its_budget_on_independent_streams():
    problem = Noisy()
    result = two_stage(problem, NORMAL, MLR(), n_pilot=10, n_inner=1001, margin=0.05, seed=2)
    sizes, counts, seeds = np.array(problem._calls).T
    assert result.budget == sizes @ counts == 10_000 * 10 + 1000 * 1001
    assert len(set(seeds)) == len(seeds)
    assert result.simulated.sum() == 1000 and result.margin == 0.05 and len(result.tail) == 500


def test_two_stage_uses_simulated_losses_only():
    result = two_stage(Noisy(0), NORMAL, Fixed(lambda x: x + 1000), margin=0, seed=2)
    assert result.cvar == pytest.approx(cvar(NORMAL))
    assert result.value_at_risk == pytest.approx(value_at_risk(NORMAL))
    assert result.losses[result.tail].mean() == pytest.approx(result.cvar)
    assert result.simulated[result.tail].all()


def test_single_stage_reports_the_predictions_and_their_limit():
    result = single_stage(Noisy(), NORMAL, Fixed(lambda x: 2 * x + 1), n_pilot=5, seed=2)
    expected = 2 * NORMAL + 1
    assert (result.cvar, result.mean, result.std) == pytest.approx(
        (cvar(expected), expected.mean(), expected.std(ddof=1))
    )
    assert "leave out the metamodel's error" in result.summary() and result.budget == 50_000


def test_margins_on_a_u_shape_that_a_line_cannot_rank():
    problem, line = Noisy(shape=np.abs), Fixed(lambda x: x)
    with pytest.warns(AccuracyWarning, match="margin is too small"):
        two_stage(problem, NORMAL, line, margin=0.05, seed=2)
    result = two_stage(problem, NORMAL, line, margin="auto", seed=2)
    assert result.cvar == pytest.approx(cvar(np.abs(NORMAL)), abs=result.cvar_stderr / 2)
    assert two_stage(problem, NORMAL, Fixed(np.abs), margin="auto", seed=2).margin < 0.02


def test_a_small_margin_is_never_said_to_take_the_cvar_past_a_ceiling():
    problem = Noisy(noise=0, shape=lambda x: 1.67 - np.exp(-x))  # Like a put that is held
    with pytest.warns(AccuracyWarning, match="those left out may raise the CVaR"):
        two_stage(problem, NORMAL, Fixed(lambda x: np.sin(3 * x)), seed=2)
    rough = Fixed(lambda x: x + 0.5 * np.sin(1000 * x))
    with pytest.warns(AccuracyWarning, match="may add up to about"):
        two_stage(Noisy(), NORMAL, rough, margin=0.01, seed=2)


def test_bias_warning_points_at_the_caller():
    with pytest.warns(AccuracyWarning, match="biases the CVaR upward") as caught:
        result = standard(Noisy(), NORMAL, n_inner=10, seed=2)
    assert caught[0].filename == __file__ and "Warning" in result.summary()
    assert abs(result.corrected_cvar - cvar(NORMAL)) < (result.cvar - cvar(NORMAL)) / 3
    with pytest.warns(AccuracyWarning, match="cannot be estimated"):
        assert standard(Noisy(), NORMAL, n_inner=1, seed=2).bias is None
    with pytest.warns(AccuracyWarning, match="Only 5 scenarios"):
        standard(Noisy(), NORMAL[:100], seed=2)


def test_result_records_enough_to_repeat_it(short, scenarios, tmp_path):
    result = two_stage(short, scenarios, QPR(), 10, 400, "auto")
    assert np.array_equal(
        two_stage(short, scenarios, QPR(), 10, 400, "auto", seed=result.seed).losses, result.losses
    )
    assert json.loads(json.dumps(result.record()))["inputs"]["problem"]["contract"]["periods"] == 36
    result.save(tmp_path / "result")
    loaded = load_result(tmp_path / "result")
    assert loaded.record() == result.record() and loaded.to_frame().equals(result.to_frame())
    assert loaded.plot().get_xlabel() == "Loss"


def test_scenarios_may_be_a_dataframe_with_any_index():
    class Framed:
        def features(self, scenarios):
            return scenarios

        def losses(self, scenarios, n, random_state):
            return scenarios["x"]

    frame = pd.DataFrame({"x": NORMAL}, index=np.arange(10_000)[::-1])
    assert two_stage(Framed(), frame, LinearRegression()).cvar == pytest.approx(cvar(NORMAL))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"level": 95}, ValueError, "level"),
        ({"margin": 5}, ValueError, "margin .* Write 5% as 0.05"),
        ({"margin": "atuo"}, ValueError, "Did you mean 'auto'"),
        ({"n_inner": 0}, ValueError, "n_inner"),
        ({"n_inner": 10**12}, ValueError, "n_inner must be at most 100,000,000"),
        ({"n_pilot": 10**400}, ValueError, "n_pilot must be at most"),
        ({"scenarios": range(10**9)}, ValueError, "scenarios must be at most 100,000,000"),
        ({"scenarios": range(10**6), "n_inner": 1e8}, ValueError, "scenarios times n_inner"),
        ({"n_pilot": 0}, ValueError, "n_pilot=0 .* not trained"),
        ({"metamodel": MLR}, TypeError, "Pass an instance"),
        ({"metamodel": "LSTM"}, TypeError, "no method fit"),
        ({"metamodel": DeltaNet()}, TypeError, "no method states"),
        ({"scenarios": np.array([1, np.nan, 2])}, ValueError, "problem.features .* scenario 1"),
        ({"executor": 4}, TypeError, "executor"),
    ],
)
def test_bad_input_is_refused_before_any_simulation(options, error, message):
    problem = Noisy()
    with pytest.raises(error, match=message):
        two_stage(**{"problem": problem, "scenarios": NORMAL, "metamodel": MLR()} | options)
    assert problem._calls == []


def test_bad_output_stops_the_run_at_once():
    problem = Noisy(np.inf)
    with pytest.raises(ValueError, match="problem.losses returned NaN or infinite"):
        standard(problem, NORMAL)
    assert len(problem._calls) == 1
    problem = Noisy()
    with pytest.raises(ValueError, match="metamodel.predict returned NaN"):
        two_stage(problem, NORMAL, Fixed(lambda x: x * np.nan), n_pilot=7)
    assert {n_inner for _, n_inner, _ in problem._calls} == {7}


def test_masked_losses_are_refused():
    with pytest.raises(ValueError, match="problem.losses must have no masked values"):
        standard(Noisy(shape=lambda x: np.ma.masked_greater(x, 2)), NORMAL)


@pytest.mark.parametrize("n_inner", [1000, 1001, 7])
def test_a_tail_of_one_scenario_is_rounded_as_usual(n_inner):
    for seed in range(10):
        with pytest.warns(AccuracyWarning):
            result = standard(Noisy(), 100 * NORMAL[:50], n_inner, 0.99, seed)
        assert not re.search(r"\.\d{8}|e-", result.summary())
