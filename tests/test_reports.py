"""The study of a book, against maturity guarantees whose hedge is known in closed form."""

import base64
import json
import shutil
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from nested_risk import AccuracyWarning
from nested_risk.metamodels import QPR, DeltaNet
from nested_risk.reports import study_book, tables
from nested_risk.risk import cvar, cvar_interval
from nested_risk.simulation import BlackScholes, Book, HedgedAnnuity, Scenarios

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


def true_deltas(scenarios):
    prices, deltas = scenarios.prices, np.zeros((len(scenarios), 18))
    for account, term in zip(POLICIES.account, POLICIES.months_left, strict=True):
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
    lines = tables.parts(study, most=1).splitlines()
    assert lines[3].startswith("1 others") and lines[5].startswith("Total")
    assert lines[5].split()[-1] == f"{cvar(study.hedged, 0.98):.1f}"


def test_a_checkpoint_resumes_the_network_and_both_audits(study, folder, tmp_path, monkeypatch):
    shutil.copytree(folder, tmp_path / "run")
    monkeypatch.setattr(DeltaNet, "fit_deltas", lambda *given, **more: pytest.fail("trained"))
    again = learned(tmp_path / "run")
    assert again.seed == 2 and again.tails.equals(study.tails) and again.parts.equals(study.parts)
    assert list((folder / "CTE98").glob("chunk-audit*"))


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
    assert ("meta", {"name": "format_version", "content": "1"}) in page.tags
    assert {"Scenario 7", "CTE98 blended", "Run-off", "Inputs", tables.STATEMENT} <= {*page.texts}
    assert "not a statutory reserve" in " ".join(study.summary().split())
    assert "<script" not in study._repr_html_()
    assert json.loads(json.dumps(study.record()))["tails"][4]["estimate"] == cvar(
        study.hedged, 0.98
    )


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
