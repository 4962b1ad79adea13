"""The mistakes of a first model, each with its own message."""

import math

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxperturb as jp


def test_a_plain_function_and_a_number_will_do():
    lin = jp.linearize(lambda t, x: -0.5 * x[0], 2.0, [0, 1])
    np.testing.assert_allclose([lin.states[1, 0] / 2, lin.steps[0, 0, 0]], np.exp(-0.5))


def assigning(t, x):
    x[0] = 1
    return x


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (lambda t, x: x if t > 1 else -x, TypeError, "Python `if`.*jnp.where"),
        (lambda t, x: np.exp(x), TypeError, "jnp.exp for np.exp"),
        (lambda t, x: np.array([x[1], x[0]]), TypeError, r"jnp.array\(\[...\]\)"),
        (lambda t, x: x * math.sin(t), TypeError, "math module"),
        (assigning, TypeError, r"\.at\[i\]\.set"),
        (lambda x, t: x, TypeError, "time first"),
        (lambda t, x, parameters: x, TypeError, r"\(t, x\) alone"),
        (jp.models.RosenzweigMacArthur, TypeError, "an instance"),
        (lambda t, x: None, ValueError, "returned nothing"),
        (lambda t, x: x * x[2], IndexError, "index 2 of an array of length 2.*counts from 0"),
        (lambda t, x: x * x[-3], IndexError, "index -3"),
        (lambda t, x: x[np.array([1, 2])], IndexError, "index 2"),
        (lambda t, x: x.at[2].set(0), IndexError, "index 2"),
        (lambda t, x: jnp.outer(x, x)[0, 2] * x, IndexError, "index 2"),
    ],
)
def test_a_mistake_in_the_equations_is_named(model, error, message):
    with pytest.raises(error, match=message):
        jp.simulate(model, [1.0, 2.0], [0, 1])


DATES = pd.date_range("2020-01-01", periods=2)


@pytest.mark.parametrize(
    "ts", [DATES, DATES.to_series(), list(DATES.date), DATES - DATES[0], DATES.tz_localize("UTC")]
)
def test_dates_are_refused_with_a_remedy(ts):
    with pytest.raises(ValueError, match="dates or durations.*timedelta64"):
        jp.simulate(lambda t, x: -x, 1.0, ts)


def test_whole_days_are_read_as_days_with_a_warning():
    with pytest.warns(jp.ReliabilityWarning, match="per day"):
        run = jp.simulate(lambda t, x: -x, 1.0, DATES.to_numpy().astype("datetime64[D]"))
    np.testing.assert_allclose(run.states[1], np.exp(-1))


class Troubled(jp.Flow):
    """One model for every failure, so that they share a compilation."""

    square: float = 0.0
    drain: float = 0.0
    pole: float = 0.0
    tracking: float = 0.0

    def __call__(self, t, x):
        rate = (
            self.square * x**2 - self.drain - self.pole / x - self.tracking * (x - 2 - jnp.cos(t))
        )
        return rate + 0 * jnp.sqrt(self.drain * x)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Troubled(square=1.0), "'hare' grows without bound near t = 1"),
        (Troubled(drain=1.0), "returns NaN or infinity for 'hare' near t = 1"),
        (Troubled(pole=1.0), "rates become infinite near t = 0.5"),
        (Troubled(tracking=1e8), "is stiff.*Kvaerno5"),
        (Troubled(tracking=0.01), "300 steps reached only.*max_steps"),
    ],
)
def test_each_failure_has_its_own_cause(model, message):
    with pytest.raises(jp.SolveError, match=message) as caught:
        jp.simulate(model, 1.0, [0, 1e4], solver=jp.Solver(max_steps=300), species=["hare"])
    assert ("Kvaerno5" in str(caught.value)) == ("stiff" in message)


def test_a_map_that_fails_says_how():
    class Power(jp.Map):
        def __call__(self, t, x):
            return (x - 1) ** 2.5

    with pytest.raises(jp.SolveError, match="without bound"):
        jp.simulate(Power(), 5.0, np.arange(20))
    with pytest.raises(jp.SolveError, match="NaN or infinity .* near t = 1"):
        jp.simulate(Power(), 1.5, np.arange(20))


def test_pulses_never_give_nan_in_silence():
    with pytest.warns(jp.ReliabilityWarning) as caught:
        jp.pulse_response(lambda t, x: x * (x - 1), [[0.5]], [[[0.1], [2.0], [0.0]]], 3.0)
    failed, faded = (str(warning.message) for warning in caught)
    assert "1 of 3 pulses could not be followed" in failed and "without bound" in failed
    assert "1 of 3 pulses have a growth rate of NaN" in faded
