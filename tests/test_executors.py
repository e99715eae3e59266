"""The same numbers in threads, processes and on a Dask cluster on loopback."""

import multiprocessing
import os
import pickle
import signal
import threading
import time
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster
from problems import Fixed, Noisy, OnePeriodPut, Slow, ThreadCounter

from nested_risk import limit_threads
from nested_risk.estimators import single_stage, standard, two_stage
from nested_risk.levy import NIG
from nested_risk.metamodels import QPR, DeltaNet
from nested_risk.simulation import HedgedAnnuity, LevyMarket

pytestmark = pytest.mark.filterwarnings("ignore::nested_risk.AccuracyWarning")
NORMAL = np.random.default_rng(1).standard_normal(4000)


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            worker_dashboard_address=None,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module", params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "dask":
        yield request.getfixturevalue("client").get_executor()
        return
    spawn = multiprocessing.get_context("spawn")
    with (
        ThreadPoolExecutor(3)
        if request.param == "threads"
        else ProcessPoolExecutor(2, spawn) as pool
    ):
        yield pool


def test_losses_are_identical_wherever_they_run(executor, short, scenarios):
    put, jumpy = OnePeriodPut(), HedgedAnnuity(short.contract, LevyMarket(NIG(15, -5, 0.5)), "cpu")
    for run in [
        lambda **where: standard(short, scenarios, 33, seed=2, **where),
        lambda **where: standard(jumpy, jumpy.scenarios(200, seed=1), 10, seed=2, **where),
        lambda **where: two_stage(short, scenarios, QPR(), 10, 100, "auto", seed=2, **where),
        lambda **where: single_stage(short, scenarios, DeltaNet(epochs=1), 4, seed=2, **where),
        lambda **where: two_stage(put, put.scenarios(2000, 1), QPR(), 10, 100, seed=2, **where),
    ]:
        with limit_threads(1):
            alone = run()
        assert np.array_equal(run(executor=executor).losses, alone.losses)
        with limit_threads(3):
            assert np.array_equal(run().losses, alone.losses)


def test_a_task_takes_one_core(executor):
    assert np.all(standard(ThreadCounter(), NORMAL, 2, executor=executor).losses == 1)


def test_a_workers_error_reaches_the_caller(executor):
    with pytest.raises(ValueError, match="problem.losses returned NaN"):
        standard(Noisy(np.nan), NORMAL, executor=executor)


def test_tasks_are_small_and_few_are_in_flight(short):
    class Lazy:
        """Runs a task only when its result is asked for."""

        _max_workers, waiting, most, largest = 2, 0, 0, 0

        def submit(self, work, task):
            def result():
                self.waiting -= 1
                return work(task)

            self.waiting += 1
            self.most, self.largest = (
                max(self.most, self.waiting),
                max(self.largest, len(pickle.dumps(task))),
            )
            future = Future()
            future.result = result
            return future

    lazy, scenarios = Lazy(), short.scenarios(6400, seed=1)
    standard(short, scenarios, 2, seed=2, executor=lazy)
    assert lazy.most == 8 and lazy.largest < scenarios.prices.nbytes / 20


def test_a_killed_dask_worker_changes_nothing(client, tmp_path):
    victim = next(iter(client.run(os.getpid).values()))

    def kill_in_mid_task():
        while len(list(tmp_path.glob(f"{victim}-*"))) < 3:
            time.sleep(0.005)
        os.kill(victim, signal.SIGKILL)

    killer = threading.Thread(target=kill_in_mid_task, daemon=True)
    killer.start()
    result = two_stage(
        Slow(tmp_path, 0.1), NORMAL, Fixed(np.positive), seed=2, executor=client.get_executor()
    )
    killer.join(5)
    calls = [path.name.split("-")[1] for path in tmp_path.iterdir()]
    assert len(calls) > len(set(calls)), "The task that was killed should have been run again"
    assert np.array_equal(
        result.losses, two_stage(Noisy(), NORMAL, Fixed(np.positive), seed=2).losses
    )
