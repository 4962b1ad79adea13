"""Switches in time and state, against closed forms and SciPy."""

import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad, solve_ivp

import jaxperturb as jp

DAILY = np.random.default_rng(0).random(40)
PEAK = 0.5 - np.arcsin(0.999) / np.pi
# Each is a rate g(t) with its integral from −6 to 114.
SEASONS = {
    "a week by remainder": (lambda t: (t % 1 > 0.27) & (t % 1 < 0.29), 120 * 0.02),
    "the peak of a sine": (lambda t: jnp.sin(2 * np.pi * t) > 0.999, 120 * PEAK),
    "the trough of a cosine": (lambda t: jnp.cos(2 * np.pi * t) < -0.999, 120 * PEAK),
    "a narrow triangle": (lambda t: jnp.maximum(0, 1 - jnp.abs(t - 57.3) / 0.01), 0.01),
    "every third week": (lambda t: (t // 7) % 3 == 1, 5 * 7 + 2),
    "a daily table": (
        lambda t: jnp.asarray(DAILY)[t.astype(int) % 40] * (t > 0) * (t < 40),
        DAILY.sum(),
    ),
    "a spike between knots": (
        jp.models.Interpolated([0, 80, 80.01, 80.02, 90], [0, 0, 5, 0, 0]),
        0.05,
    ),
    "a branch": (lambda t: jax.lax.cond(t > 3, lambda: 1.0 * (t < 3.001), lambda: 0.0), 0.001),
    "a loop": (
        lambda t: jax.lax.fori_loop(0, 3, lambda i, n: n + ((t > i) & (t < i + 0.001)), 0.0),
        0.003,
    ),
    "a root that starts at zero": (
        lambda t: jnp.sqrt(jnp.clip(1 - (t - 50) ** 2, 0, None)),
        quad(lambda t: np.sqrt(1 - t**2), -1, 1)[0],
    ),
}


def integral(rate, **options):
    return jp.simulate(lambda t, x: rate(t) + 0 * x, 1.0, [-6, 114], **options).states[-1, 0] - 1


@pytest.mark.filterwarnings("error")
def test_no_short_event_is_stepped_over():
    rates, expected = zip(*SEASONS.values(), strict=True)
    # Alone, so that no other event's stops can help.
    for rate, area in zip(rates, expected, strict=True):
        np.testing.assert_allclose(integral(rate), area, rtol=1e-7)


@pytest.mark.parametrize("method", [diffrax.Tsit5(), diffrax.Kvaerno5()])
def test_a_users_method_finds_events_too(method):
    rate, area = SEASONS["a week by remainder"]
    np.testing.assert_allclose(integral(rate, solver=method), area, rtol=1e-9)


@pytest.mark.parametrize("solver", [jp.Solver(max_step=0.02), jp.Solver(jump_times=57.3)])
def test_a_narrow_smooth_bump_is_found_when_declared(solver):
    area = integral(lambda t: jnp.exp(-(((t - 57.3) / 0.01) ** 2)), solver=solver)
    np.testing.assert_allclose(area, 0.01 * np.sqrt(np.pi), rtol=1e-6)


def test_jump_times_serve_a_callback():
    def rate(t):
        like = jax.ShapeDtypeStruct((), float)
        return jax.pure_callback(lambda t: np.float64(3 < t < 3.001), like, t)

    np.testing.assert_allclose(integral(rate, solver=jp.Solver(jump_times=[3, 3.001])), 0.001)


@pytest.mark.parametrize(
    ("rate", "cause"),
    [
        (lambda t: jax.lax.while_loop(lambda s: s > 200, lambda s: s - 1, t), "while loop"),
        (lambda t: jnp.sort(jnp.array([t, 200.0]))[0], "sort"),
        (lambda t: 1.0 * (t == 5), "Impulsive"),
    ],
)
def test_what_cannot_be_followed_is_named(rate, cause):
    with pytest.warns(jp.ReliabilityWarning, match=cause):
        jax.eval_shape(lambda: integral(rate))


def test_a_solver_that_does_not_stop_at_thresholds_says_so():
    def model(t, x):
        return x * (1 - x) * jnp.where(x > 0.5, 1, 2)

    with pytest.warns(jp.ReliabilityWarning, match="does not stop at the model's thresholds"):
        jax.eval_shape(lambda: jp.community.response_intensity(model, [1.0], [[-0.7]]))
    series = jp.TimeSeries(np.arange(9), np.linspace(1, 2, 9)[:, None])
    with warnings.catch_warnings(action="error"), pytest.raises(Warning, match="fixed steps"):
        jp.LatentODE(Braked(2.0)).fit(series, key=jax.random.key(0))


class Braked(jp.Flow):
    """Each species grows at `fast` up to its threshold, and at `slow` above it."""

    threshold: jax.Array
    fast: float = 1.0
    slow: float = 0.2

    def __call__(self, t, x):
        return x * jnp.where(x > self.threshold, self.slow, self.fast)


def whole_propagator(lin):
    return np.linalg.multi_dot([*np.asarray(lin.steps)[::-1], np.eye(len(lin.species))])


@pytest.mark.parametrize("x0", [[1.0, 1.5], [1.0, 1.0]], ids=["in turn", "at once"])
@pytest.mark.parametrize("middle", [0.1, np.log(2)], ids=["between outputs", "at an output"])
def test_a_threshold_puts_a_jump_in_the_propagator(x0, middle):
    # x(2) = c exp(0.2 (2 − log(c/x₀))), so ∂x/∂x₀ = 0.2 x/x₀ and ∂x/∂c = 0.8 x/c.
    x0, ts = np.array(x0), [0, middle, 2]
    end = 2 * np.exp(0.2 * (2 - np.log(2 / x0)))
    lin = jp.linearize(Braked(jnp.full(2, 2.0)), x0, ts)
    np.testing.assert_allclose(lin.states[-1], end, rtol=1e-9)
    np.testing.assert_allclose(whole_propagator(lin), np.diag(0.2 * end / x0), 1e-7, 1e-12)
    slopes = jax.jacfwd(lambda c: jp.simulate(Braked(c), x0, ts).states[-1])(jnp.full(2, 2.0))
    np.testing.assert_allclose(slopes, np.diag(0.8 * end / 2), 1e-7, 1e-12)


def test_one_threshold_tested_twice_is_not_taken_for_sliding():
    def model(t, x):
        return 1 - 5 * (x > 2) + jnp.where(x <= 2, 0, 7)

    lin = jp.linearize(model, 1.0, [0, 2])
    np.testing.assert_allclose([lin.states[-1, 0], lin.steps[0, 0, 0]], [5, 3])


def test_a_fixed_quota_ends_at_extinction_and_stays_there():
    def model(t, x):
        return x * (1 - x) - jnp.where(x > 0, 0.4, 0)

    lin = jp.linearize(model, 0.5, [0, 5, 100])
    assert (lin.states[1:] == 0).all() and lin.steps[0] == 0


def test_sliding_is_refused_by_name():
    def model(t, x):
        return x * (1 - x) - jnp.array([0, 1]) * jnp.where(x > 0.5, 0.6 * x, 0)

    with pytest.raises(jp.SolveError, match="t = 2.197.* sliding along a threshold in 'cod'"):
        jp.simulate(model, [0.1, 0.1], np.arange(5), species=["sprat", "cod"])


def test_an_equilibrium_on_a_corner_is_reached():
    run = jp.simulate(lambda t, x: x * (1 - x) - jnp.maximum(x - 1, 0), 0.1, [0, 50, 500])
    np.testing.assert_allclose(run.states[1:], 1)


@pytest.mark.parametrize(
    "guard",
    [lambda x: jnp.maximum(x, 0), lambda x: jnp.where(x > 0, x, 0), jax.nn.relu, jnp.abs],
)
def test_a_guard_keeps_the_invasion_rate(guard):
    def model(t, x):
        return guard(x) * (jnp.array([1, 0.8]) - jnp.array([[1, 0.5], [0.3, 1]]) @ guard(x))

    lin = jp.linearize(model, [1.0, 0.0], [0, 2])
    np.testing.assert_allclose(lin.jacobians[0, 1, 1], 0.5)
    np.testing.assert_allclose(lin.steps[0, 1, 1], np.exp(1), rtol=1e-7)


class Fishery(jp.Flow):
    """Prey limited by the scarcer of two needs, and a predator fished in season if prey abound."""

    opens: float
    lasts: float
    trigger: float
    effort: float
    ceiling: float
    unit: float = 1.0

    def __call__(self, t, x):
        prey, predator = x[0] / self.unit, x[1]
        in_season = (t - self.opens) % 3 < self.lasts
        catch = jnp.where(in_season & (prey > self.trigger), self.effort, 0)
        growth = jnp.minimum(self.ceiling, 2 - prey / 2)
        return x * jnp.array([growth - predator, prey - 1 - catch])


def fishery_by_scipy(model, x0, end):
    def rate(t, x, fished):
        growth = min(model.ceiling, 2 - x[0] / 2)
        return x * [growth - x[1], x[0] - 1 - model.effort * fished]

    def threshold(t, x, fished):
        return x[0] - model.trigger

    openings = model.opens + 3 * np.arange(-1, end / 3 + 1)
    stops = np.append(openings, openings + model.lasts)
    t, x, above = 0.0, np.array(x0), x0[0] > model.trigger
    for stop in [*np.sort(stops[(stops > 0) & (stops < end)]), end]:
        in_season = ((t + stop) / 2 - model.opens) % 3 < model.lasts
        while t < stop:
            threshold.terminal, threshold.direction = True, -1 if above else 1
            options = {"events": threshold, "args": [in_season and above], "max_step": 0.05}
            run = solve_ivp(rate, (t, stop), x, "DOP853", rtol=1e-12, atol=1e-14, **options)
            t, x, above = run.t[-1], run.y[:, -1], above ^ (run.status == 1)
    return x


def random_fishery(seed):
    rng = np.random.default_rng(seed)
    values = rng.uniform([0, 0.05, 0.7, 0.3, 1.3], [3, 2.5, 1.3, 3, 1.7])
    return Fishery(*map(float, values)), rng.uniform(0.3, 2.5, 2)


SEEDS = st.integers(0, 10**6)
TIMES = np.linspace(0, 8, 5)


@given(SEEDS)
def test_a_random_fishery_matches_scipy_with_events(seed):
    model, x0 = random_fishery(seed)
    end = jp.linearize(model, x0, TIMES).states[-1]
    np.testing.assert_allclose(end, fishery_by_scipy(model, x0, 8), rtol=1e-7)


@given(SEEDS)
def test_propagators_agree_with_tiny_pulses(seed):
    model, x0 = random_fishery(seed)
    pulses = 1e-7 * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    deviation = jp.pulse_response(model, [x0], pulses[None], 8.0).deviation[0]
    expected = (deviation[:2] - deviation[2:]).T / 2e-7
    found = whole_propagator(jp.linearize(model, x0, TIMES))
    np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())


@given(SEEDS, st.floats(-9, 9))
def test_results_do_not_depend_on_output_times_or_units(seed, digits):
    (model, x0), units = random_fishery(seed), np.array([10**digits, 1])
    other_times = np.array([0, *np.sort(np.random.default_rng(seed).uniform(0, 1, 3)), 8])
    lin = jp.linearize(model, x0, TIMES)
    other = jp.linearize(jp.with_parameters(model, unit=units[0]), x0 * units, other_times)
    np.testing.assert_allclose(other.states[-1] / units, lin.states[-1], rtol=1e-7)
    expected, found = whole_propagator(lin), whole_propagator(other.rescale(units))
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


@jax.jit
def fragility(values, x0):
    lin = jp.linearize(Fishery(*values), x0, TIMES)
    return jnp.array([lin.states[-1].sum(), jp.growth_rates(lin, steps=4).max[0]])


fragility_slopes = jax.jit(jax.jacrev(fragility))


@settings(max_examples=12)
@given(SEEDS)
def test_gradients_agree_with_finite_differences(seed):
    model, x0 = random_fishery(seed)
    values, step = np.array(jax.tree.leaves(model)[:5]), 1e-5
    expected = [fragility(values + h, x0) - fragility(values - h, x0) for h in step * np.eye(5)]
    expected = np.transpose(expected) / (2 * step)
    np.testing.assert_allclose(fragility_slopes(values, x0), expected, rtol=1e-3, atol=1e-3)


def test_reverse_mode_by_many_parameters_finds_every_seasons_end():
    # x(20) = exp(Σ (2 endₖ − 1)), and half of the ends fall on output times.
    ends = np.where(np.arange(20) % 2, 0.5, np.linspace(0.2, 0.8, 20))

    def log_end(ends):
        def model(t, x):
            return x * jnp.where(t % 1 < ends[jnp.floor(t).astype(int)], 1, -1)

        return jnp.log(jp.simulate(model, 1.0, np.arange(41) / 2).states[-1, 0])

    value, slopes = jax.value_and_grad(log_end)(jnp.asarray(ends))
    np.testing.assert_allclose(value, (2 * ends - 1).sum(), atol=1e-8)
    np.testing.assert_allclose(slopes, 2, rtol=1e-7)


def test_a_sweep_follows_thresholds_and_marks_sliding():
    def end(slow):
        return {"x": jp.simulate(Braked(2.0, slow=slow), 1.0, [0, 2]).states[-1, 0]}

    table = jp.sweep(end, {"slow": [0.2, 0.5, -1.0]}, gradient=True, progress=False)
    assert list(table["ok"].values) == [True, True, False]
    expected = 2 * np.exp(np.array([0.2, 0.5]) * (2 - np.log(2)))
    np.testing.assert_allclose(table["x"][:2], expected, rtol=1e-8)
    np.testing.assert_allclose(table["d_x_d_slow"][:2], expected * (2 - np.log(2)), rtol=1e-7)
