import functools

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxperturb as jp
from jaxperturb.inference.smap.tuning import tune_once
from tests.inference.test_smap import VALUES
from tests.references import smap_weights, weighted_fit

TS = np.arange(80.0)


def fit(values, smap=None, ts=TS, **options):
    return (smap or jp.SMap()).fit(jp.TimeSeries(ts, values, **options))


def by_hand(values, row, allowed, theta=2):
    z = values / np.nanstd(values, 0, ddof=1)
    weights = smap_weights(np.nan_to_num(z[:-1]), z[row], theta, allowed)
    return weighted_fit(np.nan_to_num(values[:-1]), np.nan_to_num(values[1:]), weights)[1]


def test_a_constant_species():
    with pytest.raises(jp.DataError, match="'x2' is constant at 4"):
        fit(VALUES * [1, 0, 1] + [0, 4, 0])


def test_identical_species_share_their_effect():
    with pytest.warns(jp.ReliabilityWarning) as caught:
        twins = fit(VALUES[:, [0, 1, 1]], jp.SMap(0.0))
    assert "'x2', 'x3' are collinear" in str(caught[0].message)
    single = by_hand(VALUES[:, :2], 9, TS[:-1] != 9, theta=0)
    assert_allclose(twins.coefficients[9, :2], single[:, [0, 1, 1]] * [1, 0.5, 0.5], rtol=1e-8)
    assert not twins.determined.any() and np.isnan(twins.standard_errors()).all()


def test_covers_that_sum_to_100():
    covers = 100 * VALUES / VALUES.sum(1, keepdims=True)
    with pytest.warns(jp.ReliabilityWarning) as caught:
        result = fit(covers, jp.SMap(0.0))
    assert "constant sum" in str(caught[0].message)
    intercept, slopes = weighted_fit(covers[:-1, :2], covers[1:], TS[:-1] != 9)
    assert_allclose(result.predictions[9], intercept + slopes @ covers[9, :2])


def test_repeated_states():
    values = np.vstack([VALUES[:40], VALUES[:40]])
    assert_allclose(fit(values).coefficients[5], by_hand(values, 5, TS[:-1] != 5), rtol=1e-8)


def test_too_few_rows():
    with pytest.raises(jp.DataError, match="4 complete pairs.*4 coefficients"):
        fit(VALUES[:5], ts=TS[:5])


def test_zeros_under_a_log_response():
    with pytest.raises(jp.DataError, match="'x1' is 0 at time 7"):
        fit(VALUES * (TS != 7)[:, None], jp.SMap(response="ricker"))


def test_huge_theta():
    with pytest.warns(jp.ReliabilityWarning, match=r"theta \(up to 500\)"):
        result = fit(VALUES, jp.SMap(500.0))
    assert np.isfinite(result.coefficients).all() and not result.determined.all()


def test_a_large_theta_keeps_its_digits():
    result, z = fit(VALUES, jp.SMap(25.0)), VALUES / VALUES.std(0)
    for row in range(0, 80, 8):
        weights = smap_weights(z[:-1], z[row], 25, TS[:-1] != row)
        with mpmath.workdps(100):
            x = mpmath.matrix(np.column_stack([np.ones(79), VALUES[:-1]]).tolist())
            weighted = x.T * mpmath.diag(weights.tolist())
            exact = mpmath.lu_solve(weighted * x, weighted * mpmath.matrix(VALUES[1:, 0].tolist()))
        assert_allclose(
            result.coefficients[row, 0], np.array(exact.tolist(), float)[1:, 0], rtol=1e-6
        )


def test_tiny_units_beside_huge_ones():
    units = np.array([1e-6, 1e9, 1])
    assert_allclose(
        fit(VALUES * units).coefficients,
        fit(VALUES).coefficients * units[:, None] / units,
        rtol=1e-8,
    )
    raw = fit(VALUES * units, jp.SMap(0.0, standardize=False)).coefficients
    assert_allclose(raw[3], by_hand(VALUES, 3, TS[:-1] != 3, 0) * units[:, None] / units, rtol=1e-8)


def test_missing_values_cost_only_their_pairs():
    values = VALUES.copy()
    values[0, 1] = values[30, 2] = np.nan
    result = fit(values)
    assert_allclose(
        result.coefficients[29], by_hand(values, 29, ~np.isin(TS[:-1], [0, 29, 30])), rtol=1e-8
    )
    assert np.flatnonzero(np.isnan(result.coefficients).any((1, 2))).tolist() == [0, 30]


@pytest.mark.parametrize("row", [0, 79])
def test_exclusion_radius_at_the_ends(row):
    found = fit(VALUES, jp.SMap(exclusion_radius=4)).coefficients[row]
    assert_allclose(found, by_hand(VALUES, row, np.abs(TS[:-1] - row) > 4), rtol=1e-8)


