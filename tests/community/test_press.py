import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxperturb as jp
from benchmarks import co_responses
from jaxperturb import community
from jaxperturb.models import LotkaVolterra

A = np.array([[-1, -0.4, 0.1], [-0.3, -2, -0.5], [0.2, 0.1, -1]])
MODEL = LotkaVolterra(-A @ [1, 2, 0.1], A, ["a", "b", "c"])
DELTA = np.array([0.1, 0.3, -0.4])


def rest(r):
    return np.linalg.solve(-A, np.transpose(r)).T


def test_shift_covariance_influence_and_split():
    covariance = np.array([[2, 1, 0], [1, 2, -1], [0, -1, 1]]) / 100
    result = community.press_response(MODEL, DELTA, covariance=covariance)
    assert_allclose(result.shift, rest(MODEL.r + DELTA) - rest(MODEL.r))
    draws = rest(np.random.default_rng(0).multivariate_normal(MODEL.r, covariance, 400_000))
    assert_allclose(result.covariance, np.cov(draws.T), atol=1e-4)
    assert_allclose(result.influence, np.linalg.inv(-A).sum(0))
    assert result.from_covariance == pytest.approx(np.cov(result.influence, DELTA, ddof=0)[0, 1])
    assert result.from_mean + result.from_covariance == pytest.approx(
        float(result.shift.mean()), abs=1e-15
    )
    assert result.below_zero.tolist() == [False, False, True]
    named = pd.Series(DELTA[::-1], ["c", "b", "a"])
    assert_allclose(community.press_response(MODEL, named).shift, result.shift)


def test_the_table_and_the_plot_show_each_species_influence():
    result = community.press_response(MODEL, DELTA)
    influence = (rest(MODEL.r + np.eye(3)) - rest(MODEL.r)).sum(1)
    expected = np.column_stack([influence, DELTA])
    assert_allclose(result.to_dataframe()[["influence", "delta"]], expected)
    ax = jp.plot.influence(result, ax=Figure().add_subplot())
    ax.figure.draw_without_rendering()
    assert_allclose(ax.collections[0].get_offsets(), expected)
    assert ax.collections[0].get_array().sum() == pytest.approx(float(result.shift.sum()))
    places = {text.get_text(): text.xy for text in ax.texts}
    assert_allclose([places[name] for name in "abc"], expected)


def test_influence_is_not_put_down_to_species_that_it_does_not_belong_to():
    class Fed(jp.Flow):
        supply_and_loss: jax.Array

        def __call__(self, t, x):
            supply, loss = self.supply_and_loss
            return jnp.array([supply - loss * x[0], x[0] - x[1]])

    for result in (
        community.parameter_press(Fed(jnp.ones(2)), [1, 1], "supply_and_loss", [0.1, 0]),
        community.parameter_press(MODEL, None, "A", 0.01 * A),
    ):
        assert list(result.to_dataframe()) == ["species", "state", "shift", "below_zero"]
        with pytest.raises(ValueError, match="one entry for each species"):
            jp.plot.influence(result)


def test_any_parameter_of_any_flow():
    s = jp.scenarios.get("rosenzweig_macarthur_equilibrium")
    x = float(s.x0[0])
    assert_allclose(
        community.parameter_press(s.model, s.x0, "K", 0.01).shift,
        [0, 0.01 * 5 * x * (1 + x) / 1.3],
        atol=1e-12,
    )
    with pytest.raises(ValueError, match="no parameter 'k'; it has r, K"):
        community.parameter_press(s.model, s.x0, "k", 0.01)


@pytest.mark.parametrize("kind", ["predator_prey", "mutualistic", "competitive"])
def test_strong_co_responses_give_more_variance_than_weak_ones(kind):
    @jax.jit
    @jax.vmap
    def variances(key):
        matrix = community.random_interactions(
            25, kind, key=key, connectance=0.2, diagonal="stable"
        )
        model, results = LotkaVolterra(-matrix.sum(1), matrix), {}
        for name in community.CO_RESPONSES:
            press = community.co_response(name, 25, key=jr.fold_in(key, 1))
            results[name] = jnp.trace(
                community.press_response(
                    model, press.delta_r, covariance=press.covariance
                ).covariance
            )
        return results

    found = variances(jr.split(jr.key(0), 100))
    assert (found["null"] == 0).all()
    for pattern in "increase", "decrease", "mixed":
        assert (found[f"strong_{pattern}"] > found[f"weak_{pattern}"]).all()


@pytest.mark.parametrize(
    ("kind", "side"),
    [("competitive", "greater"), ("predator_prey", "greater"), ("mutualistic", "less")],
)
def test_mixed_responses_vary_more_than_uniform_ones_except_among_mutualists(kind, side):
    ratios = co_responses.mixed_over_uniform(kind, 300)
    assert np.isfinite(ratios["variance"]).all()
    above = int((ratios["variance"] > 1).sum())
    assert scipy.stats.binomtest(above, 300, alternative=side).pvalue < 1e-4
    assert (ratios["mean shift"] < 1).all()


@pytest.mark.parametrize(
    ("r", "matrix", "message"),
    [
        ([1, 1], [[-1, -1], [-1, -1]], "singular"),
        ([1, 0.1], [[-1, -0.5], [-0.5, -1]], "not feasible: 'x2'"),
        ([1, 1], [[-1, -2], [-2, -1]], "unstable"),
    ],
)
def test_communities_without_a_proper_equilibrium(r, matrix, message):
    model = LotkaVolterra(r, matrix)
    with pytest.raises(ValueError, match=message):
        community.press_response(model, [0.1, 0])
    flagged = jax.jit(community.species_reactivity)(model)
    assert not flagged.ok and np.isnan(flagged.reactivity).all()


def test_other_mistakes():
    with pytest.raises(ValueError, match="positive semidefinite"):
        community.press_response(MODEL, DELTA, covariance=np.eye(3) * 2 - 1)
    with pytest.raises(ValueError, match="not an equilibrium"):
        community.species_reactivity(MODEL, [1, 1, 1])
    with pytest.raises(ValueError, match=r"lacks \['c'\].*\['d'\]"):
        community.press_response(MODEL, pd.Series(DELTA, ["a", "b", "d"]))
