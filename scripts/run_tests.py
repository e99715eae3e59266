"""Run pytest and then the notebooks, each on every core. Stored outputs are left alone.

With the argument `slow`, run the rest: the tests marked slow, and the experiments at small size.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
WORKERS = str(min(os.cpu_count() or 1, 6))  # Each loads torch and compiles for itself
PYTEST = ["pytest", "-q", "-n", WORKERS, "--dist", "worksteal", "--durations", "10"]
NOTEBOOKS = ["nbdev-test", "--n-workers", WORKERS]
SUITES = {
    "usual": [[*PYTEST, "-m", "not slow"], [*NOTEBOOKS, "--skip-folder-re", "^([_.]|experiments)"]],
    "slow": [[*PYTEST, "-m", "slow"], [*NOTEBOOKS, "nbs/experiments"]],
}


def main(suite: str = "usual") -> None:
    failed = []
    # numba's cache can outlive a change to a function that a cached one calls, so start afresh.
    with tempfile.TemporaryDirectory() as cache:
        settings = {"NUMBA_CACHE_DIR": cache, "NESTED_RISK_SIZE": "small", "MPLBACKEND": "agg"}
        for program, *arguments in SUITES[suite]:
            command = [str(Path(sys.executable).with_name(program)), *arguments]
            if subprocess.run(command, cwd=ROOT, env=os.environ | settings).returncode:
                failed.append(program)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
