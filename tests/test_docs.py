import re

import jax
import matplotlib.pyplot as plt
import pytest

import jaxperturb as jp
from docs.examples import DOCS, examples

PAGES = [page for page in [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))] if examples(page)]


def lines(text):
    """Spaces at the end of a line cannot be seen on a page, and editors remove them."""
    return [line.rstrip(" ") for line in text.split("\n")]


def check(page):
    names = {"__name__": "example"}
    for example in examples(page):
        printed, place = example.run(names), f"{page.name}:{example.line}"
        if example.output is not None:
            assert lines(printed) == lines(example.output), f"{place} printed:\n{printed}"
        if example.figure:
            assert plt.get_fignums(), f"{place} draws no figure"
            assert (page.parent / example.figure).is_file(), f"{place} has no stored figure"


@pytest.fixture
def new_session(tmp_path, monkeypatch):
    """An empty folder and JAX's default precision, as a reader has. Downloads fail."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pooch.retrieve", lambda url, *_: pytest.fail(f"a page downloads {url}"))
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run_alone_and_print_what_the_page_shows(page, request, monkeypatch):
    if any("datasets.load" in example.code for example in examples(page)):
        monkeypatch.setenv("JAXPERTURB_DATA", str(request.getfixturevalue("data")))
    request.getfixturevalue("new_session")
    check(page)


@pytest.mark.parametrize(
    ("ending", "complaint"),
    [
        ("```text\n0.50\n```\n", "page.md:5 printed:\n *0.5"),
        ("```text\n0.5\nmore\n```\n", "page.md:5 printed"),
        ("```text\n0.5\n```\n\n![A line](line.png)\n", "draws no figure"),
    ],
)
def test_a_page_that_shows_something_else_fails(ending, complaint, tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nx = 1\n```\n\n```python\nprint(x / 2)\n```\n\n" + ending)
    with pytest.raises(AssertionError, match=complaint):
        check(page)


def test_the_reference_lists_exactly_the_public_names():
    listed = re.findall(r"::: jaxperturb\.(\w+)", (DOCS / "reference.md").read_text("utf-8"))
    assert sorted(listed) == sorted(jp.__all__)
