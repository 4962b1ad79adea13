"""A row of nines that stands for a missing sample."""

import numpy as np
import pandas as pd
import pytest

import jaxperturb as jp
from benchmarks.surveys.systems import autoregression
from jaxperturb.analysis.missing_codes import missing_codes

SAMPLES = 10 * np.exp(autoregression(0.8, np.random.default_rng(0).normal(0, 0.15, (79, 2))))


def with_cells(rows, value, highest):
    values = SAMPLES * highest / SAMPLES.max(0)
    values[rows, 1] = value
    return jp.TimeSeries(np.arange(80), values)


@pytest.mark.parametrize("code", ["99", "999", "99.9", "999.99", "9999999"])
def test_a_code_is_named_as_it_was_typed(code):
    assert missing_codes(with_cells([5], float(code), 30)) == {"x2": code}
    assert missing_codes(with_cells([5, 9], float(code), 0.7 * float(code))) == {"x2": code}


@pytest.mark.parametrize(
    ("rows", "value", "highest"),
    [([5], 99, 60), ([5, 9, 11], 99, 95), ([5, 9], 999, 2000), ([5, 9], 990, 30), ([5], 9, 2)],
    ids=["a peak", "nearly full cover", "within the range", "an outbreak", "one digit"],
)
def test_other_high_values_are_samples(rows, value, highest):
    assert not missing_codes(with_cells(rows, value, highest))


@pytest.mark.filterwarnings("ignore:For .* the fit forecasts")
def test_the_verdict_says_how_to_name_the_code():
    table = pd.DataFrame(SAMPLES, columns=["vole", "stoat"]).assign(day=np.arange(80))
    table.loc[[20, 50], "stoat"] = 999
    with pytest.warns(jp.ReliabilityWarning, match="999 stands .* 'stoat'.* --missing"):
        jp.analyze(table, method="smap", draws=0)
    mended = jp.analyze(table, method="smap", draws=0, format=jp.FileFormat(missing=[999]))
    assert mended.verdict.timing.grade == "rough"
