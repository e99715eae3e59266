"""What changes under a stored run: corrected results, a network's inputs, and the processor."""

import shutil
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from problems import Fixed, Noisy
from stored_runs import CHECKPOINTS, FOLDER, PROBLEMS, stored_scenarios

from nested_risk import AccuracyWarning
from nested_risk._core.description import Description
from nested_risk._core.storage import is_before, read_archive, write_archive
from nested_risk.estimators import checkpoints, load_result, single_stage, standard, two_stage
from nested_risk.metamodels import QPR, DeltaNet, load_metamodel
from nested_risk.simulation import Scenarios

NORMAL = np.random.default_rng(1).standard_normal(600)
PATHS = np.random.default_rng(1).standard_normal((600, 4))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.npz")}


def as_released(folder, release="0.2.0"):
    """Make the files in `folder` look as if `release` had written them."""
    for path in folder.glob("*.npz"):
        kind = "metamodel" if path.name == "metamodel.npz" else "checkpoint"
        header, arrays = read_archive(path, kind)
        header.pop("fingerprints", None)
        if header.pop("release", None) and kind == "checkpoint":
            header["release"] = release
        write_archive(path, kind, header, arrays)


class Mended(Noisy):
    """Its losses were too high by `_error` before release 0.3.0, for 600 scenarios."""

    def __init__(self, error=0):
        super().__init__()
        self._error = error

    def losses(self, scenarios, n_inner, seed):
        return super().losses(scenarios, n_inner, seed) + self._error

    def correction_since(self, release, scenarios):
        if is_before(release, "0.3.0") and len(scenarios) == 600:
            return "its loss has been corrected"
        return None


def run_mended(folder, error=0, **options):
    return two_stage(Mended(error), NORMAL, QPR(), margin=0.2, checkpoint=folder, **options)


@pytest.fixture
def wrong(tmp_path):
    """A folder of wrong work from release 0.2.0."""
    run_mended(tmp_path / "run", error=5, seed=2)
    as_released(tmp_path / "run")
    return tmp_path / "run"


def test_releases_are_ordered_by_number():
    assert is_before("0.9.0", "0.10.0") and not is_before("0.3.0.dev1", "0.3.0")


def test_corrected_work_is_set_aside_once(wrong):
    before = contents(wrong)
    with pytest.warns(AccuracyWarning, match="0.2.0.*its loss has been corrected") as caught:
        result = run_mended(wrong)
    assert result.warnings == tuple(str(warning.message) for warning in caught)
    assert np.array_equal(result.losses, run_mended(None, seed=2).losses)
    assert contents(wrong / "superseded-0.2.0") == before

    after = contents(wrong)
    assert np.array_equal(run_mended(wrong).losses, result.losses)
    assert contents(wrong) == after
    shutil.copy(wrong / "superseded-0.2.0" / "chunk-pilot-0.npz", wrong)
    with pytest.warns(AccuracyWarning, match="superseded-0.2.0-2"):
        assert np.array_equal(run_mended(wrong).losses, result.losses)
    assert contents(wrong / "superseded-0.2.0") == before


class Killed(BaseException):
    pass


@contextmanager
def killed_at(step):
    """Stop at this `step` among the writes and renames in the `with` block, counted from 0."""
    steps = iter(range(step))

    def counted(function):
        def call(*arguments):
            if next(steps, None) is None:
                raise Killed
            return function(*arguments)

        return call

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Killed):
        for name in ("replace", "rename"):
            patch.setattr(Path, name, counted(getattr(Path, name)))
        for name in ("write_archive", "write_atomically"):
            patch.setattr(checkpoints, name, counted(getattr(checkpoints, name)))
        yield


@pytest.mark.filterwarnings("ignore:The checkpoint held work")
def test_a_kill_at_any_step_of_the_move_mixes_and_loses_nothing(wrong, tmp_path):
    before = contents(wrong)
    right = run_mended(None, seed=2)
    for step in range(len(before) + 4):
        folder = shutil.copytree(wrong, tmp_path / str(step))
        with killed_at(step):
            run_mended(folder)
        with killed_at(1):
            run_mended(folder)
        assert np.array_equal(run_mended(folder).losses, right.losses)
        assert [path.name for path in folder.iterdir() if path.is_dir()] == ["superseded-0.2.0"]
        assert contents(folder / "superseded-0.2.0") == before


def test_another_runs_folder_is_not_set_aside(wrong):
    before = contents(wrong)
    with pytest.raises(ValueError, match="seed is 3"):
        run_mended(wrong, seed=3)
    assert contents(wrong) == before


def test_a_correction_may_depend_on_the_scenarios(tmp_path):
    standard(Mended(), NORMAL[:599], level=0.9, seed=2, checkpoint=tmp_path)
    as_released(tmp_path)
    before = contents(tmp_path)
    assert standard(Mended(), NORMAL[:599], level=0.9, checkpoint=tmp_path).warnings == ()
    assert contents(tmp_path) == before


