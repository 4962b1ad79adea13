import sys
import time

import pytest

from jaxperturb._support import progress


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    for name in "_DELAY", "_ON_SCREEN", "_IN_LOG":
        monkeypatch.setattr(progress, name, 0.01)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)


def wait_for(words, capsys):
    seen, deadline = "", time.monotonic() + 30
    while words not in seen and time.monotonic() < deadline:
        time.sleep(0.01)
        seen += capsys.readouterr().err
    return seen


@pytest.mark.parametrize("terminal", [True, False])
def test_the_innermost_task_is_shown(capsys, monkeypatch, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal, raising=False)
    with progress.working("Outer"), progress.working("Inner", "fits") as tick:
        tick()
        seen = wait_for("1 fits done", capsys)
    assert "Inner: " in seen and ("\r" in seen) == terminal and ("\n" in seen) != terminal


def test_it_can_be_silenced(capsys):
    with progress.progress_shown(False), progress.working("Quiet"):
        time.sleep(0.1)
    assert not capsys.readouterr().err
