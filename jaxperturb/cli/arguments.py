"""The command line's grammar."""

import argparse
import csv
from pathlib import Path

from .. import __version__
from ..inference.registry import method_names


def _names(text: str) -> list[str]:
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True), [""])]


def _condition(text: str) -> tuple[str, list[str]]:
    name, equals, values = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"must be like site=north,south, got {text}")
    return name, _names(values)


def _files(text: str) -> list[str]:
    return [text] if Path(text).expanduser().exists() else _names(text)


def _positive(text: str) -> float:
    value = float(text)
    if not 0 < value < float("inf"):
        raise argparse.ArgumentTypeError(f"must be a positive number, got {text}")
    return value


def _whole(text: str) -> int:
    if not text.isdigit() or int(text) >= 2**31:
        raise argparse.ArgumentTypeError(f"must be a whole number from 0, got {text}")
    return int(text)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", type=Path, help="a text table, a workbook, R data or a Parquet file"
    )
    add = parser.add_argument_group("columns (names are separated by commas)").add_argument
    add("--time", type=_names, metavar="C", help="the time column; or year,month[,day]; or 'none'")
    add("--species", type=_names, metavar="A,B", help="the species to analyse")
    add("--top", type=_whole, metavar="N", help="keep only the N commonest species")
    add("--exclude", type=_names, metavar="A,B", help="columns or species to leave out; or 'none'")
    add(
        "--where",
        type=_condition,
        action="append",
        metavar="C=A,B",
        help="keep only the records with these values; may be repeated",
    )
    add("--by", type=_names, metavar="A,B", help="the columns that label replicates")
    add("--covariates", type=_names, metavar="A,B", help="drivers such as temperature")
    add("--long", type=_names, metavar="NAME,VALUE", help="the columns of a long table")
    add("--absent", choices=["zero", "missing"], help="what an absent row of a long table means")
    add("--duplicates", choices=["mean", "sum"], help="how to merge rows with the same time")
    add("--max-gap", type=_positive, metavar="X", help="the longest step that still joins two rows")
    add = parser.add_argument_group("species in rows, and sample sheets").add_argument
    add("--species-in", choices=["columns", "rows"], help="what each species has one of")
    add("--names", type=_names, metavar="A,B", help="the columns that name the species in rows")
    add(
        "--samples",
        type=_files,
        action="extend",
        metavar="FILE",
        help="a table with each sample's name, time, replicate and the like; may be repeated",
    )
    add("--total", type=_names, metavar="C", help="scale each sample to the total in this column")
    add = parser.add_argument_group("file format (detected where possible)").add_argument
    add("--encoding", metavar="NAME", help="such as cp1252")
    add(
        "--separator",
        type=lambda text: {"tab": "\t", r"\t": "\t"}.get(text, text),
        metavar="X",
        help="a character, or 'tab'",
    )
    add("--decimal", choices=[".", ",", "either"], metavar="X", help="the mark: . or , or either")
    add(
        "--date-order",
        choices=["day-first", "month-first", "year-first"],
        help="how to read 01/02/24",
    )
    add(
        "--missing",
        type=_names,
        default=[],
        metavar="A,B",
        help="more spellings of a missing value, as in --missing=-999",
    )
    add("--header-line", type=_whole, metavar="N", help="the line with the column names")
    add("--sheet", metavar="NAME", help="the worksheet, or the object in R data")


def _add_analysis(parser: argparse.ArgumentParser, folder: str) -> None:
    add = parser.add_argument_group("analysis").add_argument
    add("--tau", type=_positive, metavar="X", help="the horizon in time units (default: 3 samples)")
    add(
        "--method",
        choices=["auto", *method_names()],
        default="auto",
        help="auto takes statespace, or smap where that cannot be fitted (default)",
    )
    add(
        "--units",
        choices=["std", "raw", "relative"],
        default="std",
        help="how a pulse is measured (default: std)",
    )
    add("--period", type=_positive, metavar="X", help="the season's length, if not a dated year")
    add("--effort", metavar="C", help="the column of sampling effort or read depth")
    add("--resample", action="store_true", help="interpolate uneven samples to even times")
    add(
        "--draws",
        type=_whole,
        metavar="N",
        help="draws for the intervals; 0 for none (default: 99)",
    )
    add("--seed", type=_whole, default=0, metavar="N", help="the random seed (default: 0)")
    add(
        "--out",
        type=Path,
        default=Path(folder),
        metavar="DIR",
        help=f"the folder for results (default: {folder})",
    )
    add("--overwrite", action="store_true", help="replace earlier results")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxperturb", description="How an ecological community responds to perturbations."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    analyze = commands.add_parser("analyze", help="analyse a monitoring time series")
    _add_reading(analyze)
    _add_analysis(analyze, "jaxperturb-results")
    _add_reading(commands.add_parser("read", help="show how a file is understood, as CSV"))
    _add_analysis(
        commands.add_parser("demo", help="analyse a simulated series against its truth"),
        "jaxperturb-demo",
    )
    return parser
