"""Build the sdist and the wheel, install into a new environment, and run two jobs there.

With the argument `git`, install the last commit from this clone's git URL instead.
"""

import json
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def run(*command: str | Path) -> None:
            subprocess.run(command, cwd=folder, check=True)

        source = f"git+{ROOT.as_uri()}"
        if sys.argv[1:] != ["git"]:
            run(sys.executable, "-m", "build", "--quiet", "--outdir", folder, ROOT)
            source = str(next(folder.glob("*.whl")))  # Built from the sdist
        run(sys.executable, "-m", "venv", "env")
        programs, torch = folder / "env" / "bin", version("torch").partition("+")[0]
        run(programs / "pip", "install", "--quiet", "--no-compile", source, f"torch=={torch}")
        if not list(folder.glob("env/lib/*/site-packages/nested_risk/py.typed")):
            sys.exit("py.typed was not installed.")
        run(
            programs / "nested-risk",
            "annuity",
            "--history",
            "us",
            "--seed",
            "1",
            "--out",
            "results",
        )
        result = json.loads((folder / "results" / "annuity.json").read_text())["result"]
        if abs(result["cvar"] - result["grid"]["cvar"]) > result["cvar_stderr"]:
            sys.exit("The installed package's CVaR is over a standard error from the grid's.")
        run(programs / "nested-risk", "book", "--example", "--seed", "1", "--out", "book")
        if not list((folder / "book").glob("*.html")):
            sys.exit("The example book left no report.")


if __name__ == "__main__":
    main()
