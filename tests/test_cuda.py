"""The GPU back end: on a real GPU where there is one, and always on the host behind a shim."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from host_cupy import REQUIRED, HostCupy
from riders import ECONOMY, OWN_RIDERS, small_book
from scipy import stats

from nested_risk._compiler.cuda import pairs_kernel
from nested_risk._compiler.programs import ListedProgram
from nested_risk.estimators import standard
from nested_risk.levy import Kou
from nested_risk.simulation import (
    GMMB,
    GMWB,
    BlackScholes,
    DynamicLapse,
    Economy,
    Hedge,
    HedgedAnnuity,
    LevyMarket,
    RegimeSwitching,
    Scenarios,
    StaticLapse,
)
from nested_risk.simulation.inner import cuda

CONTRACTS = {
    "gmwb": GMWB(8, withdrawal=0.11),
    "static": GMWB(8, withdrawal=0.13, ratchet=False, lapse=StaticLapse(0.03), mortality=0.01),
    "dynamic": GMWB(8, withdrawal=0.11, lapse=DynamicLapse(0.1, trigger=1.0)),
    "gmmb": GMMB(8),
    "gmmb-ratchet": GMMB(8, guarantee=0.9, ratchet=True),
    "gmmb-dynamic": GMMB(8, guarantee=1.15, lapse=DynamicLapse(0.1), mortality=0.01),
}
RIDERS = CONTRACTS | OWN_RIDERS
MARKETS = {
    "black-scholes": BlackScholes(),
    "regimes": RegimeSwitching(switch=(0.2, 0.3), start="stationary"),
    "levy": LevyMarket(Kou(0.11, 1, 0.25, 20, 11, drift=0.1)),
}


@pytest.fixture(params=["host", "gpu"])
def backend(request):
    if request.param == "host":
        request.getfixturevalue("host")
    elif obstacle := cuda.gpu_obstacle():
        pytest.skip(f"No GPU: {obstacle}")


def assert_deltas_match_the_grid(problem, n_inner=127, repeats=40):
    """Repeats of a scenario are independent. The grid's slopes are good to 5e-4."""
    scenarios = Scenarios(problem.scenarios(2, seed=1).prices)  # Filtered, so both regimes count
    found = problem.deltas(scenarios[np.repeat([0, 1], repeats)], n_inner, seed=2).reshape(
        2, repeats, -1
    )
    allowed = stats.t.ppf(stats.norm.cdf(4.5), repeats - 1) * stats.sem(found, axis=1) + 5e-4
    assert np.all(np.abs(found.mean(axis=1) - problem.solve().deltas(scenarios)) < allowed)


@pytest.mark.parametrize("market", MARKETS)
@pytest.mark.parametrize("contract", CONTRACTS)
@pytest.mark.slow
def test_deltas_against_the_grid(backend, contract, market):
    assert_deltas_match_the_grid(
        HedgedAnnuity(CONTRACTS[contract], MARKETS[market], "cuda"), 1501, 20
    )


def test_fresh_paths_against_the_grid(backend):
    assert_deltas_match_the_grid(
        HedgedAnnuity(CONTRACTS["dynamic"], MARKETS["regimes"], "cuda", True)
    )


@dataclass(frozen=True)
class Repeating(RegimeSwitching):
    """A user's market. Its 16 paths repeat, so both back ends walk the very same ones."""

    def growth_table(self, periods, n_paths, rng):
        table = super().growth_table(periods, 16, np.random.default_rng(1))
        return table[..., np.arange(n_paths) % 16]


@pytest.mark.parametrize("n_inner", [2, 16, 1040])
@pytest.mark.parametrize("contract", RIDERS)
def test_the_kernel_equals_the_table_loop_on_the_same_paths(backend, contract, n_inner):
    problem = HedgedAnnuity(RIDERS[contract], Repeating(), "cuda")
    scenarios = problem.scenarios(1 if n_inner == 2 else 10, seed=1)
    expected = replace(problem, device="cpu").deltas(scenarios, n_inner, seed=2)
    rounding = 2e-6 / 0.02 if contract == "everything" else 2e-6  # Its delta is a difference
    assert problem.deltas(scenarios, n_inner, seed=2) == pytest.approx(expected, abs=rounding)


ONE_INDEX = Economy({"US": ECONOMY.indices["US"]}, ECONOMY.rates)
MOVING = {
    name: HedgedAnnuity(RIDERS[name], ONE_INDEX, "cpu", hedge=Hedge(rho=True))
    for name in ["dynamic", "gmmb", *OWN_RIDERS]
} | {"book": small_book()}


@pytest.mark.parametrize("name", MOVING)
def test_moving_markets_give_the_processors_numbers(backend, name):
    scenarios = MOVING[name].scenarios(10, seed=1)
    expected = MOVING[name].deltas(scenarios, 40, seed=2)
    found = replace(MOVING[name], device="cuda").deltas(scenarios, 40, seed=2)
    assert np.all(np.abs(found - expected) <= 1e-3 * np.abs(expected).max(axis=(0, 1)))


