import jax
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import ElasticNet, LinearRegression, Ridge

import jaxperturb as jp
from jaxperturb.inference.smap.surrogates import _surrogate
from jaxperturb.inference.smap.uncertainty import resampled_counts
from tests.inference.test_smap import SERIES, VALUES
from tests.references import central_difference, smap_weights, weighted_fit

KEY = jr.key(0)
ALLOWED = np.array([[1, 0, 1], [0, 1, 0], [0, 1, 1]], bool)
PAIRS = [("x3", "x1"), ("x2", "x3")]
SCALE = VALUES.std(0, ddof=1)
Z = VALUES / SCALE


def delayed(x, earlier):
    return x * np.exp(2.6 - x - 0.15 * earlier)


def test_spaced_lags_recover_a_delayed_map_its_products_and_its_exponent():
    xs = [0.5, 1.0, 1.5, 2.0]
    for _ in range(146):
        xs.append(delayed(xs[-1], xs[-4]))
    xs = np.array(xs)
    fit = jp.SMap(1.0, "ricker", lags=2, lag_spacing=3).fit(jp.TimeSeries(np.arange(150), xs))
    assert_allclose(fit.coefficients[3:, 0], np.tile([-1, -0.15], (147, 1)), atol=1e-8)
    assert list(fit.to_dataframe()["source"][:2]) == ["x1", "x1 (lag 3)"]
    lin = fit.linearization
    assert lin.delay == 3 and lin.species == ("x1", "x1 (lag 1)", "x1 (lag 2)", "x1 (lag 3)")

    def run(state, steps):
        for _ in range(steps):
            state = np.append(delayed(state[0], state[3]), state[:3])
        return state

    expected = central_difference(lambda state: run(state, 7), xs[20:16:-1], 1e-6)
    assert_allclose(np.linalg.multi_dot(lin.steps[20:27][::-1]), expected, atol=1e-6)
    # Benettin's method with two trajectories, which needs no Jacobian.
    direction, logs = np.eye(4)[0], []
    for row in range(3, 149):
        state = xs[row - 3 : row + 1][::-1]
        direction = (run(state + 1e-7 * direction, 1) - run(state - 1e-7 * direction, 1)) / 2e-7
        logs.append(np.log(np.linalg.norm(direction)))
        direction /= np.linalg.norm(direction)
    assert_allclose(jp.lyapunov_spectrum(lin).exponents[0], np.mean(logs), atol=1e-6)
    ahead = [run(xs[:-5:-1], steps)[0] for steps in range(1, 7)]
    assert_allclose(fit.forecast(6).values[0, :, 0], ahead, rtol=1e-6)
    futures = fit.forecast_ensemble(6, 2, key=KEY, change={"x1": -0.5})
    assert_allclose(futures.states[0, -1], run(xs[:-5:-1] * [0.5, 1, 1, 1], 6), rtol=1e-6)


def patchy():
    """Two replicates, with a skipped sample and two missing cells."""
    values, ts = VALUES.copy(), np.r_[0:20, 21:41, 0:40]
    values[[30, 78], 1] = np.nan
    return jp.TimeSeries(ts, values, replicate=np.repeat(["a", "b"], 40))


def by_hand(series, row, counts=1):
    """The slopes and the prediction with lags 0 and 2 and `ALLOWED`, from tables made by pandas."""
    values = np.asarray(series.values)
    stretch = np.cumsum(np.diff(series.ts, prepend=np.inf) != 1)
    runs = pd.DataFrame(values).groupby(stretch)
    x, y = np.hstack([values, runs.shift(2)]), runs.shift(-1).to_numpy()
    usable = np.isfinite(np.hstack([x, y])).all(1) & (np.arange(len(x)) != row) & (counts > 0)
    z = x / np.tile(np.nanstd(values, 0, ddof=1), 2)
    weights = (smap_weights(z, z[row], 2, usable) * counts)[usable]
    slopes, predicted = np.zeros((3, 6)), np.zeros(3)
    for i, columns in enumerate(np.tile(ALLOWED, 2)):
        intercept, own = weighted_fit(x[usable][:, columns], y[usable][:, [i]], weights)
        slopes[i, columns] = own[0]
        predicted[i] = intercept[0] + slopes[i] @ x[row]
    return slopes, predicted - y[row]


BOTH = jp.SMap(2.0, lags=2, lag_spacing=2, links=PAIRS)


def test_fit_bootstrap_and_tuning_with_both_on_a_patchy_series():
    series = patchy()
    fit = BOTH.fit(series)
    lacking = [0, 1, 20, 21, 30, 32, 40, 41, 78]
    assert list(np.flatnonzero(np.isnan(fit.coefficients).any((1, 2)))) == lacking
    rows = np.setdiff1d(np.arange(80), lacking)
    slopes, errors = map(np.array, zip(*(by_hand(series, row) for row in rows), strict=True))
    assert_allclose(fit.coefficients[rows], slopes, rtol=1e-7)
    assert np.isnan(fit.linearization.motion[31]).nonzero()[0].tolist() == [7]
    drawn, counts = fit.ensemble(2, key=KEY), np.asarray(resampled_counts(KEY, 2, 80))
    assert_allclose(drawn.steps[1, 50, :3][:, np.r_[:3, 6:9]], by_hand(series, 50, counts[1])[0])
    assert not drawn.steps[1, 50, :3, 3:6].any()
    errors = errors[np.isfinite(errors).all(1)] / np.nanstd(series.values, 0, ddof=1)
    tuned = jp.tune(BOTH, series, over={"theta": [2.0]}, method="grid")
    assert_allclose(tuned.loss, np.sqrt((errors**2).mean(0)).mean())
    assert (tuned.estimator.lag_spacing, tuned.estimator.links) == (2, BOTH.links)
    with pytest.raises(jp.DataError, match="lacks a value"):
        fit.forecast(2)