def test_chunks_without_a_release_are_from_the_first(tmp_path, monkeypatch):
    folder = shutil.copytree(FOLDER.parent / "checkpoint-1", tmp_path / "run")
    phrases = {"0.1.0": "its noise has been corrected"}
    monkeypatch.setattr(
        Noisy, "correction_since", lambda self, release, _: phrases.get(release), raising=False
    )
    problem = Noisy()
    with pytest.warns(AccuracyWarning, match="release 0.1.0"):
        standard(problem, np.arange(128.0), level=0.75, checkpoint=folder)
    assert len(problem._calls) == 4
    assert standard(Noisy(), np.arange(128.0), level=0.75, checkpoint=folder).warnings == ()


def test_a_metamodel_from_before_a_correction_warns_until_it_is_trained_again(wrong, tmp_path):
    load_metamodel(wrong / "metamodel.npz").save(tmp_path / "copy.npz")
    model = load_metamodel(tmp_path / "copy.npz")
    with pytest.warns(AccuracyWarning, match="trained by release 0.2.0.*has been corrected"):
        single_stage(Mended(), NORMAL, model, n_pilot=0)
    single_stage(Mended(), NORMAL, model, seed=2).metamodel.save(tmp_path / "new.npz")
    assert single_stage(Mended(), NORMAL, load_metamodel(tmp_path / "new.npz"), 0).warnings == ()


class Hedged:
    """Delta is the `tanh` of the path. The first edition shows only the path's sign."""

    def states(self, scenarios):
        return np.sign(scenarios)[..., None]

    def deltas(self, scenarios, n_inner, seed):
        return np.tanh(scenarios)

    def losses(self, scenarios, n_inner, seed):
        return self.losses_from_deltas(scenarios, np.tanh(scenarios))

    def losses_from_deltas(self, scenarios, deltas):
        return (scenarios * deltas).sum(axis=1)


class Improved(Hedged):
    latest_edition = 2

    def follower(self, *, edition=1):
        def follow(scenarios):
            states = scenarios[..., None] if edition == 2 else self.states(scenarios)
            factors = np.ones_like(states)
            return states, factors, None, lambda held: self.losses_from_deltas(scenarios, held)

        return follow


def trained(problem, **options):
    return DeltaNet((4,), epochs=4).fit_deltas(problem, PATHS, np.tanh(PATHS), **options)


def error_of(network, problem):
    return np.std(network.predict_deltas(problem, PATHS) - np.tanh(PATHS))


def test_a_network_keeps_the_edition_that_it_was_trained_on(tmp_path):
    trained(Improved()).save(tmp_path / "new.npz")
    trained(Hedged()).save(tmp_path / "old.npz")
    new, old = (load_metamodel(tmp_path / name) for name in ("new.npz", "old.npz"))
    assert (new.edition, old.edition) == (2, 1)
    assert error_of(new, Improved()) < 0.05 < error_of(old, Improved())
    assert np.std(new.predict_losses(Improved(), PATHS) - Hedged().losses(PATHS, 1, 0)) < 0.1
    assert old.predict_losses(Improved(), PATHS) == pytest.approx(
        old.predict_losses(Hedged(), PATHS)
    )
    with pytest.raises(ValueError, match="reads edition 2.*Hedged gives none after edition 1"):
        new.predict_losses(Hedged(), PATHS)
    with pytest.raises(ValueError, match="edition must be"):
        trained(Improved(), edition=3)


@pytest.mark.parametrize("method", ["follower", "states", "losses_from_deltas"])
def test_an_override_is_trained_on_the_first_edition(method):
    def override(self, *arguments):
        return getattr(Improved, method)(self, *arguments)

    problem = type("Own", (Improved,), {method: override})()
    assert trained(problem).edition == 1
    with pytest.raises(ValueError, match="reads edition 2"):
        trained(Improved()).predict_deltas(problem, PATHS)


def test_a_follower_may_choose_its_block():
    sizes = []

    class Follower:
        block = 250

        def __call__(self, scenarios):
            sizes.append(len(scenarios))
            return Improved().follower()(scenarios)

    trained(type("Own", (Hedged,), {"follower": lambda self: Follower()})())
    assert sorted(sizes) == [100, 250, 250]


@pytest.mark.parametrize(("release", "edition"), [("0.2.0", 1), ("0.3.0", 2)])
def test_a_kept_pilot_trains_on_the_edition_of_its_release(tmp_path, release, edition):
    def run():
        return single_stage(
            Improved(), PATHS, DeltaNet((4,), epochs=1), seed=2, checkpoint=tmp_path
        )

    run()
    for name in ("metamodel.npz", "chunk-predictions.npz", "chunk-pilot-0.npz"):
        (tmp_path / name).unlink()
    as_released(tmp_path, release)
    assert run().metamodel.edition == edition


def rounded_otherwise(values):
    """`values`, each moved by up to four units in the last place."""
    return values * (1 + 2.0**-52 * np.random.default_rng(5).integers(-4, 5, np.shape(values)))


