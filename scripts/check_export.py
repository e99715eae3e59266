"""Fail if the modules in nested_risk/ are not what the notebooks export today.

The export is made afresh in a scratch copy, so the check changes nothing and needs no git.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def modules(root: Path) -> dict[str, str]:
    paths = (root / "nested_risk").rglob("*.py")
    return {path.relative_to(root).as_posix(): path.read_text("utf-8") for path in paths}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        shutil.copy(ROOT / "pyproject.toml", scratch)
        shutil.copytree(ROOT / "nbs" / "api", scratch / "nbs" / "api")
        for path in (ROOT / "nested_risk").rglob("__init__.py"):  # The only hand-written modules
            copy = scratch / path.relative_to(ROOT)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(path, copy)
        subprocess.run([Path(sys.executable).with_name("nbdev-export")], cwd=scratch, check=True)
        fresh, stored = modules(scratch), modules(ROOT)
    if stale := sorted(name for name in fresh | stored if fresh.get(name) != stored.get(name)):
        sys.exit(
            f"Not what the notebooks export: {', '.join(stale)}.\n"
            "Edit the notebook, run `make export`, and delete any module whose notebook is gone."
        )
    print("The export is up to date.")


if __name__ == "__main__":
    main()
