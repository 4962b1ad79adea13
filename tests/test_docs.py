import re
import shutil
import subprocess
import sys
from pathlib import Path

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
    return names


def check_transcript(page, summary):
    """The figures of a fit vary between versions of JAX, so only the lines' openings must match."""

    def openings(text):
        return [re.findall(r"[A-Za-z]+", line)[:2] for line in text.splitlines()]

    (transcript,) = re.findall(r"```console\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    _columns, findings, _files = transcript.split("\n\n")
    assert openings(findings) == openings(summary), f"the command now prints:\n{summary}"


@pytest.fixture
def new_session(tmp_path, monkeypatch):
    """An empty folder and JAX's default precision, as a reader has. Downloads fail."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pooch.retrieve", lambda url, *_: pytest.fail(f"a page downloads {url}"))
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)
    plt.close("all")


@pytest.fixture
def optimised():
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run_alone_and_print_what_the_page_shows(page, request, monkeypatch):
    if any("datasets.load" in example.code for example in examples(page)):
        monkeypatch.setenv("JAXPERTURB_DATA", str(request.getfixturevalue("data")))
    request.getfixturevalue("new_session")
    if page.stem == "tutorial-survey":
        # A notebook fits the same series, and with its settings the two share their programs.
        request.getfixturevalue("optimised")
    names = check(page)
    if page.stem == "tutorial-survey":
        check_transcript(page, names["result"].summary)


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


def test_the_instructions_for_r_print_what_the_page_shows(tmp_path):
    def rscript(*arguments):
        return subprocess.run(
            ["Rscript", *arguments], cwd=tmp_path, capture_output=True, text=True, timeout=600
        )

    if not shutil.which("Rscript") or rscript("-e", "library(reticulate)").returncode:
        pytest.skip("needs R and its package reticulate")
    old = rscript("-e", 'cat(packageVersion("reticulate") <= "1.28")').stdout == "TRUE"
    if old and sys.version_info >= (3, 12):
        pytest.skip("reticulate 1.28 does not start with Python 3.12 or later")
    if not Path(sys.prefix, "pyvenv.cfg").exists():
        pytest.skip("the instructions need a virtual environment")
    page = (DOCS / "install.md").read_text("utf-8")
    blocks = re.findall(r"```r\n(.*?)```\s*```text\n(.*?)```", page, re.DOTALL)
    assert len(blocks) == page.count("```r\n") > 0
    code, shown = map("".join, zip(*blocks, strict=True))
    (tmp_path / ".venv").symlink_to(sys.prefix, target_is_directory=True)
    (tmp_path / "page.R").write_text(code, "utf-8")
    run = rscript("page.R")
    assert run.returncode == 0, run.stderr
    assert lines(run.stdout) == lines(shown)
    assert (tmp_path / "lynx-results/report.html").is_file()


def test_the_reference_lists_exactly_the_public_names():
    listed = re.findall(r"::: jaxperturb\.(\w+)", (DOCS / "reference.md").read_text("utf-8"))
    assert sorted(listed) == sorted(jp.__all__)