@pytest.mark.parametrize("market", MARKETS)
def test_cpu_and_gpu_agree_in_distribution(backend, market):
    problem = HedgedAnnuity(CONTRACTS["gmwb"], MARKETS[market], "cuda")
    same = problem.scenarios(1, seed=1)[np.zeros(1000, int)]
    samples = [p.losses(same, 10, seed=2) for p in (problem, replace(problem, device="cpu"))]
    assert stats.ks_2samp(*samples).pvalue > 0.001


@pytest.mark.filterwarnings("ignore::nested_risk.AccuracyWarning")
def test_a_seed_repeats_and_the_result_records_the_device(backend):
    problem = HedgedAnnuity(CONTRACTS["gmwb"])
    first, again, other = (
        standard(problem, problem.scenarios(50, seed=1), 7, seed=seed) for seed in (2, 2, 3)
    )
    assert np.array_equal(first.losses, again.losses) and not np.array_equal(
        first.losses, other.losses
    )
    assert first.device == "cuda" and "on cuda" in first.summary()


def test_long_jobs_are_cut_into_short_launches(host, monkeypatch):
    problem = HedgedAnnuity(CONTRACTS["gmwb"], device="cuda")
    scenarios = problem.scenarios(3, seed=1)
    whole, launches = problem.deltas(scenarios, 64, seed=2), len(host.launches)
    monkeypatch.setattr(cuda, "_LAUNCH_OPERATIONS", 50_000)
    host.launches = []
    assert np.array_equal(problem.deltas(scenarios, 64, seed=2), whole)
    assert len(host.launches) > launches
    assert max(grid[0] for _, grid in host.launches) * 128 * 8 * 15 <= 50_000  # A step has over 15


def test_a_full_device_is_named(host):
    host.memory = 10_000
    problem = HedgedAnnuity(CONTRACTS["gmwb"], device="cuda")
    with pytest.raises(MemoryError, match="device='cpu'"):
        problem.losses(problem.scenarios(1, seed=1), 1000)


def test_cuda_never_falls_back(install, tmp_path):
    stand_in = install(HostCupy(tmp_path))
    stand_in.cuda.runtime.getDeviceCount = lambda: 0
    for module, remedy in [(stand_in, "Install an NVIDIA driver"), (None, "Install the gpu extra")]:
        install(module)
        with pytest.raises(RuntimeError, match=remedy):
            HedgedAnnuity(device="cuda")
        assert HedgedAnnuity(device="auto").device == "cpu"


def test_a_worker_without_a_gpu_refuses_the_task(host, install):
    problem = HedgedAnnuity(CONTRACTS["gmwb"], device="cuda")
    install(None)
    with pytest.raises(RuntimeError, match="device='cuda' cannot be used"):
        problem.losses(problem.scenarios(1, seed=1))


@pytest.fixture
def cupy():
    return (
        __import__("cupy")
        if REQUIRED
        else pytest.importorskip("cupy", reason="Needs the gpu extra")
    )


COMPILED = {
    name: HedgedAnnuity(RIDERS[name], Economy({"US": RegimeSwitching()}), "cpu") for name in RIDERS
}
COMPILED |= {f"moving {name}": MOVING[name] for name in ("dynamic", "book")}


def source_of(name):
    inner = COMPILED[name]._engine().inner
    program = ListedProgram(inner.program, inner.market.streams, inner.periods, elementary=False)
    return pairs_kernel(program.listing, np.float32)


@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
@pytest.mark.parametrize("name", COMPILED)
def test_nvrtc_compiles_without_spills(cupy, name, architecture):
    nvrtc, source = cupy.cuda.nvrtc, source_of(name)
    program = nvrtc.createProgram(source, "kernels.cu", [], [])
    flags = ["--std=c++17", "-ftz=true", f"-arch={architecture}", "--ptxas-options=-v"]
    nvrtc.compileProgram(program, flags)
    log = nvrtc.getProgramLog(program)
    assert nvrtc.getCUBIN(program).startswith(b"\x7fELF") and "warning" not in log
    assert log.count(" 0 bytes stack frame, 0 bytes spill stores") == source.count("__global__")


def test_the_stand_in_has_nothing_that_cupy_lacks(cupy, tmp_path):
    stand_in = HostCupy(tmp_path)
    for ours, theirs in [
        (HostCupy, cupy),
        (stand_in.cuda, cupy.cuda),
        (stand_in.cuda.runtime, cupy.cuda.runtime),
        (stand_in.get_default_memory_pool(), cupy.get_default_memory_pool()),
        (type(stand_in.empty(1, float)), cupy.ndarray),
    ]:
        assert all(hasattr(theirs, name) for name in vars(ours) if not name.startswith("_"))
    assert cupy.RawKernel(source_of("gmwb"), "pairs").name == "pairs"
