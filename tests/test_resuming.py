"""Which problems a checkpoint takes for the same: the description, the probe, and old folders."""

import dataclasses
import datetime
import enum
import json
import logging
import shutil
import threading
from collections import namedtuple
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from problems import Fixed, Hidden, Noisy
from sklearn.linear_model import LinearRegression

from nested_risk._core.description import Description, describe, digest_of
from nested_risk._core.storage import read_archive
from nested_risk.estimators import single_stage, standard, two_stage
from nested_risk.metamodels import QPR, DeltaNet, load_metamodel
from nested_risk.simulation import GMWB, BlackScholes, HedgedAnnuity

NORMAL = np.random.default_rng(1).standard_normal(4000)
STORED = Path(__file__).parent / "stored"
Side = enum.Enum("Side", ["LONG", "SHORT"])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


class Holding(Noisy):
    """Holds `part`, from which `read` gets the factor on its losses."""

    def __init__(self, part, read=lambda part: 1):
        super().__init__()
        self.part, self._read = part, read

    def losses(self, scenarios, n_inner, seed):
        return self._read(self.part) * super().losses(scenarios, n_inner, seed)


def layer(weight):
    return torch.nn.Linear(1, 1).apply(lambda m: torch.nn.init.constant_(m.weight, weight))


def line(slope):
    return LinearRegression().fit([[0], [1]], [0, slope])


@pytest.mark.parametrize(
    ("before", "after", "read"),
    [
        (datetime.date(2030, 1, 1), datetime.date(2030, 1, 3), lambda date: date.day),
        (Side.LONG, Side.SHORT, lambda side: side.value),
        (Decimal("1.5"), Decimal("1.51"), float),
        (line(1), line(3), lambda model: model.coef_[0]),
        (layer(1), layer(3), lambda network: network.weight.item()),
        (lambda: sum((1, 2)), lambda: sum((1, 3)), lambda function: function()),
    ],
    ids=["date", "Enum", "Decimal", "fitted", "torch", "constant"],
)
@pytest.mark.parametrize("procedure", [standard, two_stage, single_stage])
def test_a_changed_problem_is_refused(tmp_path, before, after, read, procedure):
    def run(part):
        model = [] if procedure is standard else [QPR()]
        return procedure(Holding(part, read), NORMAL[:600], *model, seed=2, checkpoint=tmp_path)

    first, kept = run(before), contents(tmp_path)
    with pytest.raises(ValueError, match="belongs to another run"):
        run(after)
    assert contents(tmp_path) == kept and run(before).cvar == first.cvar


@pytest.mark.parametrize("n_inner", [1000, 10**5])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_change_to_the_most_extreme_scenario_alone_is_seen(tmp_path, sign, n_inner):
    class Capped:
        def losses(self, scenarios, n_inner, seed):
            return sign * np.minimum(sign * scenarios, cap)

    scenarios, cap = NORMAL[: 4000 if n_inner == 1000 else 100], np.inf
    call = {"n_inner": n_inner, "level": 0.5, "checkpoint": tmp_path}
    standard(Capped(), scenarios, **call)
    cap = np.sort(sign * scenarios)[-2]
    with pytest.raises(ValueError, match="problem.losses no longer gives"):
        standard(Capped(), scenarios, **call)


def test_the_probe_is_small_and_forgives_rounding(tmp_path):
    first = two_stage(Hidden(1), NORMAL, QPR(), margin="auto", seed=2, checkpoint=tmp_path)
    problem = Hidden(1 + 2e-7)
    again = two_stage(problem, NORMAL, QPR(), margin="auto", seed=2, checkpoint=tmp_path)
    assert again.cvar == first.cvar and again.budget == first.budget
    assert 0 < sum(size * n for size, n, _ in problem._calls) < first.budget / 10


@pytest.mark.parametrize("shared", [False, True], ids=["own paths", "shared paths"])
def test_a_problem_that_ignores_its_seed_resumes_with_a_warning(tmp_path, shared):
    rng = np.random.default_rng(3)

    class Unseeded:
        def losses(self, scenarios, n_inner, seed):
            return scenarios + 0.01 * rng.standard_normal(1 if shared else len(scenarios))

    first = standard(Unseeded(), NORMAL, checkpoint=tmp_path)
    for _ in range(10):
        with pytest.warns(UserWarning, match="does not repeat itself"):
            assert standard(Unseeded(), NORMAL, checkpoint=tmp_path).cvar == first.cvar


