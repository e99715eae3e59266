"""The study of a book, against maturity guarantees whose hedge is known in closed form."""

import base64
import json
import re
import shutil
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from nested_risk import AccuracyWarning
from nested_risk._compiler.following import Pool
from nested_risk.levy import Kou
from nested_risk.metamodels import QPR, DeltaNet
from nested_risk.reports import attribution, inputs, study_book
from nested_risk.reports.findings import STATEMENTS, findings
from nested_risk.reports.reconciliation import _causes
from nested_risk.reports.rounding import Figure, mean_of
from nested_risk.reports.tails import contributions
from nested_risk.risk import cvar, cvar_interval
from nested_risk.simulation import (
    GMWB,
    BlackScholes,
    BondFund,
    Book,
    DynamicLapse,
    Economy,
    Hedge,
    HedgedAnnuity,
    Heston,
    HullWhite,
    IndexLinked,
    LapseTable,
    LevyMarket,
    MortalityTable,
    RegimeSwitching,
    Scenarios,
    StaticLapse,
    projection,
)

pytestmark = pytest.mark.filterwarnings("ignore::nested_risk.AccuracyWarning")

ODD = '<script>alert("$x^$")</script> & 年金'
POLICIES = pd.DataFrame(
    {"segment": ["Old", ODD], "account": [900.0, 1100.0], "base": 1000.0, "months_left": [12, 18]}
).assign(maturity_benefit=True)
RATE, VOLATILITY = 0.002, 0.05
PROBLEM = HedgedAnnuity(Book(POLICIES), BlackScholes(0.004, VOLATILITY, RATE))
SCENARIOS = PROBLEM.scenarios(1500, seed=1)


def d1(account, months):
    spread = VOLATILITY * np.sqrt(months)
    return (np.log(account / 1000) + RATE * months) / spread + spread / 2


def true_deltas(scenarios, policies=POLICIES):
    prices, deltas = scenarios.prices, np.zeros((len(scenarios), 18))
    for account, term in zip(policies.account, policies.months_left, strict=True):
        deltas[:, :term] -= account * norm.sf(
            d1(account * prices[:, :term], term - np.arange(term))
        )
    return deltas


def true_parts(deltas):
    prices = SCENARIOS.prices
    discounted = prices * np.exp(-RATE * np.arange(19))
    parts = {
        segment: np.exp(-RATE * term) * np.maximum(1000 - account * prices[:, term], 0)
        for segment, account, _, term, _ in POLICIES.itertuples(index=False)
    }
    return pd.DataFrame(parts | {"hedge": -(deltas * np.diff(discounted)).sum(axis=1)})


TRUE = true_parts(true_deltas(SCENARIOS)).sum(axis=1).to_numpy()


class Timid(DeltaNet):
    """A network that has learned only four fifths of the hedge."""

    def predict_deltas(self, problem, scenarios):
        return 0.8 * true_deltas(scenarios)


class Exact(DeltaNet):
    """A network that has learned the whole hedge."""

    def predict_deltas(self, problem, scenarios):
        return true_deltas(scenarios)


def quick_study(problem=PROBLEM, scenarios=SCENARIOS[:400], **options):
    sizes = {"levels": 0.7, "n_pilot": 0, "audit": 20, "n_audit": 2, "n_value": 20_000}
    return study_book(problem, scenarios, metamodel=Exact(), seed=1, **sizes | options)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("study")


def learned(folder, seed=None):
    model, sizes = DeltaNet(epochs=8), {"pilot_size": 400, "n_value": 20_000}
    return study_book(
        PROBLEM, SCENARIOS, error_factor=0.3, metamodel=model, seed=seed, checkpoint=folder, **sizes
    )


@pytest.fixture(scope="module")
def study(folder):
    return learned(folder, seed=2)


def test_the_tails_and_their_blend(study):
    bare = true_parts(np.zeros((1500, 18))).sum(axis=1)
    for name, level in [("CTE70", 0.7), ("CTE98", 0.98)]:
        unhedged, hedged, blended = study.tails.loc[name].to_numpy()
        low, high = cvar_interval(bare, level)
        assert unhedged[:2] == pytest.approx([cvar(bare, level), low], rel=1e-4)
        assert high < unhedged[2] < high + (high - low) / 2  # Lengthened for a short tail
        assert hedged[0] == pytest.approx(cvar(study.hedged, level))
        assert hedged[1] < cvar(TRUE, level) < hedged[2] < unhedged[1]
        assert blended == pytest.approx(0.7 * hedged + 0.3 * unhedged)
    assert study.estimates[0.7].metamodel is study.estimates[0.98].metamodel is study.metamodel


