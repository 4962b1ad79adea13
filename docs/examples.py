"""Runs the pages' examples. `python -m docs.examples [page.md ...]` redraws their figures."""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent

_EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```$"
    r"(?:\s*^```text\n(?P<output>.*?)^```$)?"
    r"(?:\s*^!\[[^]]*\]\((?P<figure>[^)]+\.png)\))?",
    re.DOTALL | re.MULTILINE,
)


class Example(NamedTuple):
    """A `python` block, with the `text` block and the picture that directly follow it, if any."""

    page: Path
    line: int
    code: str
    output: str | None
    figure: str | None

    def run(self, names: dict[str, object]) -> str:
        """Returns what it prints. Only this block's figures are left open."""
        plt.switch_backend("Agg")
        plt.close("all")
        # The padding makes a traceback give the page's own line numbers.
        program = compile("\n" * self.line + self.code, str(self.page), "exec")
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(program, names)
        return printed.getvalue()


def examples(page: Path) -> list[Example]:
    text = page.read_text(encoding="utf-8")
    return [
        Example(page, text.count("\n", 0, found.start()) + 1, **found.groupdict())
        for found in _EXAMPLE.finditer(text)
    ]


def redraw(page: Path) -> None:
    from PIL import Image

    names: dict[str, object] = {"__name__": "example"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for example in examples(page):
            print(example.run(names), end="")
            if example.figure:
                plt.savefig("figure.png", dpi=110, bbox_inches="tight")
                # A palette makes the file about a third of the size.
                picture = Image.open("figure.png").convert("RGB")
                picture = picture.quantize(256, Image.Quantize.MAXCOVERAGE)
                picture.save(page.parent / example.figure, optimize=True)


if __name__ == "__main__":
    named = [Path(name).resolve() for name in sys.argv[1:]]
    for page in named or sorted(DOCS.glob("*.md")):
        if named or any(example.figure for example in examples(page)):
            redraw(page)
