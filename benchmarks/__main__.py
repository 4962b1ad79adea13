"""Run the benchmarks. With no job named, all run."""

import argparse
import os
import platform
from pathlib import Path

import numpy as np

os.environ["JAX_ENABLE_X64"] = "1"

from . import communities, enrichment, growth, lyapunov, notebook, pulses, reading, smap, whole_runs
from .harness import Job, measure, serve

JOBS = {
    job.name: job
    for module in (
        growth,
        pulses,
        notebook,
        lyapunov,
        smap,
        whole_runs,
        communities,
        enrichment,
        reading,
    )
    for job in module.JOBS
}
TABLE = Path(__file__).parent.parent / "docs" / "benchmarks.md"
MARK = "<!-- The rest of this page is written by `python -m benchmarks`. -->"
HEADER = [
    "| contestant | error | first call (s) | median (s) | peak memory (MB) | time ratio |",
    "|---|---|---|---|---|---|",
]


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _with_range(values: np.ndarray) -> str:
    spread = f" ({_figure(values.min())}–{_figure(values.max())})" if np.ptp(values) else ""
    return _figure(float(np.median(values))) + spread


def _section(job: Job) -> str:
    measured = measure(job)
    lines = [f"### {job.title}", "", *HEADER]
    for entry, m in zip(job.entries, measured, strict=True):
        name = entry.name + (f" (timed on {entry.share:.2%}, scaled)" if entry.share < 1 else "")
        error = "" if m.error is None else format(m.error, ".0e" if m.error < 0.01 else ".5f")
        first = _figure(m.first) if entry.share == 1 and not job.first_calls else ""
        ratio = _with_range(np.divide(m.rounds, measured[0].rounds))
        cells = name, error, first, _with_range(np.array(m.rounds)), f"{m.peak_mb:.0f}", ratio
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join([*lines, "", _machine(), "", ""])


def _write(job: Job, section: str) -> None:
    """Replace this job's table, and drop those of jobs that no longer exist."""
    prose, tables = TABLE.read_text().split(MARK)
    sections = {text.partition("\n")[0]: f"### {text}" for text in tables.split("### ")[1:]}
    sections[job.title] = section
    kept = [sections[job.title].strip() for job in JOBS.values() if job.title in sections]
    TABLE.write_text("\n\n".join([prose + MARK, *kept]) + "\n")


def _machine() -> str:
    import jax

    device = jax.devices()[0].device_kind
    return f"{os.cpu_count()} {platform.machine()} cores, JAX {jax.__version__} on {device}."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=", ".join(JOBS))
    parser.add_argument("--write", action="store_true", help="put the tables in the docs")
    parser.add_argument("--entry", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.jobs) - set(JOBS):
        parser.error(f"unknown jobs: {', '.join(unknown)}")
    if arguments.entry is not None:
        return serve(JOBS[arguments.jobs[0]].entries[arguments.entry])
    jobs = [JOBS[name] for name in arguments.jobs or JOBS]
    if any(job.needs_data for job in jobs) and "JAXPERTURB_DATA" not in os.environ:
        free = [name for name, job in JOBS.items() if not job.needs_data]
        parser.error(f"set JAXPERTURB_DATA, or name jobs that need no data: {' '.join(free)}")
    for job in jobs:
        print(section := _section(job), end="", flush=True)
        if arguments.write:
            _write(job, section)


main()
