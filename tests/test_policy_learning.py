"""DeltaNet on books that it learns by policy: against closed forms, and through every procedure."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from closed_forms import index_linked_book_deltas, maturity_book_deltas
from scipy.special import ndtr

from nested_risk._core.display import AccuracyWarning
from nested_risk._core.parallel import limit_threads
from nested_risk.estimators import single_stage, two_stage
from nested_risk.metamodels import DeltaNet, load_metamodel
from nested_risk.reports import study_book
from nested_risk.simulation import (
    GMMB,
    BlackScholes,
    Book,
    DynamicLapse,
    Economy,
    Hedge,
    HedgedAnnuity,
    Heston,
    HullWhite,
    IndexLinked,
    LapseTable,
    Rider,
    Scenarios,
)
from nested_risk.simulation.learning import policies as by_policy

MARKET = BlackScholes(mean=0.005, volatility=0.2 / 12**0.5, rate=0.003)
FEW_IN_THE_TAIL = pytest.mark.filterwarnings("ignore::nested_risk._core.display.AccuracyWarning")


def linked(size, months=24, seed=1):
    rng = np.random.default_rng(seed)
    past = rng.integers(12, size=size)
    columns = {"account": rng.lognormal(10, 0.7, size), "cap": rng.uniform(0.08, 0.16, size)}
    columns |= {"months_in_force": past, "months_left": months - past, "buffer": 0.1}
    return pd.DataFrame(columns).assign(index_level=rng.lognormal(0, 0.04 * np.sqrt(past)))


def linked_problem(policies):
    return HedgedAnnuity(Book(policies, rider=IndexLinked()), MARKET)


def linked_deltas(policies, scenarios):
    checked = Book(policies, rider=IndexLinked()).policies
    return index_linked_book_deltas(checked, scenarios.prices, MARKET.volatility, MARKET.rate)


def learned(problem, scenarios, n_pilot=128):
    labels = problem.policy_labels(scenarios, n_pilot, seed=2)
    return DeltaNet(epochs=12).fit_policies(problem, scenarios, labels)


def true_error(problem, net, scenarios, deltas):
    true = problem.losses_from_deltas(scenarios, deltas)
    return np.mean((net.predict_losses(problem, scenarios) - true) ** 2) / true.var()


def tiny():
    return DeltaNet((4,), epochs=2)


class Countdown(Rider):
    """The rules of `IndexLinked`, with a base in place of the level and the dates in the state."""

    def start(self):
        return {"fund": 0.0, "shadow": 0.0, "left": 0.0}

    def step(self, state, now):
        shadow = state["shadow"] * now["growth"]
        rise = shadow / state["fund"] - 1
        rate = np.where(rise > 0, np.minimum(rise, now["cap"]), np.minimum(rise + now["buffer"], 0))
        goes_on = state["left"] > 1
        credit = np.where(goes_on, 0, rate * state["fund"])
        fund = state["fund"] + credit
        after = {"fund": fund, "shadow": np.where(goes_on, shadow, fund)}
        after["left"] = np.where(goes_on, state["left"] - 1, 12)
        return after, credit - state["fund"] * np.expm1(now["rate"])


class Savings(Rider):
    """Monthly premiums buy the index, and a fee on the fund is the insurer's only cash."""

    def start(self):
        return {"fund": 0.0}

    def step(self, state, now):
        grown = (state["fund"] + now["premium"]) * now["growth"]
        return {"fund": 0.99 * grown}, -0.01 * grown


class Call(Rider):
    """A call on one of two indices, whichever the policy has chosen."""

    def start(self):
        return {"fund": 0.0, "strike": 0.0}

    def step(self, state, now):
        fund = state["fund"] * np.where(now["abroad"], now["growth_EU"], now["growth_US"])
        cash = np.where(now["matures"], np.maximum(fund - state["strike"], 0), 0)
        return {"fund": fund, "strike": state["strike"]}, cash


@pytest.mark.slow
def test_a_rider_with_a_countdown_is_learned_through_representatives(monkeypatch):
    monkeypatch.setattr(by_policy, "_REPRESENTATIVES", 150)
    monkeypatch.setattr(by_policy, "_LEAST_REPRESENTATIVES", 150)
    policies = linked(400)
    own = policies.assign(shadow=policies["account"] * policies["index_level"])
    own = own.assign(left=12 - own["months_in_force"]).drop(columns="index_level")
    problem = HedgedAnnuity(Book(own, rider=Countdown()), MARKET)
    result = single_stage(problem, problem.scenarios(400, seed=1), DeltaNet(), 128, 0.8, seed=2)
    new = problem.scenarios(60, seed=3)
    assert true_error(problem, result.metamodel, new, linked_deltas(policies, new)) < 0.02


