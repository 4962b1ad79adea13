"""Coupled logistic maps."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxperturb as jp
from jaxperturb.inference.statespace.family import build
from jaxperturb.inference.statespace.forms import Form
from jaxperturb.inference.statespace.growth import steps_from
from jaxperturb.inference.statespace.preparing import prepare

KEY = jax.random.key(0)
R, CROWDING = np.array([3.7, 3.5]), np.array([[3.7, 0.02], [0.1, 3.5]])


def coupled_maps(seed, rows=140):
    """A survey, and the true Jacobian of each step."""
    rng, x, slopes = np.random.default_rng(seed), [np.array([0.4, 0.2])], []
    for _ in range(rows):
        factor = R - CROWDING @ x[-1]
        slopes.append(np.diag(factor) - x[-1][:, None] * CROWDING)
        x.append(x[-1] * factor * rng.lognormal(0, 0.005, 2))
    values = x[:-1] * rng.lognormal(0, 0.03, (rows, 2))
    return jp.TimeSeries(np.arange(float(rows)), values), np.array(slopes[:-1])


def test_a_step_is_the_logistic_maps():
    series, _ = coupled_maps(0, 20)
    model, start = build(prepare(series, "auto", None, None), Form(False, "logistic"))
    x = np.random.default_rng(0).uniform(0.2, 0.8, (20, 2))
    factor, weights = R - x @ CROWDING.T, np.zeros(start.point.weights.shape)
    for i, terms in enumerate(model.growth.terms(np.log(x).T, 0)):
        weights[i, :3] = np.linalg.lstsq(terms[:3].T, factor[:, i] - 1)[0]
    ends, slopes = steps_from(model.growth, weights, np.log(x))
    # The smooth floor shifts a factor f by about 1e-4 / f.
    assert_allclose(np.exp(ends), x * factor, rtol=1e-3)
    assert_allclose(slopes, np.eye(2) - CROWDING * x[:, None] / factor[..., None], atol=5e-3)


def test_the_maps_are_recognised_and_their_slopes_found():
    series, truth = coupled_maps(0)
    fit = jp.StateSpace().fit(series, key=KEY)
    assert fit.models.query("density == 'logistic'")["weight"].sum() > 0.9
    assert np.abs(fit.linearization.steps - truth).mean() < 0.05


def test_uneven_samples_are_refused():
    series, _ = coupled_maps(0, 30)
    with pytest.raises(ValueError, match="evenly spaced"):
        jp.StateSpace(density="logistic").fit(
            jp.TimeSeries(np.asarray(series.ts) ** 1.2, series.values), key=KEY
        )


def test_a_fit_of_record_8_is_still_of_logistic_maps():
    """`coupled_maps(1, 50)`. Each model kept three draws."""
    fit = jp.load_fit(Path(__file__).parent / "statespace_record_8/statespace.npz")

    def error(fit):
        """Of the draws' slopes, which are worked out anew."""
        return np.abs(fit.ensemble(6, key=KEY).steps.mean(0) - coupled_maps(1, 50)[1]).mean()

    members = [
        m._replace(growth=dataclasses.replace(m.growth, simple_growth=np.array(False)))
        for m in fit.mixture.members
    ]
    ricker = dataclasses.replace(fit, mixture=dataclasses.replace(fit.mixture, members=members))
    assert error(fit) < error(ricker) / 2


@pytest.mark.parametrize("seed", range(3))
def test_maps_that_swing_in_step_do_not_pass_for_each_other(seed):
    """Unlinked two-point cycles. Each species' samples foretell the other's as well as its own."""
    rng, r, x = np.random.default_rng(seed), np.array([3.42, 3.36]), [np.array([0.45, 0.45])]
    for _ in range(139):
        x.append(r * x[-1] * (1 - x[-1]) * rng.lognormal(0, 0.008, 2))
    series = jp.TimeSeries(np.arange(140.0), x * rng.lognormal(0, 0.05, (140, 2)))
    # Two points cannot show the shape, which would blur the slopes.
    steps = jp.StateSpace(density="logistic").fit(series, key=KEY).linearization.steps
    truth = np.eye(2) * (r * (1 - 2 * np.array(x[:-1])))[:, None]
    assert np.abs(steps - truth).mean() < 0.1