class Fitted(Noisy):
    """Has a fitted number, a short and a long tuple, and a column; its scenarios are prices."""

    def __init__(self, change=np.positive):
        super().__init__(float(change(0.3)))
        self.rates = tuple(change(np.linspace(0.01, 0.02, 30)))
        self.curve = tuple(change(np.linspace(0.01, 0.02, 1200)))
        self.column = change(np.r_[0, np.nan, np.inf, -3.3, np.geomspace(1, 1e6, 50)])

    def features(self, scenarios):
        return np.log(scenarios[:, -1:])

    def losses(self, scenarios, n_inner, seed):
        return super().losses(np.log(scenarios[:, -1]), n_inner, seed)


GROWTH = np.exp(0.1 * np.random.default_rng(1).standard_normal((600, 240)))


def test_a_checkpoint_resumes_on_a_processor_that_rounds_otherwise(tmp_path):
    first = two_stage(Fitted(), GROWTH.cumprod(axis=1), QPR(), seed=2, checkpoint=tmp_path)
    before = contents(tmp_path)
    problem = Fitted(rounded_otherwise)
    prices = rounded_otherwise(GROWTH).cumprod(axis=1)
    again = two_stage(problem, prices, QPR(), checkpoint=tmp_path)
    assert again.inputs["problem"]["noise"] != first.inputs["problem"]["noise"]
    assert np.array_equal(again.losses, first.losses) and contents(tmp_path) == before
    assert len(problem._calls) == 2, "Only the usual probe runs"
    assert single_stage(problem, prices, again.metamodel, 0).warnings == ()

    for cell in [(0, 0), (599, 100), np.unravel_index(prices.argmin(), prices.shape)]:
        changed = prices.copy()
        changed[cell] *= 1 + 1e-6
        with pytest.raises(ValueError, match="scenarios holds other values"):
            two_stage(problem, changed, QPR(), checkpoint=tmp_path)
    with pytest.raises(ValueError, match="scenarios holds other values"):
        two_stage(problem, prices[[1, 0, *range(2, 600)]], QPR(), checkpoint=tmp_path)


@pytest.mark.parametrize("name", ["noise", "rates", "curve", "column"])
def test_a_part_in_a_million_of_any_parameter_is_a_change(name):
    stored = Description(Fitted())
    problem = Fitted()
    values = np.array(getattr(problem, name))
    values.flat[-1] *= 1 + 1e-6
    setattr(problem, name, values if name == "column" else values.tolist())
    (difference,) = Description(problem).differences(stored.data, stored.fingerprints())
    assert difference.startswith(name)


@pytest.mark.filterwarnings("ignore::nested_risk.AccuracyWarning")
@pytest.mark.parametrize("name", ["gmwb", "gmwb-rho", "rider", "book"])
def test_a_released_folder_resumes_on_another_processor_by_its_probe(tmp_path, name):
    folder = shutil.copytree(FOLDER / "checkpoints" / name, tmp_path / "run")
    before = contents(folder)
    scenarios = stored_scenarios(name)
    ((index, prices),) = scenarios.indices.items()
    prices = rounded_otherwise(prices)

    def resume():
        moved = Scenarios(
            {index: prices},
            scenarios.regimes,
            yields=scenarios.yields,
            variances=scenarios.variances,
        )
        return CHECKPOINTS[name](PROBLEMS[name](), moved, folder)

    assert np.array_equal(resume().losses, load_result(FOLDER / "estimates" / f"{name}.npz").losses)
    prices[70, 3] *= 1.01
    with pytest.raises(ValueError, match="holds other values"):
        resume()
    assert contents(folder) == before


def test_a_released_folders_predictions_are_probed_beyond_its_pilot(tmp_path):
    def run(scenarios):
        model = Fixed(np.positive)
        return single_stage(Noisy(), scenarios, model, seed=2, pilot_size=50, checkpoint=tmp_path)

    first = run(NORMAL)
    as_released(tmp_path)
    assert np.array_equal(run(rounded_otherwise(NORMAL)).losses, first.losses)
    changed = NORMAL.copy()
    changed[np.setdiff1d(np.arange(600), first.pilot_rows)[0]] += 0.1
    with pytest.raises(ValueError, match="scenarios holds other values"):
        run(changed)


def test_a_chunk_added_to_a_folder_in_doubt_stays_in_doubt(tmp_path):
    standard(Noisy(), NORMAL, seed=2, checkpoint=tmp_path)
    as_released(tmp_path)
    row = int(np.abs(NORMAL[:64]).argmin())
    (tmp_path / "chunk-standard-0.npz").unlink()
    standard(Noisy(), NORMAL + 0.1 * (np.arange(600) == row), checkpoint=tmp_path)
    with pytest.raises(ValueError, match="belongs to another run"):
        standard(Noisy(), NORMAL, checkpoint=tmp_path)
