"""What each subcommand does."""

import argparse
import contextlib
import dataclasses
import importlib.metadata
import os
import sys

import jax

from .._support.compile_cache import keep_compiled_programs
from .._support.errors import SolveError
from .._support.paths import local_path
from ..analysis.run import run_analysis
from ..analysis.sources import READING, Source, load
from ..data.advice import AmbiguityError
from ..data.formats import FileFormat
from ..report.findings import Options
from ..report.outputs import check_destination
from .printing import prepare_streams, print_table

USER_ERRORS = (ValueError, SolveError, OSError, MemoryError)


def explained(error: Exception) -> str:
    return error.for_shell() if isinstance(error, AmbiguityError) else str(error)


def _configure_jax() -> None:
    jax.config.update("jax_enable_x64", True)
    # One analysis is mostly compilation, which XLA's older code generator halves. An unknown flag
    # would abort the process, hence the version check.
    if importlib.metadata.version("jaxlib") == "0.10.2":
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


def _fields(kind: type, arguments: argparse.Namespace) -> dict:
    return {field.name: getattr(arguments, field.name) for field in dataclasses.fields(kind)}


def _read(arguments: argparse.Namespace) -> Source:
    reading = {name: getattr(arguments, name) for name in READING}
    for option in "time", "exclude":
        if [name.lower() for name in reading[option] or []] == ["none"]:
            reading[option] = False
    reading["where"] = dict(arguments.where) if arguments.where else None
    reading["format"] = FileFormat(**_fields(FileFormat, arguments))
    return load(arguments.file, reading, getattr(arguments, "effort", None))


def _print_table(arguments: argparse.Namespace) -> None:
    series = _read(arguments).series
    print(*series.notes, sep="\n", file=sys.stderr)
    print_table(series.to_dataframe(), len(series.species + series.covariate_names))


def _write_analysis(arguments: argparse.Namespace) -> None:
    out = local_path(arguments.out, "--out")
    file, options = getattr(arguments, "file", None), Options(**_fields(Options, arguments))
    check_destination(out, arguments.overwrite, file)
    if file is None:
        from ..analysis.demo import run_demo

        analysis = run_demo(options)
        print(*analysis.series.notes, sep="\n")
    else:
        source = _read(arguments)
        print(*source.series.notes, sep="\n", flush=True)
        analysis = run_analysis(source, options)
    written = analysis.save(out, overwrite=arguments.overwrite)
    print("", analysis.summary, "", f"Wrote to {out}: {', '.join(written)}", sep="\n")


def run(arguments: argparse.Namespace) -> None:
    prepare_streams()
    _configure_jax()
    # Without a cache folder the command is only slower.
    with contextlib.suppress(OSError, RuntimeError):
        keep_compiled_programs()
    if arguments.command == "read":
        _print_table(arguments)
    else:
        _write_analysis(arguments)