def test_changed_features_are_refused_or_learned_again(tmp_path, monkeypatch):
    call = {"problem": Noisy(), "scenarios": NORMAL, "seed": 2}
    single_stage(metamodel=QPR(), checkpoint=tmp_path, **call)
    monkeypatch.setattr(Noisy, "features", lambda self, scenarios: np.abs(scenarios))
    with pytest.raises(ValueError, match="problem.features no longer gives"):
        single_stage(metamodel=QPR(), checkpoint=tmp_path, **call)
    (tmp_path / "probe.npz").write_bytes(b"torn")
    resumed = single_stage(metamodel=QPR(), checkpoint=tmp_path, **call)
    assert resumed.cvar == single_stage(metamodel=QPR(), **call).cvar


def test_features_may_hold_text_and_gaps(tmp_path):
    class Framed(Noisy):
        def features(self, scenarios):
            return pd.DataFrame({"x": scenarios, "desk": "rates", "gap": np.nan, "none": pd.NA})

    class First(Fixed):
        def predict(self, X):
            return X["x"]

    runs = [single_stage(Framed(), NORMAL, First(None), checkpoint=tmp_path) for _ in range(2)]
    assert np.array_equal(runs[1].losses, NORMAL)


def test_changed_bookkeeping_is_refused_though_the_deltas_stay(tmp_path):
    class Book(Noisy):
        def states(self, scenarios):
            return scenarios[:, None, None]

        def deltas(self, scenarios, n_inner, seed):
            return np.tanh(scenarios)[:, None]

        def losses_from_deltas(self, scenarios, deltas):
            return np.minimum(scenarios * deltas[:, 0], cap)

    class Exact:
        def fit_deltas(self, problem, scenarios, deltas):
            pass

        def predict_losses(self, problem, scenarios):
            return problem.losses_from_deltas(scenarios, problem.deltas(scenarios, 1, 0))

    cap = 100
    single_stage(Book(), NORMAL, Exact(), checkpoint=tmp_path)
    cap = 3
    with pytest.raises(ValueError, match="losses_from_deltas no longer gives"):
        single_stage(Book(), NORMAL, Exact(), checkpoint=tmp_path)


@pytest.mark.filterwarnings("ignore::nested_risk.AccuracyWarning")
def test_a_changed_method_inside_the_annuity_is_refused(tmp_path, short):
    class Scaled(BlackScholes):
        def growth_table(self, *arguments):
            return super().growth_table(*arguments) * np.float32(factor)

    problem, factor = HedgedAnnuity(short.contract, Scaled(), "cpu"), 1
    scenarios = problem.scenarios(200, seed=1)
    for _ in range(2):
        standard(problem, scenarios, 8, checkpoint=tmp_path)
    factor = 1.001
    with pytest.raises(ValueError, match="the problem has changed"):
        standard(problem, scenarios, 8, checkpoint=tmp_path)


class Hostile:
    def __getattr__(self, name):
        raise RuntimeError(name)


def tangle():
    nodes = [Holding(None) for _ in range(12)]
    for node in nodes:
        vars(node).update({f"n{k}": other for k, other in enumerate(nodes)})
    return nodes[0]


@pytest.mark.parametrize(
    "build",
    [
        lambda: np,
        lambda: torch,
        lambda: torch.ones(3, requires_grad=True),
        lambda: torch.ones(3, dtype=torch.bfloat16),
        lambda: logging.getLogger("desk"),
        lambda: pd.DataFrame({"a": [1], "b": ["x"]}).groupby("b"),
        lambda: dict.fromkeys(range(10_000), 1.5),
        threading.Lock,
        Hostile,
        tangle,
    ],
)
def test_any_attribute_is_described_briefly_and_alike_twice(tmp_path, build):
    for _ in range(2):
        result = single_stage(Holding(build()), NORMAL[:600], QPR(), checkpoint=tmp_path)
    assert len(json.dumps(result.record())) < 60_000
    result.metamodel.trained_on = {"type": "Another"}
    with pytest.warns(UserWarning, match="trained on another problem"):
        single_stage(Holding(build()), NORMAL[:600], result.metamodel, 0)


@pytest.mark.parametrize("method", [lambda s: "A book", lambda s: None, lambda s, verbose: {}])
def test_a_describe_method_meant_for_something_else(method):
    problem = type("Book", (Noisy,), {"describe": method})(0.5)
    assert standard(problem, NORMAL).inputs["problem"]["noise"] == 0.5


def test_a_problem_may_be_a_tuple_and_return_tensors():
    class Weighted(namedtuple("Weighted", "weight")):
        def features(self, scenarios):
            return scenarios

        def losses(self, scenarios, n_inner, seed):
            return self.weight * torch.tensor(scenarios)

    result = single_stage(Weighted(torch.tensor(2.0, requires_grad=True)), NORMAL, QPR())
    assert result.losses == pytest.approx(2 * NORMAL)


