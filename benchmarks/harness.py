"""Timing. Every contestant runs in a fresh process, so first calls and memory peaks are its own."""

import dataclasses
import os
import pickle
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np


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


@dataclasses.dataclass
class Measurement:
    first: float
    warm: float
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


def run_entry(entry: Entry, output: Path) -> None:
    """The child process's side: the best of repeated calls, for about four seconds."""
    function = entry.prepare()
    first, result = _timed(function)
    # A peer that compiles nothing has no warm time worth waiting for.
    times = [
        first if first > 5 and not {"jax", "numba"} & set(sys.modules) else _timed(function)[0]
    ]
    while sum(times) < 4 and len(times) < 100:
        times.append(_timed(function)[0])
    figures = first / entry.share, min(times) / entry.share, _peak_mb()
    output.write_bytes(pickle.dumps((figures, np.asarray(result))))


def measure(job: Job, index: int) -> Measurement:
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "result"
        command = [sys.executable, "-m", "benchmarks", job.name, "--entry", str(index), str(output)]
        subprocess.run(command, check=True)
        figures, result = pickle.loads(output.read_bytes())
    return Measurement(*figures, None if job.error is None else float(job.error(result)))
