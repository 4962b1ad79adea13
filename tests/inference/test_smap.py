import jax
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxperturb as jp
from tests.references import central_difference, ricker_series, smap_weights, weighted_fit

VALUES = ricker_series()
SERIES = jp.TimeSeries(np.arange(80) / 2, VALUES)


@pytest.mark.parametrize(
    ("source", "published", "start", "theta"),
    [
        ("blasius_2020_C1_interpolated", "smap_blasius_2020", 0, 1),
        ("becks_2005_panel_g", "smap_becks_2005", 14, 0.5),
    ],
)
def test_published_coefficients_and_theta(data, source, published, start, theta):
    series = jp.read_series(data / f"series/{source}.csv")
    series = series[np.asarray(series.ts) >= start].standardize()
    tuned = jp.tune(jp.SMap(), series, method="grid")
    assert tuned.estimator.theta == theta
    expected = pd.read_csv(data / f"published/{published}.csv").to_numpy()[:, 1:]
    assert_allclose(
        tuned.estimator.fit(series).coefficients.reshape(expected.shape), expected, atol=1e-9
    )


@pytest.mark.parametrize(
    ("response", "weighting", "leave_out", "standardize"),
    [
        ("abundance", "squared", True, False),
        ("growth", "linear", False, True),
        ("ricker", "squared", True, True),
    ],
)
def test_against_weighted_least_squares(response, weighting, leave_out, standardize):
    fit = jp.SMap(3.0, response, weighting, standardize=standardize, leave_out=leave_out).fit(
        SERIES
    )
    logs = np.log(VALUES[1:] / VALUES[:-1])
    y = {"abundance": VALUES[1:], "growth": 2 * logs, "ricker": logs}[response]
    z, lin = VALUES / (VALUES.std(0) if standardize else 1), fit.linearization
    for row in 0, 40, 79:
        allowed = (np.arange(79) != row) | (not leave_out)
        weights = smap_weights(z[:-1], z[row], 3, allowed, 2 if weighting == "squared" else 1)
        intercept, slopes = weighted_fit(VALUES[:-1], y, weights)
        assert_allclose(fit.coefficients[row], slopes, rtol=1e-8)
        assert_allclose(fit.intercept[row], intercept, rtol=1e-8)

        def dynamics(x, intercept=intercept, slopes=slopes):
            fitted = intercept + slopes @ x
            return {"abundance": fitted, "growth": x * fitted, "ricker": x * np.exp(fitted)}[
                response
            ]

        assert_allclose(
            lin.jacobians[row], central_difference(dynamics, VALUES[row], 1e-7), rtol=1e-5
        )
    step = scipy.linalg.expm(lin.jacobians[0] / 2) if response == "growth" else lin.jacobians[0]
    assert_allclose(lin.steps[0], step)


def test_growth_rates_are_differentiable_in_theta_and_the_data():
    direction = VALUES * np.random.default_rng(0).normal(size=VALUES.shape)

    @jax.jit
    def rate(p):
        series = jp.TimeSeries(SERIES.ts, VALUES + p[1] * direction)
        lin = jp.SMap(p[0], "ricker", leave_out=False).fit(series).linearization
        return jp.growth_rates(lin.rescale("std"), 2).median[10]

    p = np.array([2.0, 0.0])
    assert_allclose(jax.grad(rate)(p), central_difference(rate, p, 1e-6), rtol=1e-5)


def test_the_loss_is_the_leave_one_out_error_and_gradient_tuning_finds_its_minimum():
    tuned = jp.tune(jp.SMap(), SERIES)
    errors = tuned.estimator.fit(SERIES).predictions[:-1] - VALUES[1:]
    assert tuned.loss == pytest.approx(
        np.mean(np.sqrt(np.mean(errors**2, 0)) / VALUES.std(0, ddof=1))
    )
    fine = jp.tune(jp.SMap(), SERIES, over={"theta": np.linspace(0, 8, 161)}, method="grid")
    assert tuned.loss <= fine.loss * (1 + 1e-4)
    assert tuned.estimator.theta == pytest.approx(fine.estimator.theta, abs=0.1)
