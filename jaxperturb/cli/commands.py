"""What each subcommand does."""

import argparse
import dataclasses
import hashlib
import importlib.metadata
import io
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from .._support.errors import SolveError
from .._support.paths import local_path
from ..data.formats import FileFormat
from ..data.reader import read_series
from ..data.series import TimeSeries
from ..report.analysis import Options, analyze
from ..report.figures import fit_figures, rates_figure
from ..report.outputs import check_destination, file_contents, write_outputs
from ..report.summary import summarize
from .compile_cache import keeping_compiled_programs

USER_ERRORS = (ValueError, SolveError, OSError, MemoryError)
_READING = ("time", "species", "by", "covariates", "long", "absent", "duplicates", "max_gap")


def _configure_jax() -> None:
    jax.config.update("jax_enable_x64", True)
    # One analysis is mostly compilation, which XLA's older code generator halves. An unknown flag
    # would abort the process, hence the version check.
    if importlib.metadata.version("jaxlib") == "0.10.2":
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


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


def _print_table(arguments: argparse.Namespace) -> None:
    series = _read(arguments)[0]
    print(*series.notes, sep="\n", file=sys.stderr)
    # Windows would give a redirected table a code page, which cannot hold every name.
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace", newline="\n")
    print(series.to_dataframe().to_csv(index=False, lineterminator="\n"), end="")


def _write_analysis(arguments: argparse.Namespace) -> None:
    out = local_path(arguments.out, "--out")
    source, options = getattr(arguments, "file", None), Options(**_fields(Options, arguments))
    check_destination(out, arguments.overwrite, source)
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
    check_destination(out, arguments.overwrite, source)
    written = write_outputs(contents, out)
    print("", *summarize(analysis), "", f"Wrote to {out}: {', '.join(written)}", sep="\n")


def run(arguments: argparse.Namespace) -> None:
    _configure_jax()
    with keeping_compiled_programs():
        if arguments.command == "read":
            _print_table(arguments)
        else:
            _write_analysis(arguments)
