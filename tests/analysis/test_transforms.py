"""Logarithms and roots that were given in place of the samples."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxperturb as jp
from benchmarks.surveys.systems import autoregression
from jaxperturb.analysis.transforms import transformed_species

TRANSFORMS = [
    np.log1p,
    np.sqrt,
    lambda n: np.log(n.clip(1)),
    lambda n: np.log10(n + 1),
    lambda n: np.log2(n + 1),
    lambda n: np.sqrt(n + 0.5),
    lambda n: n**0.25,
]


def counts(seed, mean=20):
    rng = np.random.default_rng(seed)
    return rng.poisson(mean * np.exp(autoregression(0.7, rng.normal(0, 0.4, (59, 2))))) * 1.0


def found(values, species=("a", "b")):
    return transformed_species(jp.TimeSeries(np.arange(len(values)), values, species=species))


@given(st.integers(0, 100), st.sampled_from(TRANSFORMS), st.sampled_from([3, 4, 6, 15]))
def test_transformed_counts_are_found_at_any_rounding(seed, transform, decimals):
    values = counts(seed)
    values[:, 1] = transform(values[:, 1]).round(decimals)
    values[::9] = np.nan
    assert found(values) == found(values.astype(np.float32)) == ["b"]


@given(
    st.integers(0, 100),
    st.sampled_from([2, 20, 2000]),
    st.sampled_from([1, 2, 3, 4, 7.3, 10, 1e3, 1e6, 1e12, 1e-20]),
    st.sampled_from([0, 1, 2, 3, 15]),
)
def test_densities_are_not_taken_for_logarithms(seed, mean, area, decimals):
    assert not found((counts(seed, mean) / area).round(decimals))


@pytest.mark.parametrize(
    ("species", "expected"),
    [
        (("log_hare", "log_lynx"), 2),
        (("lnHare", "LN lynx"), 2),
        (("hare.log", "lynx.log"), 2),
        (("Log10 cells", "rotifers"), 1),
        (("ln(N+1)", "sqrt_cover"), 2),
        (("log perch", "darter"), 0),
        (("loggerhead", "logperch"), 0),
        (("analog1", "analog2"), 0),
    ],
)
def test_names_give_a_transform_away(species, expected):
    assert found(counts(0) / 7.3, species) == list(species[:expected])


def test_the_verdict_asks_for_the_raw_samples():
    series = jp.TimeSeries(np.arange(60), np.log1p(counts(1, 200)))
    verdict = jp.analyze(series, method="smap", draws=0).verdict
    assert "'x1', 'x2' look like logarithms" in verdict.level.reason