def test_todays_value_is_black_scholes(study):
    account, term, today = POLICIES.account, POLICIES.months_left, study.valuation
    first = d1(account, term)
    exposure = account * norm.sf(first)
    strikes = 1000 * np.exp(-RATE * term) * norm.sf(first - VOLATILITY * np.sqrt(term))
    assert today.value == pytest.approx((strikes - exposure).sum(), abs=4 * today.stderr)
    assert today.delta[0] == pytest.approx(-exposure.sum(), abs=4 * today.delta_stderr[0])


@pytest.mark.slow
def test_both_intervals_hold_a_poor_networks_error():
    poor = study_book(PROBLEM, SCENARIOS, metamodel=Timid(), n_pilot=0, n_value=100, seed=3)
    expected = true_parts(0.8 * true_deltas(SCENARIOS))
    assert poor.parts[[*expected]].to_numpy() == pytest.approx(expected.to_numpy(), abs=0.01)
    for name, level in [("CTE70", 0.7), ("CTE98", 0.98)]:
        truth, audit = cvar(TRUE, level), poor.estimates[level].audit
        estimate, low, high = poor.tails.loc[name, "hedged"]
        assert truth < cvar_interval(poor.hedged, level)[0]  # Sampling error alone would miss it
        assert low < truth < high
        assert audit.cvar_error == pytest.approx(estimate - truth, abs=4 * audit.cvar_error_stderr)
    assert "Warning: CTE98: The metamodel's error dominates" in poor.summary()


def test_parts_and_traces_sum_to_the_loss(study):
    assert study.parts.sum(axis=1).to_numpy() == pytest.approx(study.hedged, abs=0.01)
    for row, months in [(7, study.trace(7)), (study.hedged.argmax(), study.trace())]:
        assert months["level index"].to_numpy() == pytest.approx(SCENARIOS.prices[row, :-1])
        assert months["accumulated"][18] == pytest.approx(study.hedged[row], abs=0.01)
        assert months["unhedged"][18] == pytest.approx(study.unhedged[row], abs=0.01)
    with pytest.raises(ValueError, match="at most 1,499.*numbered from 0"):
        study.trace(1500)


def test_a_segments_share_of_the_hedge_is_its_black_scholes_hedge():
    parts, found = attribution.attribute(PROBLEM, SCENARIOS, true_deltas)
    assert found.hedge.sum(axis=1).to_numpy() == pytest.approx(parts["hedge"])
    assert found.totals == pytest.approx(TRUE, abs=0.01)
    for row, segment in enumerate(POLICIES.segment):
        own_hedge = true_parts(true_deltas(SCENARIOS, POLICIES[row : row + 1]))["hedge"]
        assert (found.hedge[segment] - own_hedge).var() < 0.01 * own_hedge.var()


@pytest.mark.parametrize("loss", ["worst", "reserve"])
def test_one_segments_own_hedge_is_counted_as_the_loss_counts_it(loss):
    policies = POLICIES.assign(segment="All", account=[1000.0, 1100.0], fee=0.06, fee_income=0.06)
    problem = replace(PROBLEM, contract=Book(policies), loss=loss, hedge=Hedge(every=2))
    scenarios = SCENARIOS[:300]
    parts, found = attribution.attribute(problem, scenarios, lambda x: problem.deltas(x, 200, 1))
    assert np.abs(parts.sum(axis=1) - found.totals).std() > 1  # Some periods are not counted
    assert found.unexplained < 0.05


def test_the_smallest_segments_are_taken_together(monkeypatch):
    monkeypatch.setattr(attribution, "MOST_SEGMENTS", 2)
    book = Book(pd.concat([POLICIES, POLICIES[:1].assign(segment="New")], ignore_index=True))
    parts, found = attribution.attribute(replace(PROBLEM, contract=book), SCENARIOS, true_deltas)
    assert [*found.own] == [*found.hedge] == ["2 others", ODD]
    assert found.own["2 others"].to_numpy() == pytest.approx(parts["Old"] + parts["New"])


