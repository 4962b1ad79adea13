"""The command line's grammar."""

import argparse
from pathlib import Path


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxperturb", description="How an ecological community responds to perturbations."
    )
    commands = parser.add_subparsers(dest="command", required=True)
    analyze = commands.add_parser("analyze", help="analyse a monitoring time series")
    analyze.add_argument("file", type=Path, help="a CSV file")
    analyze.add_argument("--time", metavar="C", help="the time column")
    analyze.add_argument("--species", type=_names, metavar="A,B", help="the abundance columns")
    demo = commands.add_parser("demo", help="analyse a simulated series, and compare with truth")
    for command, folder in (analyze, "jaxperturb-results"), (demo, "jaxperturb-demo"):
        command.add_argument("--tau", type=float, metavar="X", help="the horizon, in time units")
        command.add_argument("--out", type=Path, default=Path(folder), metavar="DIR")
    return parser
