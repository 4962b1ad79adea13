"""Timing. Every contestant runs in a fresh process, so first calls and memory peaks are its own.

The processes then take turns, so that a slow spell of the machine falls on all of them alike.
"""

import contextlib
import dataclasses
import os
import pickle
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

# A job has as many rounds as fit in this time, within these limits.
_SECONDS, _FEWEST_ROUNDS, _MOST_ROUNDS = 12, 3, 9
# Within a turn, quick calls are repeated for this long.
_TURN_SECONDS = 0.3
# A call this long is timed only once.
_LONG_SECONDS = 40


@dataclasses.dataclass
class Entry:
    """One way of doing a job. `prepare()` is not timed, and returns the function that is.

    A slow peer may do only a `share` of the job; its time is then scaled up.
    """

    name: str
    prepare: Callable[[], Callable[[], Any]]
    share: float = 1.0


@dataclasses.dataclass
class Job:
    """`error(result)` compares an entry's result with a high-accuracy reference."""

    name: str
    title: str
    entries: list[Entry]
    error: Callable[[Any], float] | None = None
    needs_data: bool = False
    one_core: bool = False
    # Whether each round times the first call of a fresh process.
    first_calls: bool = False


@dataclasses.dataclass
class Measurement:
    first: float
    rounds: list[float]
    peak_mb: float
    error: float | None


def data_file(name: str) -> Path:
    return Path(os.environ["JAXPERTURB_DATA"]).resolve() / name


def _timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function()
    if "jax" in sys.modules:
        sys.modules["jax"].block_until_ready(result)
    return time.perf_counter() - start, result


def _peak_mb() -> float:
    status = Path("/proc/self/status")
    children = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    if not status.exists():
        return max(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, children) / 2**20
    # Linux carries ru_maxrss over from the parent process; this figure starts afresh.
    own = int(status.read_text().split("VmHWM:")[1].split()[0])
    return max(own, children) / 2**10


def serve(entry: Entry) -> None:
    """The child process's side: a first call, then a turn for each line that it is sent."""
    with open(os.dup(sys.stdout.fileno()), "wb", buffering=0) as replies:
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
        function = entry.prepare()
        first, result = _timed(function)
        peak = _peak_mb()
        with open(replies.fileno(), "wb", closefd=False) as stream:
            pickle.dump((first / entry.share, peak, np.asarray(result)), stream)
        for _ in sys.stdin:
            times = [_timed(function)[0]]
            while sum(times) < _TURN_SECONDS:
                times.append(_timed(function)[0])
            replies.write(pickle.dumps(float(np.median(times)) / entry.share))


@contextlib.contextmanager
def _started(job: Job, index: int) -> Iterator[tuple[Measurement, Callable[[], float]]]:
    """An entry's first call, and a function that gives it a turn."""

    def pin() -> None:
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

    command = [sys.executable, "-m", "benchmarks", job.name, "--entry", str(index)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, **pipes, preexec_fn=pin if job.one_core else None) as child:

        def turn() -> float:
            child.stdin.write(b"\n")
            child.stdin.flush()
            return pickle.load(child.stdout)

        first, peak, result = pickle.load(child.stdout)
        error = None if job.error is None else float(job.error(result))
        yield Measurement(first=first, rounds=[], peak_mb=peak, error=error), turn


def _first_calls(job: Job) -> list[Measurement]:
    measured: dict[int, Measurement] = {}
    for index in [*range(len(job.entries))] * _FEWEST_ROUNDS:
        with _started(job, index) as (this, _):
            measured.setdefault(index, this).rounds.append(this.first)
    return list(measured.values())


def measure(job: Job) -> list[Measurement]:
    if job.first_calls:
        return _first_calls(job)
    with contextlib.ExitStack() as stack:
        children = [stack.enter_context(_started(job, i)) for i in range(len(job.entries))]
        measured = [this for this, _ in children]
        if (
            min(m.first * e.share for m, e in zip(measured, job.entries, strict=True))
            > _LONG_SECONDS
        ):
            return [dataclasses.replace(this, rounds=[this.first]) for this in measured]
        start = time.perf_counter()
        for done in range(_MOST_ROUNDS):
            if done >= _FEWEST_ROUNDS and time.perf_counter() - start > _SECONDS:
                break
            for this, turn in children:
                this.rounds.append(turn())
        return measured