def test_a_contributions_error_is_its_spread_over_samples():
    draws = np.random.default_rng(1).standard_normal((300, 1000, 2)) @ [[3, -2], [0, 1]]
    samples = [pd.DataFrame(sample) for sample in draws]
    spread = np.std([contributions(sample, 0.7) for sample in samples], axis=0)
    errors = np.mean([attribution.contribution_errors(sample, 0.7) for sample in samples], axis=0)
    assert errors == pytest.approx(spread, rel=4 / np.sqrt(2 * 300))


def test_the_mean_hedged_total_is_todays_value_plus_costs():
    found = quick_study(replace(PROBLEM, hedge=Hedge(cost=0.005), loss="worst"))
    check = found.reconciliation
    assert check.costs.value > 6 * check.gap.stderr  # A gap that ignored them would be caught
    assert check.total.value - check.costs.value == pytest.approx(TRUE[:400].mean(), abs=0.01)
    assert not check.causes and "mean hedged total is" not in " ".join(found.warnings)
    assert "less trading costs, agrees with today's value" in findings(found)[2]


def test_a_gap_that_sampling_cannot_explain_is_warned_of_and_explained():
    wild = BlackScholes(0.004, 0.08, RATE).scenarios(400, 18, seed=2)
    with pytest.warns(AccuracyWarning, match="sampling cannot explain it.*The volatility of"):
        found = quick_study(scenarios=wild)
    shown, own = map(float, re.findall(r"([\d.]+)%", found.reconciliation.causes[0]))
    assert [shown, own] == pytest.approx([8 * 12**0.5, 5 * 12**0.5], rel=4 / np.sqrt(2 * 7200))
    assert f"is {found.reconciliation.gap} above today's value" in findings(found)[2]


def test_a_correlation_that_the_model_lacks_is_a_possible_cause():
    indices = dict.fromkeys("AB", PROBLEM.market)
    problem = HedgedAnnuity(Book(POLICIES.assign(weight_A=0.5, weight_B=0.5)), Economy(indices))
    joined = Economy(indices, correlation=[[1, 0.6], [0.6, 1]]).scenarios(500, 18, seed=2)
    first, _ = _causes(problem, joined, seed=1)
    assert first == "The correlation of A with B is 0.6 in the scenarios, and 0.0 in the model."


def test_the_sentence_on_rates_is_for_a_parallel_move(study):
    first = d1(POLICIES.account, term := POLICIES.months_left)
    strikes = 1000 * np.exp(-RATE * term) * norm.sf(first - VOLATILITY * np.sqrt(term))
    said = re.search(
        r"levels unchanged, lowers it by ([\d.]+)\.", " ".join(study.summary().split())
    )
    error = 4e-4 * study.valuation.parallel_rho_stderr
    assert float(said[1]) == pytest.approx(1e-4 * (strikes * term / 12).sum(), abs=error)


def numbers(text):
    return [
        float(x.replace(",", "")) for x in re.findall(r"(?<![\w.-])-?\d[\d,]*\.?\d*(?![\d%])", text)
    ]


@pytest.mark.slow
def test_a_reserves_report_says_what_its_figures_are():
    book = Book(POLICIES, lapse=StaticLapse(0.001), surrender_charges=[0.05])
    found = quick_study(replace(PROBLEM, contract=book, loss="reserve"), n_audit=50, tax_rate=0.3)
    result, hedge, trust = findings(found)
    reserve, low, high, excess, floor, capital = numbers(result)
    blended = found.tails["estimate"].xs("blended", level="basis")
    assert low < reserve < high and floor == 0.95 * 2000
    assert reserve == pytest.approx(blended["CTE70"], abs=(high - low) / 40)
    assert excess == pytest.approx(reserve - floor)
    assert capital == pytest.approx(0.25 * 0.7 * (blended["CTE98"] - blended["CTE70"]), abs=0.1)
    unhedged, hedged = numbers(hedge)[:2]
    assert "lowers CTE70" in hedge
    assert reserve == pytest.approx(0.8 * hedged + 0.2 * unhedged, abs=1)
    assert "with 95% confidence" in trust
    text = " ".join(Page(found.to_html()).texts)
    left_out = ["standard projection", "asset portfolio", "index credits", "tax detail"]
    for phrase in [result, hedge, trust, "section 3.H", "less tax at 30%", *left_out]:
        assert phrase in text


