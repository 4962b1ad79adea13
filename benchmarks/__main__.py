"""Run the benchmarks. With no job named, all run and the table in the docs is rewritten."""

import argparse
import os
import platform
from pathlib import Path

os.environ["JAX_ENABLE_X64"] = "1"

from . import communities, enrichment, growth, lyapunov, pulses, reading, smap, whole_runs
from .harness import Job, measure, run_entry

JOBS = {
    job.name: job
    for module in (growth, pulses, lyapunov, smap, whole_runs, communities, enrichment, reading)
    for job in module.JOBS
}
TABLE = Path(__file__).parent.parent / "docs" / "benchmarks.md"
MARK = "<!-- The rest of this page is written by `python -m benchmarks`. -->"
HEADER = [
    "| contestant | error | first call (s) | warm (s) | peak memory (MB) | time ratio |",
    "|---|---|---|---|---|---|",
]


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _section(job: Job) -> list[str]:
    lines, ours = [f"### {job.title}", "", *HEADER], None
    for index, entry in enumerate(job.entries):
        m = measure(job, index)
        ours = ours or m
        name = entry.name + (f" (timed on {entry.share:.2%}, scaled)" if entry.share < 1 else "")
        error = "" if m.error is None else format(m.error, ".0e" if m.error < 0.01 else ".5f")
        first = _figure(m.first) if entry.share == 1 else ""
        cells = name, error, first, _figure(m.warm), f"{m.peak_mb:.0f}", _figure(m.warm / ours.warm)
        lines.append(f"| {' | '.join(cells)} |")
    print("\n".join(lines), end="\n\n", flush=True)
    return [*lines, ""]


def _machine() -> str:
    import jax

    device = jax.devices()[0].device_kind
    return (
        f"Measured on {os.cpu_count()} {platform.machine()} cores, JAX {jax.__version__} on "
        f"{device}, Python {platform.python_version()}, float64."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=", ".join(JOBS))
    parser.add_argument("--entry", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.jobs) - set(JOBS):
        parser.error(f"unknown jobs: {', '.join(unknown)}")
    if arguments.entry:
        index, output = arguments.entry
        return run_entry(JOBS[arguments.jobs[0]].entries[int(index)], Path(output))
    jobs = [JOBS[name] for name in arguments.jobs or JOBS]
    if any(job.needs_data for job in jobs) and "JAXPERTURB_DATA" not in os.environ:
        free = [name for name, job in JOBS.items() if not job.needs_data]
        parser.error(f"set JAXPERTURB_DATA, or name jobs that need no data: {' '.join(free)}")
    lines = [line for job in jobs for line in _section(job)]
    if not arguments.jobs:
        prose = TABLE.read_text().split(MARK)[0]
        TABLE.write_text("\n".join([prose + MARK, "", _machine(), "", *lines]))


main()
