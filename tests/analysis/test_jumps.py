"""A change of unit or of gear in the middle of a survey."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxperturb as jp
from benchmarks.surveys.systems import autoregression, monthly
from jaxperturb.analysis.jumps import lasting_jump

TS = np.arange(150.0)


def samples(seed, persistence=0.7, kicks=0.0):
    shocks = np.random.default_rng(seed).normal(0, 0.2, (149, 3))
    return np.exp(autoregression(persistence, shocks + kicks))


@given(st.integers(0, 100), st.integers(10, 140), st.sampled_from([1e-3, 0.05, 20, 1e6]))
def test_a_new_unit_is_found_in_one_column_or_in_all(seed, row, factor):
    for columns, names in ([1], ("x2",)), ([0, 1, 2], ("x1", "x2", "x3")):
        values = samples(seed)
        values[row:, columns] *= factor
        values[row + 3 :: 7] = np.nan
        jump = lasting_jump(jp.TimeSeries(TS, values))
        assert (jump.species, jump.time) == (names, row)
        assert 0.5 < jump.factor / factor < 2


@pytest.mark.parametrize(
    ("persistence", "kicks"),
    [(0.97, 0.0), (0.8, -4.0 * (TS[1:, None] == 70)), (0.8, 0.4 * (TS[1:, None] > 70))],
    ids=["a slow return", "a crash and a recovery", "a climb to a new level"],
)
def test_what_populations_do_is_no_jump(persistence, kicks):
    cases = (samples(seed, persistence, kicks) for seed in range(20))
    assert not any(lasting_jump(jp.TimeSeries(TS, values)) for values in cases)


def test_replicates_may_differ_in_level():
    values = samples(0) * np.repeat([1, 1000], 75)[:, None]
    assert not lasting_jump(jp.TimeSeries(TS % 75, values, replicate=TS // 75))


def test_a_jump_that_a_covariate_explains_is_no_surprise():
    values = samples(0) * np.where(TS < 60, 1, 10)[:, None]
    for change, explained in (60, True), (59, True), (100, False):
        series = jp.TimeSeries(TS, values, covariates={"traps": np.where(change > TS, 5.0, 50)})
        assert (lasting_jump(series) is None) == explained


def test_the_verdict_names_the_date():
    values = samples(0) * np.where(TS < 60, 1, 1000)[:, None]
    with pytest.warns(jp.ReliabilityWarning, match="rise about .*-fold at 2006-01-01"):
        result = jp.analyze(jp.TimeSeries(TS, values, **monthly(150)), method="smap", draws=0)
    assert result.verdict.timing.grade == "unreliable"
