import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxperturb as jp
from jaxperturb import community


def test_network_coherence_keeps_interacting_pairs_matched_by_name():
    responses = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 4)), columns=list("abcd"))
    responses.loc[3, "b"] = np.nan
    adjacency = pd.DataFrame(0, list("dcba"), list("cadb"))
    adjacency.loc["b", "a"] = adjacency.loc["c", "d"] = 1
    result, expected = community.coherence(responses, adjacency), responses.corr()
    assert_allclose(result.correlation, expected)
    assert_allclose(result.network, [expected.loc["a", "b"], expected.loc["c", "d"]])
    assert result.summary().loc["network", "mean"] == pytest.approx(result.network.mean())
    assert result.to_dataframe().query("interacting")["other"].tolist() == ["b", "d"]
    with pytest.raises(ValueError, match="names of adjacency do not match"):
        community.coherence(responses.rename(columns={"a": "A"}), adjacency)


def test_permutation_test_matches_the_exact_probability():
    rng, module = np.random.default_rng(0), np.arange(8) // 4
    responses = rng.normal(size=(50, 2))[:, module] + 0.3 * rng.normal(size=(50, 8))
    result = community.coherence(responses, module[:, None] == module).permutation_test(
        key=jr.key(0), draws=20_000
    )
    # Two of the 70 ways to split eight species into the modules are the real one.
    assert result.p_value == pytest.approx(2 * 2 / 70, abs=0.008)


def test_responses_to_a_covariate():
    temperature = np.random.default_rng(0).normal(size=60)
    curves = np.column_stack([temperature, -temperature, -((temperature - 0.5) ** 2)]) / 10
    logs = [np.zeros(3)]
    for curve in curves[:-1]:
        logs.append(0.5 * logs[-1] + curve)
    series = jp.TimeSeries(np.arange(60), np.exp(logs), covariates={"temperature": temperature})
    assert_allclose(community.coherence(series).correlation, np.corrcoef(curves[:-1].T))
