"""Store the notebooks' figures with a palette of 256 colours, at a third of the size."""

import base64
import io
import re
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).resolve().parent.parent


def shrunk(found: re.Match[str]) -> str:
    picture, buffer = (
        Image.open(io.BytesIO(base64.b64decode(found[1].replace("\\n", "")))),
        io.BytesIO(),
    )
    if picture.mode == "P":
        return found[0]
    picture.convert("RGB").quantize(256, dither=Image.Dither.NONE).save(
        buffer, "png", optimize=True
    )
    return f'"image/png": "{base64.b64encode(buffer.getvalue()).decode()}"'


def main() -> None:
    for path in (ROOT / "nbs").rglob("*.ipynb"):
        text = path.read_text("utf-8")
        if (smaller := re.sub(r'"image/png": "([^"]+)"', shrunk, text)) != text:
            path.write_text(smaller, "utf-8")


if __name__ == "__main__":
    main()