def test_a_slice_equals_a_mask_and_a_hole_is_a_gap():
    series = jp.TimeSeries(TS, VALUES)
    assert_array_equal(
        jp.SMap().fit(series[10:70]).coefficients,
        jp.SMap().fit(series[(TS >= 10) & (TS < 70)]).coefficients,
    )
    kept = (TS < 30) | (TS >= 50)
    holed = jp.SMap().fit(series[kept])
    assert_allclose(
        holed.coefficients[5], by_hand(VALUES[kept], 5, ~np.isin(np.arange(59), [5, 29])), rtol=1e-8
    )
    assert np.flatnonzero(np.isnan(jp.growth_rates(holed.linearization, 2).max)).tolist() == [
        28,
        29,
        58,
        59,
    ]


def test_replicates_share_a_library_but_no_pair_or_window():
    result = fit(VALUES, jp.SMap(exclusion_radius=1), TS % 40, replicate=["a"] * 40 + ["b"] * 40)
    assert_allclose(
        result.coefficients[38], by_hand(VALUES, 38, ~np.isin(TS[:-1], [37, 38, 39])), rtol=1e-8
    )
    table = jp.growth_rates(result.linearization, 1).to_dataframe()
    assert table[table["max"].isna()][["replicate", "time"]].to_numpy().tolist() == [
        ["a", 39],
        ["b", 39],
    ]
    assert result.forecast(2).values.shape == (2, 2, 3)


def test_uneven_sampling():
    rng = np.random.default_rng(0)
    ts, x = np.cumsum(rng.uniform(0.5, 1.5, 80)), [0.4]
    for span in np.diff(ts):
        x.append(x[-1] * np.exp(span * 2.2 * (1 - x[-1])))
    assert_allclose(fit(x, jp.SMap(response="growth"), ts).coefficients, -2.2)
    with pytest.raises(jp.DataError, match="resample"):
        fit(x, ts=ts)
    even = jp.TimeSeries(ts, x).resample(1.0)
    assert_allclose(even.values[:, 0], np.interp(even.ts, ts, x))


def test_covariates_enter_the_fit_but_not_the_jacobian():
    temperature, x = np.random.default_rng(0).normal(size=80), [1.0]
    for value in temperature[:-1]:
        x.append(0.6 * x[-1] + 2 * value + 1)
    result = fit(x, covariates={"temperature": temperature})
    assert_allclose(result.linearization.steps, np.full((79, 1, 1), 0.6))
    assert_allclose(result.covariate_coefficients, 2)
    rebuilt = result.intercept[:, 0] + result.coefficients[:, 0, 0] * np.array(x) + 2 * temperature
    assert_allclose(rebuilt, result.predictions[:, 0])
    first = 0.6 * x[-1] + 2 * temperature[-1] + 1
    assert_allclose(
        result.forecast(2, covariates=[[3.0]]).values[0, :, 0], [first, 0.6 * first + 7]
    )
    with pytest.raises(ValueError, match="future covariates"):
        result.forecast(2)


def test_a_kernel_in_time():
    found = fit(VALUES, jp.SMap(3.0, kernel="time")).coefficients[20]
    weights = smap_weights(TS[:-1, None], TS[20], 3, TS[:-1] != 20)
    assert_allclose(found, weighted_fit(VALUES[:-1], VALUES[1:], weights)[1], rtol=1e-8)


def test_delay_embedding_finds_its_lags_and_warns_about_short_horizons():
    x = [0.1, 0.2]
    for _ in range(298):
        x.append(1 - 1.4 * x[-1] ** 2 + 0.3 * x[-2])
    series = jp.TimeSeries(np.arange(300), x)
    tuned = jp.tune(jp.SMap(8.0), series, over={"lags": [1, 2, 3]})
    one_lag, two_lags, _ = tuned.to_dataframe()["loss"]
    assert tuned.estimator.lags > 1 and one_lag > 5 * two_lags
    lin = jp.SMap(8.0, lags=2).fit(series).linearization
    assert lin.species == ("x1", "x1 (lag 1)")
    assert_allclose(lin.steps[1:, 1], [[1, 0]] * 298)
    # This short orbit's own exponent, which is well below the attractor's 0.419.
    product = functools.reduce(np.matmul, [[[-2.8 * v, 0.3], [1, 0]] for v in x[-2:0:-1]])
    exponent = np.log(np.linalg.norm(product, 2)) / 298
    assert jp.lyapunov_spectrum(lin).exponents[0] == pytest.approx(exponent, abs=0.05)
    with pytest.warns(jp.ReliabilityWarning, match="delay coordinates"):
        jp.growth_rates(lin, 1)


@pytest.mark.parametrize(
    ("response", "over"),
    [("ricker", {"theta": None}), ("abundance", {"theta": (0, 2), "penalty": (0.01, 1)})],
)
def test_tuning_by_refitting_scores_as_the_grid_does(response, over):
    values = VALUES.copy()
    values[[5, 30], [0, 2]] = np.nan
    series = jp.TimeSeries(TS + 9 * (TS > 50), values, max_gap=2)
    smap = jp.SMap(response=response)
    refitted, grid = tune_once(smap, series, over), jp.tune(smap, series, over=over, method="grid")
    assert refitted.estimator == grid.estimator
    assert_allclose(refitted.trials[0].loss, grid.trials[0].loss, rtol=1e-10)
