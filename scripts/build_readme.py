"""Write README.md and its figure from nbs/index.ipynb, or with --check fail if they are stale."""

import base64
import json
import re
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
FIGURE = "nbs/images/readme.png"


def rendered() -> dict[str, bytes]:
    files, parts = {}, ["<!-- Written by `make docs` from nbs/index.ipynb. -->"]
    for cell in json.loads((ROOT / "nbs" / "index.ipynb").read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            parts.append(re.sub(r"\]\((?=[\w/]+\.ipynb)", "](nbs/", source))
        elif not re.match(r"# ?\| hide", source):
            parts.append(f"```python\n{source}\n```")
            for output in cell["outputs"]:
                if "text" in output:
                    parts.append(f"```text\n{''.join(output['text']).rstrip()}\n```")
                elif picture := output["data"].get("image/png"):
                    files[FIGURE] = base64.b64decode("".join(picture))
                    parts.append(f"![The distribution of the losses, with its tail]({FIGURE})")
    return files | {"README.md": "\n\n".join(parts).encode() + b"\n"}


def main() -> None:
    for name, content in rendered().items():
        path = ROOT / name
        if "--check" not in sys.argv:
            path.write_bytes(content)
        elif not path.exists() or path.read_bytes() != content:
            sys.exit(f"{name} is not what nbs/index.ipynb gives. Run `make docs`.")


if __name__ == "__main__":
    main()