def test_a_field_that_a_release_adds_is_ignored_at_its_default():
    later = dataclasses.make_dataclass("GMWB", [("bonus", float, 0.0)], bases=(GMWB,), frozen=True)
    stored = describe(GMWB())
    assert Description(later()).differences(stored), "A user's new field is a change"
    later.__module__ = GMWB.__module__
    assert Description(later()).differences(stored) == []
    assert Description(later()).has_digest(digest_of(stored))
    assert Description(later(bonus=0.1)).differences(stored) == ["bonus is 0.1 and was None"]
    assert not Description(later(bonus=0.1)).has_digest(digest_of(stored))


class Dated(Noisy):
    """The problem in the stored folders. Its attributes are those that version 2 describes anew."""

    device = "cuda"

    def __init__(self):
        super().__init__()
        self.expiry, self.side, self.fee = datetime.date(2030, 1, 1), Side.LONG, Decimal("0.1")


def run_dated(problem, folder, **options):
    scenarios = np.arange(128.0)
    return two_stage(problem, scenarios, QPR(), level=0.75, checkpoint=folder, **options)


@pytest.mark.parametrize("manifest", ["sound", "damaged"])
@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_folder_resumes_with_its_chunks(tmp_path, version, manifest):
    folder, problem = shutil.copytree(STORED / f"two-stage-{version}", tmp_path / "run"), Dated()
    if manifest == "damaged":
        (folder / "manifest.npz").write_bytes(b"")
    kept, result = contents(folder), run_dated(problem, folder, seed=2)
    stored = read_archive(folder / "chunk-tail0-0.npz", "checkpoint")[1]["values"].mean(axis=1)
    assert np.array_equal(result.losses[result.simulated][::-1], stored)
    assert contents(folder) | {"manifest.npz": b""} == kept | {"manifest.npz": b""}
    assert len(problem._calls) == (0 if version == 1 else 2)
    assert run_dated(Dated(), folder).cvar == result.cvar
    problem.noise = 2.0
    with pytest.raises(ValueError, match="problem.noise is 2.0"):
        run_dated(problem, folder)


def test_a_first_version_metamodel_knows_its_problem_and_its_run(tmp_path):
    folder = shutil.copytree(STORED / "two-stage-1", tmp_path / "run")
    model = load_metamodel(folder / "metamodel.npz")
    assert single_stage(Dated(), NORMAL, model, n_pilot=0).warnings == ()
    single_stage(Dated(), NORMAL, QPR(), 1, seed=5).metamodel.save(folder / "metamodel.npz")
    with pytest.raises(ValueError, match="metamodel.npz, which belongs to another run"):
        run_dated(Dated(), folder)


def test_a_first_version_folder_of_the_annuity_resumes(tmp_path):
    folder = shutil.copytree(STORED / "annuity-1", tmp_path / "run")
    problem = HedgedAnnuity(GMWB(6, withdrawal=0.15), device="cpu")
    prices = 1000 + np.outer(np.arange(-64, 64), np.arange(7))
    (folder / "chunk-pilot-64.npz").unlink()
    kept = contents(folder)
    stored = read_archive(folder / "chunk-predictions.npz", "checkpoint")[1]["values"]
    for _ in range(2):
        result = single_stage(problem, prices, QPR(), 10, 0.75, checkpoint=folder)
        assert np.array_equal(result.losses, stored) and kept.items() < contents(folder).items()
    model = load_metamodel(folder / "metamodel.npz")
    assert single_stage(problem, prices, model, 0, 0.75).warnings == ()


@pytest.mark.filterwarnings("ignore::nested_risk.AccuracyWarning")
def test_a_first_version_folder_resumes_though_deltanets_defaults_have_changed(tmp_path):
    folder = shutil.copytree(STORED / "deltanet-1", tmp_path / "run")
    problem = HedgedAnnuity(GMWB(6, withdrawal=0.15), device="cpu")
    prices = np.load(STORED / "predictions.npz")["prices"]
    with pytest.raises(ValueError, match="metamodel.hidden"):
        single_stage(problem, prices, DeltaNet((8, 8), epochs=1), 4, checkpoint=folder)
    result = single_stage(problem, prices, DeltaNet(epochs=1), 4, checkpoint=folder)
    assert result.cvar == pytest.approx(-2.9646927) and result.metamodel.hidden == (32, 32, 32)
