import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxperturb as jp
from jaxperturb.analysis.central import interquartile_mean

OWN, LINK = 0.5, 0.8


class UnknownSignFit(jp.Fit):
    """The second species acts on the first by ±LINK, in the mean not at all."""

    estimator: jp.Estimator
    series: jp.TimeSeries
    jitter: float

    def _with(self, link):
        matrices = jnp.broadcast_to(jnp.array([[OWN, link], [0, OWN]]), (len(self.series), 2, 2))
        return jp.Linearization.from_jacobians(
            self.series.ts, matrices, "discrete", states=self.series.values
        )

    @property
    def linearization(self):
        return self._with(0.0)

    def ensemble(self, draws, *, key):
        sizes = LINK + self.jitter * np.random.default_rng(0).normal(size=draws)
        return jax.vmap(self._with)(sizes * (-1) ** np.arange(draws))

    def skill(self):
        return jp.ForecastSkill.of(self.series, self.series.values)

    def describe(self):
        return super().describe()._replace(calibrated=True)


class UnknownSign(jp.Estimator):
    jitter: float = 0.0

    def fit(self, series, *, key):
        return UnknownSignFit(self, series, self.jitter)


def analysed(estimator, **options):
    with pytest.warns(jp.ReliabilityWarning):
        series = jp.TimeSeries(2.5 * np.arange(400), jr.uniform(jr.key(0), (400, 2)))
        return jp.analyze(series, method=estimator, units="raw", **options)


@given(st.integers(0, 10_000), st.integers(1, 30))
def test_the_interquartile_mean_is_scipys_trimmed_mean(seed, count):
    draws = np.random.default_rng(seed).standard_cauchy((count, 3, 2))
    expected = scipy.stats.trim_mean(draws, 0.25)
    assert_allclose(interquartile_mean(draws), expected)
    lost = np.full_like(draws, np.nan)
    assert_allclose(interquartile_mean(np.concatenate([lost, draws])), expected)
    assert np.isnan(interquartile_mean(np.concatenate([lost, draws, lost]))).all()


def test_a_link_of_unknown_sign_still_spreads_a_pulse():
    result = analysed(UnknownSign())
    link = 3 * OWN**2 * LINK
    variances = np.array([OWN**6 + link**2, OWN**6])
    assert_allclose(result.rates.median[:-3], np.log(variances.mean()) / 15)
    assert_allclose(result.sensitivity.expected[:-3], np.tile(variances, (397, 1)))
    assert_allclose(result.sensitivity.log_volume[:-3], 12 * np.log(OWN))
    assert (result.sensitivity.rank[:-3] == np.array([1, 2])).all()
    assert result.tables["sensitivity"].tail(6).iloc[:, -10:].isna().all(axis=None)
    assert result.verdict.leaders == ("x1",)


def test_the_estimates_agree_with_each_other_whatever_the_draws():
    result, without = (analysed(UnknownSign(0.5), draws=draws) for draws in (150, 0))
    rates, spread = jax.tree.map(np.asarray, (result.rates, result.sensitivity))
    assert_allclose(without.rates.median, rates.median)
    assert_allclose(without.sensitivity.share, spread.share)
    assert_allclose(np.log(spread.expected.mean(1)) / 15, rates.median)
    assert_allclose(spread.expected / spread.expected.sum(1, keepdims=True), spread.share)
    assert_allclose(spread.log_variance + spread.log_correlation, spread.log_volume)
    assert (rates.min < rates.median)[:-3].all() and (rates.median < rates.max)[:-3].all()


def test_shares_outlast_the_range_of_the_variances():
    with jax.enable_x64(False):
        spread = analysed(UnknownSign(), tau=500).sensitivity
    assert not spread.expected[0].any()
    assert_allclose(spread.share[0, 1], 1 / (2 + (200 * LINK / OWN) ** 2), rtol=1e-3)
