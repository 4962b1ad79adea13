import jax.random as jr
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import jaxperturb as jp
from tests.inference.test_smap import SERIES, VALUES
from tests.references import svd_rates

KEY = jr.key(0)
STEP, NOISE = np.array([[0.5, -0.4], [0.3, 0.7]]), np.array([[1.0, 0.6], [0.6, 0.8]])


def test_the_outlook_of_a_linear_system_has_its_closed_form():
    rng, xs = np.random.default_rng(0), [np.zeros(2)]
    for shock in rng.multivariate_normal(np.zeros(2), NOISE, 1999):
        xs.append(STEP @ xs[-1] + shock)
    values = 20 + np.array(xs)
    fit = jp.SMap(0.0).fit(jp.TimeSeries(np.arange(2000), values, ["a", "b"]))
    result = jp.outlook(fit, 3, key=KEY, change={"a": -0.3}, units="raw", draws=1000)
    powers = np.array([np.linalg.matrix_power(STEP, k) for k in range(4)])
    mean = 20 + powers @ xs[-1]
    variance = np.cumsum([np.zeros(2), *(np.diag(p @ NOISE @ p.T) for p in powers[:3])], 0)
    # A slope's standard error is 0.02, and that of a 5% quantile of 1000 draws 0.07 sd.
    assert_allclose(result.abundance, mean, atol=0.2)
    bounds = result.abundance_bounds
    assert_allclose(bounds.upper - bounds.lower, 2 * 1.645 * np.sqrt(variance), rtol=0.1)
    assert_allclose(result.response, powers[..., 0] * -0.3 * values[-1, 0] / mean, atol=0.02)
    assert_allclose(result.rates.median, svd_rates(powers[3], 3)[1], atol=0.04)
    assert_allclose(result.share[0], (powers[3] ** 2).sum(1) / (powers[3] ** 2).sum(), atol=0.04)
    next_states = fit.forecast_ensemble(1, 1000, key=KEY).states[:, 1]
    assert_allclose(np.cov(next_states.T), NOISE, atol=0.15)


def is_among(rows, table):
    return np.abs(np.asarray(rows)[:, None] - table).max(2).min(1).max() < 1e-8


@pytest.mark.parametrize(
    "options",
    [
        {"response": "ricker", "lags": 2},
        {"response": "abundance", "penalty": 0.01, "l1_ratio": 0.5, "leave_out": False},
    ],
)
def test_futures_are_the_bootstrap_with_held_out_errors_whatever_the_change(options):
    fit = jp.SMap(**options).fit(SERIES)
    plain, ensemble = fit.forecast_ensemble(3, 8, key=KEY), fit.ensemble(8, key=KEY)
    changed = fit.forecast_ensemble(3, 8, key=KEY, change={"x2": 0.1})
    assert (plain.species, plain.delay) == (ensemble.species, ensemble.delay)
    assert_allclose(plain.steps[:, 0], ensemble.jacobians[:, -1], atol=1e-8)
    assert_allclose(plain.motion[:, 0], ensemble.motion[:, -1], atol=1e-8)
    factors = np.where(np.array(plain.species) == "x2", 1.1, 1)
    assert_allclose(changed.states[:, 0], np.tile(fit.states[-1] * factors, (8, 1)))
    assert_array_equal(changed.states[:, 1:, 3:], changed.states[:, :-1, :-3])
    scale = np.log if options["response"] == "ricker" else np.asarray
    held_out = jp.SMap(**options | {"leave_out": True}).fit(SERIES).predictions
    errors = (scale(VALUES[1:]) - scale(held_out[:-1]))[plain.delay :]
    shocks, same = (
        (scale(lin.states[:, 1:, :3]) - scale(lin.motion[:, :-1, :3])).reshape(-1, 3)
        for lin in (plain, changed)
    )
    free = np.minimum(plain.states, changed.states)[:, 1:, :3].reshape(-1, 3).all(1)
    assert free.mean() > 0.5
    assert_allclose(shocks[free], same[free], atol=1e-10)
    assert is_among(shocks[free], errors - errors.mean(0))


@pytest.fixture(scope="module")
def uneven():
    """Three noiseless runs, whose growth is exactly linear in the abundances and the heat."""
    rng, runs = np.random.default_rng(0), []
    for _ in range(3):
        spans, heat, xs = rng.uniform(0.3, 0.6, 15), rng.normal(size=15), [rng.uniform(0.3, 2, 2)]
        for span, now in zip(spans[1:], heat, strict=False):
            xs.append(xs[-1] * np.exp(span * growth(xs[-1], now)))
        runs.append(np.column_stack([spans.cumsum(), xs, heat]))
    return np.concatenate(runs)


def growth(x, heat):
    return 0.5 - STEP @ x + np.array([0.3, -0.2]) * heat


def fit_of(table):
    ts, values, heat, names = table[:, 0], table[:, 1:3], table[:, 3], np.repeat(list("abc"), 15)
    series = jp.TimeSeries(ts, values, covariates={"heat": heat}, replicate=names)
    return jp.SMap(1.0, "growth").fit(series)


def test_each_replicate_runs_on_under_its_last_covariates(uneven):
    fit = fit_of(uneven)
    lin, span = fit.forecast_ensemble(3, 8, key=KEY, change={"x1": -0.5}), fit.series.interval
    for first, last in zip([0, 4, 8], uneven[14::15], strict=True):
        x, heat = last[1:3] * [0.5, 1], last[3]
        for row in range(first, first + 3):
            step = scipy.linalg.expm(span * (np.diag(growth(x, heat)) - x[:, None] * STEP))
            assert_allclose(lin.steps[:, row], np.tile(step, (8, 1, 1)), atol=1e-7)
            x = x * np.exp(span * growth(x, heat))
            assert_allclose(lin.states[:, row + 1], np.tile(x, (8, 1)), rtol=1e-7)
    assert np.isnan(lin.steps[:, [3, 7]]).all()


def test_an_incomplete_last_row_costs_its_replicate_alone(uneven):
    table = uneven.copy()
    table[29, 1] = np.nan
    with pytest.warns(jp.ReliabilityWarning, match="'b' have no futures"):
        lin = fit_of(table).forecast_ensemble(3, 8, key=KEY)
    assert (np.isnan(lin.states).any((0, 2)) == np.repeat([False, True, False], 4)).all()
    assert np.isnan(lin.steps[:, 4:7]).all() and np.isfinite(lin.steps[:, 8:]).all()
    table[[14, 44], [2, 3]] = np.nan
    with pytest.raises(jp.DataError, match="last row of every replicate lacks a value"):
        jp.outlook(fit_of(table), key=KEY)


def test_only_a_column_that_was_negative_goes_negative():
    values = np.random.default_rng(0).normal(size=(80, 3))
    values[:, 0] = np.maximum(values[:, 0], 0)
    fit = jp.SMap(penalty=0.01, l1_ratio=0.5).fit(jp.TimeSeries(SERIES.ts, values))
    least = np.min(fit.forecast_ensemble(20, 8, key=KEY).states, (0, 1))
    assert least[0] == 0 and (least[1:] < -1).all()
