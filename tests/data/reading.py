"""Running `jaxperturb read` on a table, and pasting its advice back as a user would."""

import contextlib
import io
import re
import shlex
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxperturb as jp
from jaxperturb.cli import main


class Outcome(NamedTuple):
    table: pd.DataFrame | None
    messages: str

    @property
    def advice(self):
        return [line.strip() for line in self.messages.splitlines() if line.startswith("  --")]


def written(folder, text, name="survey.csv"):
    """`text` has | for a line end, and → for a tab."""
    path = folder / name
    path.write_text(text.replace("|", "\n").replace("→", "\t") + "\n", encoding="utf-8")
    return path


def parsed(text):
    return pd.read_csv(io.StringIO(text), dtype={"replicate": str})


def command(path, flags=""):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main(["read", str(path), *shlex.split(flags)])
    return Outcome(None if status else parsed(out.getvalue()), err.getvalue())


def assert_table(found, expected):
    """`expected` is CSV with | for a line end. It may leave out the times if it has the dates."""
    expected = parsed(expected.replace("|", "\n"))
    found = found if "time" in expected else found.drop(columns="time")
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)


def following_advice(path, flags=""):
    """The tables that the suggestions give, each pasted into the command and into Python."""
    asked = command(path, flags)
    assert asked.table is None and asked.advice, asked.messages
    outcomes = {advice: command(path, f"{flags} {advice}") for advice in asked.advice}
    for outcome in outcomes.values():
        assert outcome.table is not None, outcome.messages
    if not flags:
        with pytest.raises(jp.DataError) as error:
            jp.read_series(path)
        calls = re.findall(
            r"\(in Python, (\w+=\S.*?)\) if ", str(error.value).partition(" Add ")[2]
        )
        for keywords, outcome in zip(calls, outcomes.values(), strict=True):
            series = eval(f"jp.read_series(path, {keywords})")
            assert_array_equal(series.ts, outcome.table["time"])
            np.testing.assert_allclose(series.values, outcome.table[list(series.species)])
    return {advice: outcome.table for advice, outcome in outcomes.items()}
