"""Wide libraries, and work that is batched to suit the device."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxperturb as jp
from jaxperturb._support import chunks
from jaxperturb._support.tracing import all_equations
from jaxperturb.inference.smap import solvers
from tests.references import ricker_series, smap_weights, weighted_fit

# Two blocks of focal points, and a table of products in several pieces.
ROWS, SPECIES = 271, 32
WIDE = np.random.default_rng(0).normal(size=(ROWS, SPECIES))


def series_of(values):
    return jp.TimeSeries(np.arange(len(values)), values)


def exact(values, row, theta, leave_out=True):
    x, y = values[:-1], values[1:]
    usable = np.isfinite(x + y).all(1)
    allowed = usable & ((np.arange(len(x)) != row) | (not leave_out))
    weights = smap_weights(x[usable], values[row], theta, allowed[usable])
    return weighted_fit(x[usable], y[usable], weights)


def test_a_wide_fit_with_gaps_is_weighted_least_squares():
    values = WIDE.copy()
    values[[20, 200], [3, 31]] = np.nan
    fit = jp.SMap(3.0, standardize=False).fit(series_of(values))
    assert np.isnan(fit.coefficients[200]).all()
    for row in 0, 19, 135, 136, 269, 270:
        intercept, slopes = exact(values, row, 3.0)
        assert_allclose(fit.coefficients[row], slopes, atol=1e-12)
        assert_allclose(fit.intercept[row], intercept, atol=1e-12)
    intercept, slopes = exact(values, ROWS - 1, 3.0, leave_out=False)
    assert_allclose(fit.forecast().values.ravel(), intercept + slopes @ values[-1], atol=1e-12)


def test_a_wide_fit_keeps_its_digits_when_nearly_collinear():
    values = WIDE.copy()
    values[:, 1] = values[:, 0] + 1e-6 * values[:, 1]
    with pytest.warns(jp.ReliabilityWarning, match="collinear"):
        fit = jp.SMap(3.0, standardize=False).fit(series_of(values))
    for row in 0, 135, 136, 270:
        slopes = exact(values, row, 3.0)[1]
        # The normal equations alone would be wrong in the fourth digit.
        assert_allclose(fit.coefficients[row], slopes, atol=1e-8 * np.abs(slopes).max())


def test_the_gradient_of_a_wide_fit():
    def slope(theta):
        return jp.SMap(theta, standardize=False).fit(series_of(WIDE)).coefficients[200, 4, 9]

    ahead, behind = (exact(WIDE, 200, 3.0 + step)[1][4, 9] for step in (1e-4, -1e-4))
    assert_allclose(jax.jit(jax.grad(slope))(3.0), (ahead - behind) / 2e-4, rtol=1e-6)


@jax.jit
def solved_or_redone(doubtful):
    """A sound fit has the slope 1/2, and a redone one its own number."""

    def redo(f, wanted):
        return jnp.full((1, 1), jnp.where(wanted, f, jnp.nan)), jnp.zeros((1, 1))

    gram, ones = jnp.where(doubtful, 0.0, 2.0)[None, None], jnp.ones((1, 1, len(doubtful)))
    return solvers.least_squares(gram, ones, ones[0], redo, rows=1200)


@given(st.lists(st.booleans(), min_size=11, max_size=11))
def test_just_the_doubtful_fits_are_redone(doubtful):
    slopes, projector = solved_or_redone(np.array(doubtful))
    assert_allclose(slopes.ravel(), np.where(doubtful, np.arange(11), 0.5))
    assert_allclose(projector.ravel(), ~np.array(doubtful))


def test_a_lone_point_is_not_redone_ahead_of_need():
    """XLA lifts out of a loop whatever does not depend on its state."""
    series = series_of(ricker_series(30))
    fit = jp.SMap(1.0).fit(series)
    text = jax.jit(lambda: fit.forecast().values).lower().compile().as_text()
    assert "geqrf" in text and "geqrf" not in text[text.index("\nENTRY") :]


@pytest.mark.filterwarnings("ignore::jaxperturb.ReliabilityWarning")
def test_an_accelerator_refits_many_draws_and_points_at_once(monkeypatch):
    # So local a fit is ill-conditioned at some points only.
    fit = jp.SMap(14.0).fit(series_of(ricker_series(41)))
    one_by_one = fit.ensemble(5, key=jr.key(1))
    jax.clear_caches()
    monkeypatch.setattr(chunks, "on_cpu", lambda: False)
    monkeypatch.setattr("jaxperturb.inference.smap.uncertainty._DRAWS_FLOATS", 10)
    together = fit.ensemble(5, key=jr.key(1))
    program = jax.make_jaxpr(lambda key: fit.ensemble(5, key=key).jacobians)(jr.key(1))
    jax.clear_caches()
    batches = [
        equation.invars[0].aval.shape[:-2]
        for equation in all_equations(program.jaxpr)
        if equation.primitive.name == "svd"
    ]
    assert batches == [(3, 41)]
    assert jax.tree.structure(together) == jax.tree.structure(one_by_one)
    assert_allclose(together.jacobians, one_by_one.jacobians, rtol=1e-6, atol=1e-6)