@pytest.mark.slow
def test_each_product_is_learned_and_they_share_one_hedge():
    rng = np.random.default_rng(2)
    account = rng.lognormal(10, 0.5, 30)
    puts = pd.DataFrame({"account": account, "base": account * rng.uniform(0.9, 1.2, 30)})
    puts = puts.assign(months_left=rng.integers(3, 37, 30), maturity_benefit=True)
    puts = puts.assign(fee=0.02, fee_income=0.01)
    policies = linked(30)
    both = pd.concat([puts.assign(product="put"), policies.assign(product="linked")])
    zeros = dict.fromkeys(["base", "fee", "fee_income", "months_in_force", "maturity_benefit"], 0)
    both = both.fillna(zeros).sample(frac=1, random_state=1, ignore_index=True)
    problem = HedgedAnnuity(Book(both, rider={"put": None, "linked": IndexLinked()}), MARKET)
    net = learned(problem, problem.scenarios(400, seed=1))

    new = problem.scenarios(100, seed=3)
    deltas = maturity_book_deltas(puts, new.prices, MARKET.volatility, MARKET.rate)
    periods = policies["months_left"].max()
    deltas[:, :periods] += linked_deltas(policies, new.cut(periods))
    assert true_error(problem, net, new, deltas) < 0.02


@pytest.mark.slow
def test_a_savings_plan_has_a_delta_while_its_account_is_empty():
    premiums, terms = np.array([10.0, 200, 3000, 50]), np.array([24, 18, 12, 6])
    policies = pd.DataFrame({"account": 0.0, "premium": premiums, "months_left": terms})
    problem = HedgedAnnuity(Book(policies, rider=Savings()), MARKET)
    scenarios = problem.scenarios(200, seed=1)
    today = learned(problem, scenarios).predict_deltas(problem, scenarios[:1])[0, 0]
    assert today == pytest.approx(-premiums @ (1 - 0.99**terms), rel=0.05)


@pytest.mark.slow
def test_each_index_that_a_rider_names_has_its_own_delta():
    rng = np.random.default_rng(3)
    account, terms = rng.lognormal(5, 0.5, 20), rng.integers(6, 19, 20)
    policies = pd.DataFrame({"account": account, "strike": account * rng.uniform(0.9, 1.1, 20)})
    policies = policies.assign(months_left=terms, abroad=np.arange(20) % 2)
    models = {"US": MARKET, "EU": BlackScholes(volatility=0.09, rate=MARKET.rate)}
    problem = HedgedAnnuity(Book(policies, rider=Call()), Economy(models))
    net = learned(problem, problem.scenarios(400, seed=1))

    new = problem.scenarios(100, seed=3)
    deltas = np.zeros((100, terms.max(), 2))
    for policy in policies.itertuples():
        name, left = [*models][policy.abroad], np.arange(policy.months_left, 0, -1)
        fund, spread = policy.account * new.indices[name][:, : len(left)], models[name].volatility
        d1 = np.log(fund / policy.strike) + (MARKET.rate + spread**2 / 2) * left
        deltas[:, : len(left), policy.abroad] += policy.account * ndtr(d1 / spread / np.sqrt(left))
    assert true_error(problem, net, new, deltas) < 0.02


@pytest.mark.slow
def test_delta_and_key_rates_under_heston_and_hull_white_agree_with_simulation():
    rates = HullWhite({1: 0.03, 10: 0.04}, reversion=0.1, volatility=0.01)
    economy = Economy({"US": Heston(0.04, 1.5, 0.04, 0.5, -0.7)}, rates)
    book, hedge = Book(linked(20), rider=IndexLinked()), Hedge(rho=True, bond=(1, 5))
    problem = HedgedAnnuity(book, economy, hedge=hedge, loss="reserve")
    net = learned(problem, problem.scenarios(400, seed=1))
    new = problem.scenarios(8, seed=3)
    simulated = problem.deltas(new, 4096, seed=4)
    squares = np.mean((net.predict_deltas(problem, new) - simulated) ** 2, axis=(0, 1))
    assert np.all(squares < 0.02 * np.mean(simulated**2, axis=(0, 1)))


def test_only_books_that_the_sums_do_not_serve_are_learned_by_policy():
    row = pd.DataFrame({"account": [100.0], "base": 100, "months_left": 12})
    row = row.assign(maturity_benefit=True)
    contracts = [GMMB(), Book(row), Book(row, lapse=DynamicLapse.annual([0.1]))]
    contracts += [Book(row, lapse=LapseTable([1.0], [[0.1], [0.02]])), Book(row, rider=GMMB(12))]
    chosen = [HedgedAnnuity(contract).learns_by_policy for contract in contracts]
    assert chosen == [False, False, False, False, True]


