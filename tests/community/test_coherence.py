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


def test_a_given_correlation_matrix_is_matched_by_name():
    responses = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 4)), columns=list("abcd"))
    given, chain = responses.corr(), np.eye(4, k=1)
    result = community.coherence(correlation=given.iloc[::-1], adjacency=chain)
    pd.testing.assert_frame_equal(
        result.to_dataframe(), community.coherence(responses, chain).to_dataframe()
    )
    reordered = community.coherence(correlation=given, species=list("dcba"))
    assert_allclose(reordered.correlation, given.iloc[::-1, ::-1])
    with pytest.warns(jp.ReliabilityWarning, match="correlation="):
        community.coherence(given)
    given.loc["a", "b"] = given.loc["b", "a"] = np.nan
    summary = community.coherence(correlation=given.to_numpy(np.float32), adjacency=chain).summary()
    assert summary["count"].tolist() == [5, 2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"correlation": [[2, 1], [1, 2]]}, "divide a covariance"),
        ({"correlation": [[1, np.nan], [0.5, 1]]}, "symmetric"),
        ({"correlation": [[1, 50], [50, 1]]}, "holds 50"),
        ({"correlation": np.ones((3, 2))}, r"shape \(S, S\)"),
        ({"correlation": [[1]]}, "2 or more species"),
        ({"correlation": np.eye(3), "responses": np.eye(3)}, "exactly one"),
        ({}, "exactly one"),
    ],
)
def test_what_is_not_a_correlation_matrix(arguments, message):
    with pytest.raises(ValueError, match=message):
        community.coherence(**arguments)
