"""What each subcommand does."""

import argparse
import dataclasses
import hashlib
import importlib.metadata
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax

from .._support.errors import SolveError
from ..data.formats import FileFormat
from ..data.reader import read_series
from ..data.series import TimeSeries
from ..report.analysis import Options, analyze
from ..report.figures import fit_figures, rates_figure
from ..report.outputs import check_destination, file_contents, write_outputs
from ..report.summary import summarize

USER_ERRORS = (ValueError, SolveError, OSError, MemoryError)
_READING = ("time", "species", "by", "covariates", "long", "absent", "duplicates", "max_gap")


def _configure_jax() -> None:
    jax.config.update("jax_enable_x64", True)
    # One analysis is mostly compilation, which XLA's older code generator halves. An unknown flag
    # would abort the process, hence the version check.
    if importlib.metadata.version("jaxlib") == "0.10.2":
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore
        folder = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "jaxperturb"
        try:
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        except OSError:
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _fields(kind: Any, arguments: argparse.Namespace) -> dict[str, Any]:
    return {field.name: getattr(arguments, field.name) for field in dataclasses.fields(kind)}


def _read(arguments: argparse.Namespace) -> tuple[TimeSeries, dict[str, Any]]:
    reading = {name: getattr(arguments, name) for name in _READING}
    format = _fields(FileFormat, arguments)
    if [name.lower() for name in reading["time"] or []] == ["none"]:
        reading["time"] = False
    series = read_series(arguments.file, **reading, format=FileFormat(**format))
    with arguments.file.expanduser().open("rb") as file:
        checksum = hashlib.file_digest(file, "sha256").hexdigest()
    return series, {
        "input": {"name": arguments.file.name, "sha256": checksum},
        "reading": reading | format,
    }


def run(arguments: argparse.Namespace) -> None:
    _configure_jax()
    if arguments.command == "read":
        series = _read(arguments)[0]
        print(*series.notes, sep="\n", file=sys.stderr)
        print(series.to_dataframe().to_csv(index=False), end="")
        return
    source, options = getattr(arguments, "file", None), Options(**_fields(Options, arguments))
    check_destination(arguments.out, arguments.overwrite, source)
    if source is None:
        from ..report.demo import run_demo

        analysis = run_demo(options)
        provenance = {"input": {"name": "a simulated predator and prey"}}
        print(*analysis.series.notes, sep="\n")
    else:
        series, provenance = _read(arguments)
        print(*series.notes, sep="\n", flush=True)
        analysis = analyze(series, options)
    with ThreadPoolExecutor(1) as pool:
        drawing = pool.submit(fit_figures, analysis)
        analysis.add_bounds()
    figures = drawing.result() | {"rates": rates_figure(analysis)}
    contents = file_contents(analysis, figures, provenance)
    check_destination(arguments.out, arguments.overwrite, source)
    written = write_outputs(contents, arguments.out)
    print("", *summarize(analysis), "", f"Wrote to {arguments.out}: {', '.join(written)}", sep="\n")