def test_a_rolling_fit_with_both():
    series = jp.TimeSeries(np.arange(80), VALUES)
    rolling = BOTH.fit_rolling(series, 40, thetas=None)
    assert_allclose(rolling.coefficients[10], by_hand(series[10:50], 39)[0], rtol=1e-7)
    assert_array_equal(rolling.states[10], VALUES[49:46:-1].ravel())
    with pytest.raises(ValueError, match=r"window.*9"):
        BOTH.fit_rolling(series, 8)


def test_surrogates_follow_the_linear_model_with_both():
    series = patchy()
    fake = np.asarray(jax.jit(_surrogate)(BOTH, series, KEY).values)
    assert_array_equal(np.isnan(fake), np.isnan(series.values))
    rows = np.setdiff1d(np.arange(80), [0, 1, 19, 20, 21, 29, 30, 32, 39, 40, 41, 77, 78, 79])
    for i, columns in enumerate(np.tile(ALLOWED, 2)):
        real, drawn = (np.hstack([x[rows], x[rows - 2]])[:, columns] for x in (VALUES, fake))
        model = LinearRegression().fit(real, VALUES[rows + 1, i])
        residuals = VALUES[rows + 1, i] - model.predict(real)
        shocks = fake[rows + 1, i] - model.predict(drawn)
        assert np.abs(shocks[:, None] - residuals).min(1).max() < 1e-8
        assert not np.allclose(shocks, residuals)


@pytest.mark.parametrize(("penalty", "l1_ratio"), [(0.0, 0.0), (0.1, 0.0), (0.05, 0.7)])
def test_links_against_scikit_learn(penalty, l1_ratio):
    fit = jp.SMap(2.0, penalty=penalty, l1_ratio=l1_ratio, links=ALLOWED).fit(SERIES)
    assert fit.determined.all() and not fit.coefficients[:, ~ALLOWED].any()
    for row in 3, 79:
        weights = smap_weights(Z[:-1], Z[row], 2, np.arange(79) != row)
        model = Ridge(penalty * weights.sum())
        if l1_ratio:
            model = ElasticNet(penalty, l1_ratio=l1_ratio, tol=1e-13)
        for i, columns in enumerate(ALLOWED):
            model.fit(Z[:-1, columns], Z[1:, i], weights)
            found = (fit.coefficients[row, i] * SCALE / SCALE[i])[columns]
            assert_allclose(found, model.coef_, atol=1e-8)
            assert_allclose(fit.intercept[row, i] / SCALE[i], model.intercept_, atol=1e-8)


def test_standard_errors_with_links_are_those_of_the_smaller_regressions():
    errors = jp.SMap(0.0, leave_out=False, links=ALLOWED).fit(SERIES).standard_errors()
    assert not errors[:, ~ALLOWED].any()
    for i, columns in enumerate(ALLOWED):
        design = np.column_stack([np.ones(79), VALUES[:-1, columns]])
        noise = np.linalg.lstsq(design, VALUES[1:, i])[1] / (79 - design.shape[1])
        expected = np.sqrt(noise * np.diag(np.linalg.inv(design.T @ design)))[1:]
        assert_allclose(errors[7, i, columns], expected)


def test_the_gradient_with_links():
    @jax.jit
    def slopes(p):
        return jp.SMap(p[0], penalty=p[1], l1_ratio=0.5, links=PAIRS).fit(SERIES).coefficients[9]

    p = np.array([2.0, 0.02])
    assert_allclose(jax.jit(jax.jacrev(slopes))(p), central_difference(slopes, p, 1e-6), atol=1e-5)


def test_twins_matter_only_where_both_may_act():
    values = VALUES[:, [0, 0, 2]]
    assert jp.SMap(links=ALLOWED).fit(jp.TimeSeries(SERIES.ts, values)).determined.all()
    values = VALUES[:, [0, 2, 2]]
    with pytest.warns(jp.ReliabilityWarning) as caught:
        fit = jp.SMap(links=ALLOWED).fit(jp.TimeSeries(SERIES.ts, values))
    assert "'x2', 'x3' are collinear" in str(caught[0].message) and not fit.determined.any()
    z = Z[:, [0, 2, 2]]
    weights = smap_weights(z[:-1], z[5], 2, np.arange(79) != 5)
    slope = weighted_fit(values[:-1, 2:], values[1:, 2:], weights)[1].item()
    assert_allclose(fit.coefficients[5, 1:], [[0, slope, 0], [0, slope / 2, slope / 2]])


def test_the_forms_of_links_agree():
    table = pd.DataFrame(ALLOWED, SERIES.species, SERIES.species).iloc[::-1, ::-1]
    expected = jp.SMap(links=ALLOWED).fit(SERIES).coefficients
    assert_array_equal(jp.SMap(links=table).fit(SERIES).coefficients, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lag_spacing": -2}, "lag_spacing"),
        ({"lag_spacing": 1.5}, "lag_spacing"),
        ({"lags": 3, "lag_spacing": 50}, "smaller lag_spacing"),
        ({"links": [("wolf", "x1")]}, "each name in links"),
        ({"links": np.eye(2)}, "links must have shape"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jp.SMap(**options).fit(SERIES)
