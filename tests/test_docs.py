import re
from pathlib import Path

import pytest

import jaxperturb as jp

ROOT = Path(__file__).parent.parent
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]


def examples(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    preamble = "" if page.stem == "README" else examples(ROOT / "docs/index.md")
    exec(compile(preamble + examples(page), page.name, "exec"), {"__name__": "example"})


def test_the_reference_lists_exactly_the_public_names():
    listed = re.findall(r"::: jaxperturb\.(\w+)", (ROOT / "docs/reference.md").read_text())
    assert sorted(listed) == sorted(jp.__all__)
