import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxperturb as jp
from tests.references import ricker_series

NAMES = ["algae", "rotifer", "fish"]


def of_matrices(matrices, states=None):
    ts = np.arange(len(matrices))
    return jp.Linearization.from_jacobians(ts, matrices, "discrete", states=states, species=NAMES)


@given(st.integers(0, 10_000))
def test_the_summaries_are_of_the_links_between_species(seed):
    rng = np.random.default_rng(seed)
    links = (rng.uniform(size=(3, 3)) < 0.6) & ~np.eye(3, dtype=bool)
    links[0, 1] = True
    matrices = rng.normal(size=(5, 3, 3)) * (links + np.eye(3))
    matrices[2] = np.nan
    result, sizes = jp.interaction_strengths(of_matrices(matrices)), abs(matrices[:, links])
    assert_allclose(result.mean_strength, sizes.mean(1))
    assert_allclose(result.weak_link_index, np.median(sizes, 1) / sizes.max(1))
    edges, mean = result.edges(), np.nanmean(matrices, 0)
    assert len(edges) == links.sum() and edges["weight"].is_monotonic_decreasing
    for source, target, _, strength, _ in edges.itertuples(index=False):
        assert strength == pytest.approx(mean[NAMES.index(target), NAMES.index(source)])
    only = jp.interaction_strengths(of_matrices(matrices), links=[("rotifer", "algae")])
    assert_allclose(only.mean_strength, abs(matrices[:, 0, 1]))


def test_only_links_whose_draws_agree_are_certain_in_any_units():
    rng, matrix = np.random.default_rng(0), np.array([[1, -0.5, 0.05], [0.3, 1, 0], [0, 0, 1]])
    states = rng.lognormal(size=(9, 3)) * [100, 10, 1]
    lin, errors = of_matrices(np.array([matrix] * 9), states), np.linspace(-0.1, 0.1, 100)
    ensemble = jax.vmap(lambda e: of_matrices(lin.jacobians + e, states * (1 + e)))(errors)
    result = jp.interaction_strengths(lin, ensemble, units="std")
    edges, sd = (
        result.edges(certain_only=False).set_index(["source", "target"]),
        states.std(0, ddof=1),
    )
    assert dict(edges["certain"]) == {
        ("rotifer", "algae"): True,
        ("algae", "rotifer"): True,
        ("fish", "algae"): False,
    }
    assert edges["certainty"]["fish", "algae"] == result.certainty[3, 0, 2] == 0.75
    assert edges["upper"]["algae", "rotifer"] == pytest.approx((0.3 + errors[97]) * sd[0] / sd[1])
    bounds = jp.intervals(jp.interaction_strengths, ensemble).to_dataframe()
    assert bounds["strength_upper"][1] == pytest.approx(-0.5 + errors[95])
    with pytest.raises(ValueError, match="units="):
        jp.interaction_strengths(lin.rescale("std"), ensemble)
    with pytest.raises(ValueError, match="same fit"):
        jp.interaction_strengths(of_matrices([matrix]), ensemble)


@pytest.mark.parametrize("container", [list, np.array, pd.Series])
def test_certainty_is_among_the_draws_that_are_known(container):
    rng, units = np.random.default_rng(0), np.array([100.0, 10.0, 1.0])
    matrices = rng.normal(size=(4, 3, 3))
    drawn = matrices + rng.normal(size=(30, 4, 3, 3))
    drawn[:10, 1] = np.nan
    lin, ensemble = of_matrices(matrices), jax.vmap(of_matrices)(drawn)
    result = jp.interaction_strengths(lin, ensemble, units=container(units.tolist()))
    assert_allclose(result.certainty, np.mean(drawn * matrices > 0, 0, where=np.isfinite(drawn)))
    means = np.nanmean(drawn, 1) * units / units[:, None]
    assert_allclose(result.mean_upper, np.quantile(means, 0.975, 0, method="higher"))


def test_gradients_match_finite_differences():
    matrices, change = np.random.default_rng(0).normal(size=(2, 5, 3, 3))
    matrices[2] = np.nan

    def measures(p):
        result = jp.interaction_strengths(of_matrices(matrices + p * change))
        return jnp.array([result.mean[0, 1], result.mean_strength[0], result.weak_link_index[4]])

    assert_allclose(jax.jacrev(measures)(0.0), (measures(1e-6) - measures(-1e-6)) / 2e-6, 1e-6)


def test_earlier_samples_are_neither_targets_nor_sources_of_noise():
    lin = jp.SMap(lags=2).fit(jp.TimeSeries(np.arange(80), ricker_series(), NAMES)).linearization
    edges = jp.interaction_strengths(lin).edges()
    assert len(edges) == 12 and set(edges["target"]) == set(NAMES)
    assert_allclose(jp.variability(lin, 4).variance[2], [4, 4, 4, 0, 0, 0])
