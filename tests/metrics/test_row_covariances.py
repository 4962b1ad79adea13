"""A pulse covariance per row, in `sensitivity` and `growth_rates`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxperturb as jp
from tests.references import central_difference

RNG = np.random.default_rng(0)
JACOBIANS, ROOTS = RNG.normal(size=(2, 6, 3, 3))
MEANS = RNG.normal(size=(6, 3))
COVARIANCES = ROOTS @ ROOTS.swapaxes(1, 2)
GAPPED = COVARIANCES.copy()
GAPPED[1, 0, 2] = np.nan
UNKNOWN = np.full((3, 3), np.nan)


def flow(jacobians=JACOBIANS):
    return jp.Linearization.from_jacobians(np.arange(6), jacobians)


def propagator(row, tau, frozen):
    if frozen:
        return scipy.linalg.expm(tau * JACOBIANS[row])
    product = np.eye(3)
    for later in range(row, row + tau):
        product = (scipy.linalg.expm(JACOBIANS[later]) if later < 5 else UNKNOWN) @ product
    return product


@pytest.mark.parametrize(
    ("tau", "frozen", "per_row"),
    [
        ([1, 3], False, False),
        ([2, 1, 3, 1, 1, 1], False, True),
        ([0.3, 2], True, False),
        ([0.3, 2, 1, 0.1, 0.7, 1.5], True, True),
    ],
)
def test_each_row_takes_its_own_covariance_and_a_gap_spoils_no_other(tau, frozen, per_row):
    options = {"frozen": frozen, "per_row": per_row, "covariance": GAPPED}
    spread = jp.sensitivity(flow(), tau, **options)
    rates = jp.growth_rates(flow(), tau, mean=MEANS, **options)
    for index in np.ndindex(rates.median.shape):
        row, length = index[0], tau[index[-1]]
        phi = propagator(row, length, frozen)
        initial = UNKNOWN if row == 1 else COVARIANCES[row]
        moment = initial + np.outer(MEANS[row], MEANS[row])
        median = np.log(np.trace(phi @ moment @ phi.T) / np.trace(moment)) / 2 / length
        assert_allclose(rates.median[index], median)
        assert_allclose(spread.covariance[index], phi @ initial @ phi.T)
        if np.isfinite(median):
            volume = 2 * np.linalg.slogdet(phi @ ROOTS[row])[1]
            assert_allclose(spread.log_volume[index], volume)
    assert all(np.isnan(part[1]).all() for part in (spread.rank, spread.share, spread.log_volume))
    assert np.isfinite(rates.max[1]).all() and np.isfinite(rates.min[1]).all()


def test_the_instantaneous_limit():
    rates = jp.growth_rates(flow(), [0, 1e-7], frozen=True, covariance=GAPPED)
    expected = np.einsum("tij,tji->t", JACOBIANS, GAPPED) / np.einsum("tii->t", GAPPED)
    assert_allclose(rates.median[:, 0], expected)
    assert_allclose(rates.median[:, 1], expected, atol=1e-5)


def test_long_series_keep_their_rows_aligned():
    # Without a covariance per row, a series this long is cut into padded blocks.
    variances = np.random.default_rng(1).uniform(1, 2, (50_000, 2))
    steps = np.tile(np.diag([2.0, 1]), (len(variances), 1, 1))
    lin = jp.Linearization.from_jacobians(np.arange(len(steps)), steps, "discrete")
    found = jp.growth_rates(lin, 1, covariance=variances[..., None] * np.eye(2)).median
    assert_allclose(found[:-1], np.log(variances @ [4, 1] / variances.sum(1))[:-1] / 2)


def test_gradients_ignore_rows_that_are_unknown_or_have_no_pulse():
    @jax.jit
    def summary(p):
        roots = ROOTS + p[0] * np.eye(3)
        covariances = (roots @ roots.mT).at[1].set(jnp.nan).at[2].set(0)
        lin, options = flow(JACOBIANS * p[1]), {"covariance": covariances}
        spread = jp.sensitivity(lin, 1, **options)
        rates = jp.growth_rates(lin, 1, mean=(MEANS * p[2]).at[2].set(0), **options)
        parts = spread.share[:, 0] + spread.log_correlation + spread.covariance[:, 0, 1]
        return (parts + rates.median)[np.array([0, 3, 4])].sum()

    p = jnp.array([0.5, 0.8, 1.2])
    expected = central_difference(summary, p)
    assert np.isfinite(expected).all()
    assert_allclose(jax.grad(summary)(p), expected, rtol=1e-6)


def test_batches_of_covariances_and_intervals():
    def metric(lin, covariance=GAPPED):
        options = {"steps": 1, "covariance": covariance}
        return jp.sensitivity(lin, **options).expected, jp.growth_rates(lin, **options).median

    expected, median = metric(flow())
    many = jax.vmap(lambda covariance: metric(flow(), covariance))(jnp.stack([GAPPED, 4 * GAPPED]))
    assert_allclose(many[0], [expected, 4 * expected])
    assert_allclose(many[1], [median, median])
    # Adding c·I to every Jacobian adds c to the rates.
    ensemble = jax.vmap(lambda c: flow(JACOBIANS + c * np.eye(3)))(jnp.arange(1, 100) / 100)
    upper = jp.intervals(metric, ensemble).upper
    assert_allclose(upper[0], expected * np.exp(2 * 0.95))
    assert_allclose(upper[1], median + 0.95)


def changed(row, matrix):
    return np.where(np.arange(6)[:, None, None] == row, matrix, GAPPED)


@pytest.mark.parametrize("metric", [jp.sensitivity, jp.growth_rates])
@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        (COVARIANCES[:5], r"\(3, 3\), or \(6, 3, 3\) for one per row, got \(5, 3, 3\)"),
        (np.ones((6, 3)), r"got \(6, 3\)"),
        (changed(4, np.tri(3)), r"covariance\[4\] must be symmetric"),
        (changed(3, np.diag([1, -1e-9, 1])), r"covariance\[3\] must be positive semidefinite"),
        (changed(2, np.inf), r"covariance\[2, 0, 0\] is inf"),
        (UNKNOWN, "must be finite"),
    ],
)
def test_mistakes_name_their_row(metric, covariance, message):
    with pytest.raises(ValueError, match=message):
        metric(flow(), 1, covariance=covariance)


def test_a_row_without_a_pulse_has_no_growth_rate():
    with pytest.raises(ValueError, match="both zero in row 3"):
        jp.growth_rates(flow(), 1, covariance=changed(3, 0))
