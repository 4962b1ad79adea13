"""A sign of life from long jobs, on standard error."""

import contextlib
import itertools
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NamedTuple

# In seconds: the quiet start, then the time between updates on a screen and between a log's lines.
_DELAY, _ON_SCREEN, _IN_LOG = 3.0, 1.0, 20.0
_SHOWN: ContextVar[bool] = ContextVar("shown", default=True)

Tick = Callable[[], object]


class _Task(NamedTuple):
    name: str
    unit: str
    # A list, since threads can append to one safely.
    done: list[None]


_TASKS: ContextVar[list[_Task] | None] = ContextVar("tasks", default=None)


@contextlib.contextmanager
def progress_shown(shown: bool) -> Iterator[None]:
    token = _SHOWN.set(shown and _SHOWN.get())
    try:
        yield
    finally:
        _SHOWN.reset(token)


@contextlib.contextmanager
def _reporting(tasks: list[_Task]) -> Iterator[None]:
    """A thread does the writing, since a compilation would otherwise be a long silence."""
    finished, start = threading.Event(), time.monotonic()
    on_screen = sys.stderr.isatty() or "ipykernel" in sys.modules

    def report() -> None:
        pauses, width = itertools.repeat(_ON_SCREEN if on_screen else _IN_LOG), 0
        for pause in itertools.chain([_DELAY], pauses):
            if finished.wait(pause):
                break
            name, unit, done = tasks[-1]
            count = f", {len(done)} {unit} done" if done else ""
            line = f"{name}: {time.monotonic() - start:.0f} s{count}"
            width = max(width, len(line))
            text = f"\r{line:{width}}" if on_screen else f"{line}\n"
            print(text, end="", file=sys.stderr, flush=True)
        if on_screen and width:
            print(f"\r{' ' * width}\r", end="", file=sys.stderr, flush=True)

    reporter, token = threading.Thread(target=report, daemon=True), _TASKS.set(tasks)
    reporter.start()
    try:
        yield
    finally:
        finished.set()
        reporter.join()
        _TASKS.reset(token)


@contextlib.contextmanager
def working(name: str, unit: str = "") -> Iterator[Tick]:
    """Show the innermost task and the time so far, once the outermost has taken a while.

    Each call of the result counts one `unit` as done.
    """
    task, outer = _Task(name, unit, []), _TASKS.get()
    with contextlib.ExitStack() as stack:
        if outer is not None:
            outer.append(task)
            stack.callback(outer.pop)
        elif _SHOWN.get():
            stack.enter_context(_reporting([task]))
        yield lambda: task.done.append(None)
