import os
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxperturb as jp
from jaxperturb.models import Interpolated, Periodic, RosenzweigMacArthur, Trend


@pytest.mark.parametrize("name", ["yodzis", "upadhyay", "gilpin", "vano", "deyle"])
def test_models_reproduce_the_published_series(data, name):
    published = pd.read_csv(data / f"simulated/{name}_clean.csv").to_numpy()[250:254]
    states = jp.simulate(jp.scenarios.get(name).model, published[0, 1:], published[:, 0]).states
    assert_allclose(states, published[:, 1:], rtol=2e-3)


@pytest.mark.parametrize("name", jp.scenarios.names())
def test_every_scenario_is_complete(name):
    s = jp.scenarios.get(name)
    assert s.model(0.0, s.x0).shape == s.x0.shape == (len(s.species),)


@pytest.mark.parametrize(
    ("forcing", "value"),
    [
        (Periodic(1, 0.5, 10), 1.5),
        (Trend(1, 0.2), 1.5),
        (Interpolated([0, 5], [1, 2]), 1.5),
        (Periodic(Trend(1, 0.2), 0.5, 10), 2.0),
        (lambda t: t / 2, 1.25),
    ],
)
def test_any_parameter_can_follow_time(forcing, value):
    x = jnp.array([0.4, 2.0])
    assert_allclose(RosenzweigMacArthur(K=forcing)(2.5, x), RosenzweigMacArthur(K=value)(2.5, x))


def test_forcing_works_in_a_users_model_and_is_not_stepped_over():
    class Growth(jp.Flow):
        r: float

        def __call__(self, t, x):
            return self.r * x

    table = Interpolated([0, 0.97, 1], [0, 0, 2])
    assert jp.simulate(Growth(table), [1.0], [0, 1]).states[1, 0] == pytest.approx(
        np.exp(0.03), 1e-8
    )


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="hastings_powell_chaos"):
        jp.scenarios.get("hastings_chaos")
    with pytest.raises(ValueError, match=r"A must have shape \(2, 2\)"):
        jp.models.LotkaVolterra([1, 1], np.eye(3))


def test_importing_is_inert_and_float32_warns_once():
    program = """
import warnings, jax, numpy as np, jaxperturb as jp
[getattr(jp, name) for name in jp.__all__]
assert not jax.config.jax_enable_x64 and not jax.live_arrays()
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    s = jp.scenarios.get("rosenzweig_macarthur_cycle")
    rates = jp.growth_rates(jp.linearize(s.model, s.x0, np.arange(20) * 0.1), 1.5)
    x = np.random.default_rng(0).normal(size=(60, 2))
    slopes = jp.SMap(theta=0, leave_out=False).fit(jp.TimeSeries(np.arange(60), x)).coefficients
assert rates.max.dtype == slopes.dtype == np.float32
found = rates.min[0], rates.median[0], rates.max[0]
np.testing.assert_allclose(found, (-1.0719590, 0.2082486, 0.4356982), atol=1e-4)
exact = np.linalg.lstsq(np.c_[x[:-1], np.ones(59)], x[1:])[0][:2].T
np.testing.assert_allclose(slopes[0], exact, atol=1e-4)
assert len(caught) == 1 and "jax_enable_x64" in str(caught[0].message), caught
"""
    environment = {k: v for k, v in os.environ.items() if k != "JAX_ENABLE_X64"}
    result = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True)
    assert result.returncode == 0, result.stderr.decode()
