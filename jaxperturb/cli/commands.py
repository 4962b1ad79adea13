"""What each subcommand does."""

import argparse

import jax

from .._support.errors import SolveError
from ..data.reader import read_series
from ..report.analysis import analyze
from ..report.demo import demo_series, true_growth_rates
from ..report.outputs import write_outputs
from ..report.summary import summarize

USER_ERRORS = (ValueError, SolveError, OSError)


def run(arguments: argparse.Namespace) -> None:
    jax.config.update("jax_enable_x64", True)
    if arguments.command == "demo":
        series, truth = demo_series()
        analysis = analyze(series, arguments.tau)
        analysis.truth = true_growth_rates(truth, analysis)
    else:
        series = read_series(arguments.file, time=arguments.time, species=arguments.species)
        analysis = analyze(series, arguments.tau)
    written = write_outputs(analysis, arguments.out)
    print("\n".join(summarize(analysis)))
    print(f"Wrote {', '.join(written)} to {arguments.out}")
