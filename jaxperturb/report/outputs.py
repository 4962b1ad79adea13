"""The files that an analysis leaves behind."""

import dataclasses
import importlib.metadata
import json
import os
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from .._support.errors import DataError
from ..data.formats import option
from .figures import Picture
from .findings import Findings
from .page import render

FORMAT_VERSION = 1
FILES = (
    "growth_rates.csv",
    "growth_rates_intervals.csv",
    "sensitivity.csv",
    "outlook.csv",
    "interaction_edges.csv",
    "growth_rates.png",
    "report.html",
    "settings.json",
)
_PACKAGES = ("jaxperturb", "jax", "diffrax", "equinox", "numpy", "pandas")


def check_destination(folder: Path, overwrite: bool, source: Path | None) -> None:
    """Refuse now, rather than after the analysis."""
    ancestor = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not ancestor.is_dir() or not os.access(ancestor, os.W_OK):
        raise DataError(
            f"cannot write to {folder}: {ancestor} is not a writable folder; choose another with "
            "--out (in Python, save's folder)"
        )
    existing = [name for name in FILES if (folder / name).exists()]
    if (
        source is not None
        and source.exists()
        and any(source.samefile(folder / name) for name in existing)
    ):
        raise DataError(
            f"the results would replace the input, {source}; choose another folder with --out"
        )
    if existing and not overwrite:
        raise DataError(
            f"{folder} already holds results ({existing[0]}); pass {option('overwrite')}, or "
            "choose another folder"
        )


def _csv(table: pd.DataFrame) -> bytes:
    """A spreadsheet runs text that starts with one of = + - @ as a formula, unless it is quoted."""
    for name in {"species", "replicate", "source", "target"} & set(table.columns):
        table[name] = table[name].astype(str).str.replace(r"^([=+\-@\t\r])", r"'\1", regex=True)
    return table.to_csv(index=False, lineterminator="\n").encode()


def tables(analysis: Findings) -> dict[str, pd.DataFrame]:
    result = {
        "growth_rates": analysis.rates.to_dataframe(),
        "sensitivity": analysis.sensitivity.to_dataframe(),
    }
    if analysis.rate_bounds is not None:
        result["growth_rates_intervals"] = analysis.rate_bounds.to_dataframe()
    if analysis.sensitivity_bounds is not None:
        ends = ["share_lower", "share_upper", "rank_lower", "rank_upper"]
        bounds = analysis.sensitivity_bounds.to_dataframe()[ends]
        result["sensitivity"] = result["sensitivity"].join(bounds)
    if analysis.outlook is not None:
        result["outlook"] = analysis.outlook.to_dataframe()
    if analysis.interactions is not None:
        result["interaction_edges"] = analysis.interactions.edges()
    return result


def _settings(analysis: Findings) -> bytes:
    series = analysis.series
    record = {
        "format_version": FORMAT_VERSION,
        **analysis.provenance,
        "analysis": dataclasses.asdict(analysis.options) | {"steps": analysis.steps},
        "verdict": {name: claim._asdict() for name, claim in analysis.verdict.claims().items()},
        # Format 1 has this entry whatever was fitted.
        "smap": None,
        **analysis.description.settings,
        "series": {
            "rows": len(series),
            "species": series.species,
            "interval": series.interval,
            "time_unit": series.time_unit,
            "notes": series.notes,
        },
        "versions": {name: importlib.metadata.version(name) for name in _PACKAGES},
    }
    return json.dumps(record, indent=2, ensure_ascii=False).encode(errors="replace") + b"\n"


def file_contents(analysis: Findings, figures: Mapping[str, Picture]) -> dict[str, bytes]:
    return {f"{name}.csv": _csv(table) for name, table in tables(analysis).items()} | {
        "growth_rates.png": figures["rates"].png,
        "report.html": render(analysis, figures).encode(errors="replace"),
        "settings.json": _settings(analysis),
    }


def write_outputs(contents: Mapping[str, bytes], folder: Path) -> list[str]:
    """Every file is complete on disk before any takes its place, so a failure replaces nothing."""
    folder.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
    try:
        for name, content in contents.items():
            with (scratch / name).open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        for name in FILES:
            if name in contents:
                os.replace(scratch / name, folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    return [name for name in FILES if name in contents]
