"""What the experiment and benchmark pages share: their size, a stopwatch and a memory gauge."""

import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

FULL = os.environ.get("NESTED_RISK_SIZE") == "full"

# For a shorter run of the two pages that take hours, in place of their own number of scenarios
SCENARIOS = int(os.environ.get("NESTED_RISK_SCENARIOS", 0))

_PROBE = """
import resource, sys, time
{setup}
started = time.perf_counter()
{job}
print(time.perf_counter() - started)
if sys.platform == "linux":  # Where ru_maxrss would include the parent's peak
    print(1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
else:
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def machine() -> str:
    """The processor and the Python that a page ran on."""
    name, listing = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    for line in listing.read_text().splitlines() if listing.exists() else []:
        if line.startswith("model name"):
            name = line.partition(": ")[2]
    return f"{name}, {os.cpu_count()} cores, Python {platform.python_version()}"


@contextmanager
def processor(name: str | None, features: str | None) -> Iterator[None]:
    """Compile riders for another processor, as NUMBA_CPU_NAME and NUMBA_CPU_FEATURES would."""
    with patch.multiple("numba.config", CPU_NAME=name, CPU_FEATURES=features):
        yield


def best_times(*jobs: Callable[[], object], repeats: int = 5) -> list[float]:
    """The least seconds that each job took. They take turns, so a slow spell hits them all."""
    best = [float("inf")] * len(jobs)
    for _ in range(repeats if FULL else 1):
        for i, job in enumerate(jobs):
            started = time.perf_counter()
            job()
            best[i] = min(best[i], time.perf_counter() - started)
    return best


def in_new_process(setup: str, job: str) -> dict[str, float]:
    """The seconds that the code `job` takes after `setup`, and the process's peak memory."""
    command = [sys.executable, "-W", "ignore", "-c", _PROBE.format(setup=setup, job=job)]
    seconds, peak = subprocess.check_output(command, text=True).split()[-2:]
    return {"Seconds": round(float(seconds), 1), "Peak memory (MB)": round(float(peak) / 1e6)}