@pytest.fixture(scope="module")
def run():
    problem = linked_problem(linked(8, months=14))
    scenarios = problem.scenarios(100, seed=1)
    return problem, scenarios, single_stage(problem, scenarios, tiny(), 40, 0.5, seed=2)


def test_a_saved_network_predicts_the_same_losses_and_deltas(run, tmp_path):
    problem, scenarios, result = run
    result.metamodel.save(tmp_path / "net.npz")
    net = load_metamodel(tmp_path / "net.npz")
    assert net.edition == 2 and net.n_parameters > 0 and len(net.history) and net.errors["test"] > 0
    again = single_stage(problem, scenarios, net, 0, 0.5)
    assert np.array_equal(again.losses, result.losses) and again.warnings == ()
    deltas = net.predict_deltas(problem, scenarios[37:40])
    assert problem.losses_from_deltas(scenarios[37:40], deltas) == pytest.approx(
        again.losses[37:40]
    )


@pytest.mark.slow
def test_threads_executors_and_checkpoints_change_no_digit(run, tmp_path):
    problem, scenarios, result = run
    with limit_threads(1), ThreadPoolExecutor(2) as pool:
        first = single_stage(
            problem, scenarios, tiny(), 40, 0.5, 2, executor=pool, checkpoint=tmp_path
        )
    for name in ("chunk-predictions.npz", "metamodel.npz", "chunk-pilot-64.npz"):
        (tmp_path / name).unlink()
    resumed = single_stage(problem, scenarios, tiny(), 40, 0.5, checkpoint=tmp_path)
    assert np.array_equal(first.losses, result.losses)
    assert np.array_equal(resumed.losses, result.losses)


@pytest.mark.slow
@FEW_IN_THE_TAIL
def test_the_other_procedures_learn_by_policy(run):
    problem, scenarios, _ = run
    second = two_stage(problem, scenarios, tiny(), 1, 32, "auto", 0.9, 2, pilot_size=60)
    study = study_book(problem, scenarios, metamodel=tiny(), audit=20, n_audit=32, n_value=100)
    assert second.metamodel.edition == study.metamodel.edition == 2
    assert study.parts.sum(axis=1).to_numpy() == pytest.approx(study.hedged)


def test_a_network_keeps_its_inputs_on_a_book_that_would_choose_others(run):
    problem, scenarios, result = run
    policies = problem.contract.policies
    parts = [linked_problem(policies[rows]) for rows in (slice(1), slice(1, None))]
    layouts = [json.loads(each.policy_reader(scenarios).layout) for each in (problem, parts[0])]
    assert layouts[0] != layouts[1]
    sums = [result.metamodel.predict_deltas(each, scenarios)[:, 0] for each in (problem, *parts)]
    assert sums[1] + sums[2] == pytest.approx(sums[0], rel=0.05)


def test_a_network_refuses_other_rules_or_another_market(run):
    problem, scenarios, result = run
    savings = Book(pd.DataFrame({"account": [0], "premium": 1, "months_left": 9}), rider=Savings())
    with_yields = Scenarios(scenarios.prices, yields={1: np.full(scenarios.prices.shape, 0.03)})
    cases = [
        (HedgedAnnuity(savings, MARKET), scenarios, "other products, rules or columns"),
        (HedgedAnnuity(GMMB(9), MARKET), scenarios, "only a Book"),
        (problem, with_yields, "state variables of the market"),
    ]
    for other, along, message in cases:
        with pytest.raises(ValueError, match=message):
            result.metamodel.predict_losses(other, along)


def test_whole_book_deltas_fall_back_to_the_sums_with_a_warning(run):
    problem, scenarios, _ = run
    deltas = problem.deltas(scenarios, 16, seed=1)
    with pytest.warns(AccuracyWarning, match="fit_policies"):
        assert tiny().fit_deltas(problem, scenarios, deltas).edition == 1
    tiny().fit_deltas(problem, scenarios, deltas, edition=1)
    with pytest.raises(ValueError, match="problem.policy_labels"):
        tiny().fit_policies(problem, scenarios, deltas)


def test_an_override_is_not_bypassed(run):
    class Doubled(HedgedAnnuity):
        def deltas(self, scenarios, n_inner=100, seed=None):
            return 2 * super().deltas(scenarios, n_inner, seed)

    class Logged(DeltaNet):
        def fit_deltas(self, problem, scenarios, deltas):
            self.shape = deltas.shape
            return super().fit_deltas(problem, scenarios, deltas, edition=1)

    problem, scenarios, _ = run
    doubled = Doubled(problem.contract, MARKET)
    assert single_stage(doubled, scenarios, tiny(), 16, 0.5, 2).metamodel.edition == 1
    net = single_stage(problem, scenarios, Logged((4,), epochs=2), 16, 0.5, 2).metamodel
    assert net.shape == (100, problem.contract.periods)