@pytest.mark.slow
def test_a_reserve_on_its_floor_is_said_to_be_the_surrender_value():
    book = Book(POLICIES.assign(base=1.0, fee=0.02, fee_income=0.02, months_left=18))
    problem = replace(PROBLEM, contract=book, loss="reserve")
    sizes = {"n_pilot": 4, "audit": 20, "n_audit": 4, "n_value": 100, "seed": 1}
    found = study_book(problem, SCENARIOS[:100], metamodel=DeltaNet(epochs=2), **sizes)
    assert "which is the cash surrender value of 2,000," in findings(found)[0]
    assert "leaves CTE70 at 2,000" in findings(found)[1]
    assert not re.search(r"\b(nan|inf)\b", " ".join(Page(found.to_html()).texts))


def test_figures_are_rounded_to_their_errors():
    assert Figure(1_444_312.7, 712_345.0).with_error() == "1,440,000 ± 710,000"
    assert Figure(-40.0, 5000.0).with_error() == "0 ± 5,000"
    assert mean_of([1e7 / 3] * 7).with_error() == "3,333,333 ± 0"


def test_inputs_are_in_words():
    class Own(BlackScholes):
        pass

    indices = {
        "A": BlackScholes.annual(mean=0.06, volatility=0.2, rate=0.03),
        "B": RegimeSwitching(),
        "C": Heston(0.04, 1.5, 0.0225, 0.3, -0.5),
        "D": BondFund(7),
        "E": LevyMarket(Kou(0.15, 1, 0.3, 20, 10)),
        "F": Own(),
    }
    correlation = np.eye(6)
    correlation[2, 5] = correlation[5, 2] = 0.2
    lines = inputs.of_market(Economy(indices, HullWhite({1: 0.03}, 0.05, 0.008), correlation))
    riders = {"a": None, "b": GMWB(lapse=StaticLapse(0.01), mortality=[0.001] * 240)}
    lapses = {"a": DynamicLapse.annual([0.02, 0.05]), "b": LapseTable([], [0.03])}
    policies = POLICIES.assign(product=["a", "b"], age=60, sex=["M", "F"])
    tables = dict.fromkeys("MF", MortalityTable.makeham())
    lines |= inputs.of_book(Book(policies, tables, lapses, rider=riders))
    lines["Linked"] = inputs._rules(IndexLinked(0.25))
    assert "volatility of 20% and a real-world mean log return of 6% a year" in lines["Model of A"]
    assert "20% today and 15% in the long run" in lines["Model of C"]
    assert "80 basis points" in lines["Model of rates"]
    assert lines["Correlations"] == "0.2 between C and the short rate"
    assert "2% in year 1 and 5% from year 2" in lines["Lapse of a"]
    assert "11.4% in every year" in lines["Rules of b"]
    assert not re.search(
        r"[=_<\[{]|\w\(|None\b.|True|False", " ".join(x + "\n" for x in lines.values())
    )


def test_a_checkpoint_resumes_the_network_and_the_audit(study, folder, tmp_path, monkeypatch):
    shutil.copytree(folder, tmp_path / "run")
    monkeypatch.setattr(DeltaNet, "fit_deltas", lambda *given, **more: pytest.fail("trained"))
    again = learned(tmp_path / "run")
    assert again.seed == 2 and again.tails.equals(study.tails) and again.parts.equals(study.parts)
    assert not (folder / "CTE98").exists()


def test_the_levels_share_one_audit(study):
    reserve, capital = (study.estimates[level] for level in (0.7, 0.98))
    assert np.array_equal(reserve.audit.losses, capital.audit.losses)
    assert (reserve.inputs["level"], capital.inputs["level"]) == (0.7, 0.98)


def test_a_level_added_to_a_checkpoint_gets_an_audit_of_its_own(tmp_path):
    first = quick_study(checkpoint=tmp_path)
    both = quick_study(checkpoint=tmp_path, levels=(0.7, 0.9))
    assert both.estimates[0.7].cvar_interval == first.estimates[0.7].cvar_interval
    assert list((tmp_path / "CTE90").glob("chunk-audit*"))


