import re

import numpy as np
import pandas as pd
import pytest

import jaxperturb as jp
from jaxperturb.report import focus
from tests.references import ricker_series

pytestmark = pytest.mark.filterwarnings("ignore::jaxperturb.ReliabilityWarning")


def words(analysis, folder):
    analysis.save(folder)
    return re.sub(r"<[^>]*>", " ", (folder / "report.html").read_text())


def test_a_report_of_many_species_and_replicates_says_what_it_leaves_out(tmp_path):
    rng, logs = np.random.default_rng(0), np.zeros((12, 30, 12))
    for t in range(11):
        logs[t + 1] = logs[t] - 1.7 * np.expm1(logs[t]) + rng.normal(0, 0.2, (30, 12))
    dates = pd.date_range("2020-01-06", periods=12, freq="7D")
    table = pd.DataFrame(
        np.exp(logs).reshape(-1, 12), columns=[f"taxon {c}" for c in "abcdefghijkl"]
    )
    table = table.assign(date=dates.repeat(30), plot=[f"P{i}" for i in range(30)] * 12)
    analysis = jp.analyze(table, by="plot", method=jp.SMap(0.5, response="ricker"), draws=20)
    rates, page = analysis.tables["growth_rates"], words(analysis, tmp_path)
    worst = rates["replicate"][rates["median"].idxmax()]
    assert f"the 8 most sensitive of 12 species, in replicate {worst}," in page
    marked = rates["median"][focus.fragile_rows(analysis)]
    assert sorted(marked) == sorted(rates["median"].nlargest(27))
    today = analysis.tables["outlook"].query("date == '2020-03-23'")
    assert f"2020-03-23 in replicate {today['replicate'][today['rate'].idxmax()]}, the" in page
    assert "20 more" in page


def test_noise_gets_no_marked_times_and_no_word_on_today(tmp_path):
    values = np.random.default_rng(0).permutation(ricker_series()[:, :1])
    analysis = jp.analyze(jp.TimeSeries(np.arange(80), values), method=jp.SMap(0.5), draws=20)
    page = words(analysis, tmp_path)
    assert not focus.fragile_rows(analysis).any()
    assert "These data support no finding." in page and "At the latest sample" not in page
