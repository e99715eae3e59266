"""Run the notebooks and pytest side by side. The notebooks' stored outputs are left alone."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
COMMANDS = (["nbdev-test", "--n-workers", "0"], ["pytest", "-q"])


def main() -> None:
    # numba's cache can outlive a change to a function that a cached one calls, so start afresh.
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache, "NESTED_RISK_SIZE": "small"}
        jobs = [
            subprocess.Popen(
                [Path(sys.executable).with_name(program), *arguments], cwd=ROOT, env=environment
            )
            for program, *arguments in COMMANDS
        ]
        statuses = [job.wait() for job in jobs]
    if failed := [command[0] for command, status in zip(COMMANDS, statuses, strict=True) if status]:
        sys.exit(f"Failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