@pytest.mark.parametrize("loss", ["total", "reserve"])
def test_a_study_projects_its_book_once(loss, monkeypatch):
    problem, scenarios, projected = replace(PROBLEM, loss=loss), SCENARIOS[:128], []
    run_pool = Pool.__call__

    def counted(pool, policies, streams):
        projected.append(len(policies[1]) * streams.shape[2])
        return run_pool(pool, policies, streams)

    def learn():
        sizes = {"n_pilot": 8, "audit": 20, "n_audit": 2, "n_value": 100}
        return study_book(problem, scenarios, metamodel=DeltaNet(epochs=1), seed=1, **sizes)

    monkeypatch.setattr(Pool, "__call__", counted)
    once = learn()
    assert sum(projected) == len(POLICIES) * len(scenarios)

    monkeypatch.setattr(projection, "MOST_KEPT_BYTES", 0)
    afresh = learn()
    assert sum(projected) > 5 * len(POLICIES) * len(scenarios)
    assert once.unhedged == pytest.approx(afresh.unhedged, abs=1e-3)
    assert once.run_off.to_numpy() == pytest.approx(afresh.run_off.to_numpy(), rel=1e-6)
    assert once.parts.to_numpy() == pytest.approx(afresh.parts.to_numpy(), abs=0.1)


class Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)


def test_the_report_stands_alone_and_text_stays_text(study, tmp_path):
    study.write_report(tmp_path / "report.html", title=ODD, notes=[ODD], scenario=7)
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert page.texts.count(ODD) == 5  # The title, the heading, two tables and the note
    assert not {"script", "link", "a", "iframe"} & {tag for tag, _ in page.tags}
    sources = [found["src"].split(",") for _, found in page.tags if "src" in found]
    assert [kind for kind, _ in sources] == ["data:image/svg+xml;base64"] * 3
    assert all(b"<svg" in base64.b64decode(data) for _, data in sources)
    assert ("meta", {"name": "format_version", "content": "2"}) in page.tags
    assert {"Scenario 7", "CTE98 blended", "Run-off", "Inputs", STATEMENTS["total"]} <= {
        *page.texts
    }
    assert "not a statutory reserve" in " ".join(study.summary().split())
    assert "<script" not in study._repr_html_()
    assert json.loads(json.dumps(study.record()))["tails"][4]["estimate"] == cvar(
        study.hedged, 0.98
    )


def test_todays_value_takes_its_curve_from_the_scenarios():
    prices = SCENARIOS.prices[:100]
    shown = Scenarios(prices, yields={k: np.full(prices.shape, 12 * RATE) for k in (0.25, 1, 2)})
    economy = Economy({"index": PROBLEM.market}, HullWhite(0.06, 0.1, 1e-6))
    found, expected = quick_study(replace(PROBLEM, market=economy), shown), PROBLEM.value(20_000, 2)
    error = np.hypot(found.valuation.stderr, expected.stderr)
    assert found.valuation.value == pytest.approx(expected.value, abs=4 * error)
    assert "scenarios: 2.4% at every maturity" in inputs.of_study(found)["Today's zero rates"]


def test_scenarios_from_another_curve_get_a_warning():
    prices = SCENARIOS.prices[:100]
    other = Scenarios(prices, yields={1: np.full(prices.shape, 0.05)})
    quick = {"levels": 0.7, "n_pilot": 0, "audit": 20, "n_audit": 2, "n_value": 100}
    with pytest.warns(AccuracyWarning, match="5.00%, and the market has 2.40%"):
        found = study_book(PROBLEM, other, metamodel=Timid(), seed=1, **quick)
    assert "2.40%" in found.warnings[0]


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (HedgedAnnuity(), {}, "HedgedAnnuity.Book"),
        (HedgedAnnuity(Book(POLICIES.assign(segment="hedge"))), {}, "Rename it"),
        (PROBLEM, {"levels": (70, 98)}, "levels must be"),
        (PROBLEM, {"levels": ()}, "levels is empty"),
        (PROBLEM, {"error_factor": 20}, "Write 20% as 0.2"),
        (PROBLEM, {"audit": 0}, "audit must be"),
        (PROBLEM, {"n_value": 1e12}, "n_value"),
        (PROBLEM, {"metamodel": QPR()}, "must be a DeltaNet"),
    ],
)
def test_bad_input_is_refused_before_the_run(problem, options, message, tmp_path):
    with pytest.raises((ValueError, TypeError), match=message):
        study_book(problem, SCENARIOS, checkpoint=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()
