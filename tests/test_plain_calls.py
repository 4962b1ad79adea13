"""Plain calls share compiled programs between lengths and horizons, and change no result."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental import xla_metadata
from numpy.testing import assert_allclose

import jaxperturb as jp
from jaxperturb._support import cores, one_kernel
from jaxperturb.linearization import windows
from jaxperturb.metrics.growth import window_rates
from tests.references import svd_rates

MODEL, START = jp.models.RosenzweigMacArthur(K=jp.models.Periodic(1.2, 0.3, 7)), [0.5, 4.0]


@contextlib.contextmanager
def compilations():
    found = []

    def note(event, duration, **_):
        found.extend([event] * event.endswith("jaxpr_to_mlir_module_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def cell(rows, steps):
    lin = jp.linearize(MODEL, START, np.arange(rows) / 4)
    return lin.states, jp.growth_rates(lin, steps=steps).max, jp.sensitivity(lin, steps=steps).share


def test_another_length_or_horizon_compiles_nothing():
    with compilations() as first:
        cell(1000, 6)
    with compilations() as later:
        for rows, steps in (1200, 6), (800, 1), (1000, 150):
            cell(rows, steps)
    assert first and not later


def test_picking_rows_of_a_series_compiles_nothing():
    values, plots = np.arange(40.0).reshape(20, 2), np.repeat([0, 1], 10)
    series = jp.TimeSeries(np.tile(np.arange(10), 2), values, replicate=plots)
    with compilations() as found:
        parts = [series[:rows] for rows in (7, 13, 19)]
    assert not found and np.array_equal(parts[1].values, values[:13])
    assert parts[1].labels.replicate_codes().tolist() == plots[:13].tolist()

    def total(values):
        return jp.TimeSeries(np.arange(20), values)[3:5].values.sum()

    assert np.flatnonzero(jax.grad(total)(values).any(1)).tolist() == [3, 4]


def test_blocks_give_what_one_whole_program_gives():
    # Long enough for several blocks of states and of propagators.
    for whole, blocked in zip(jax.jit(lambda: cell(4200, 6))(), cell(4200, 6), strict=True):
        assert_allclose(blocked, whole, rtol=1e-11, atol=1e-12)


@given(st.integers(2, 25), st.lists(st.integers(1, 9), min_size=2, max_size=2), st.integers(0, 99))
def test_windows_across_the_seams_of_blocks(rows, horizons, seed):
    rng = np.random.default_rng(seed)
    matrices = rng.normal(size=(25, 2, 2))
    matrices[rng.integers(25)] = np.nan
    whole = jp.Linearization.from_jacobians(np.arange(25), matrices, "discrete")
    steps = jax.tree.map(lambda leaf: np.asarray(leaf)[..., : rows - 1], whole.propagators)
    nesting = windows._Nesting.of(np.array(horizons, np.int32))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cores, "available", lambda: 3)
        patch.setattr(windows, "_LEAST_WORK", 1)
        found = windows._windows_in_blocks(window_rates, steps, None, nesting, (2,))
    for row, (column, horizon) in ((r, h) for r in range(rows) for h in enumerate(horizons)):
        product = np.linalg.multi_dot([*matrices[row : row + horizon][::-1], np.eye(2)])
        usable = row + horizon < rows and np.isfinite(product).all()
        expected = svd_rates(product, horizon)[2] if usable else np.nan
        assert_allclose(found.max[row, column], expected, atol=1e-10)


def test_a_failure_in_a_later_block_is_placed():
    with pytest.raises(jp.SolveError, match="between t = 4999 and t = 5000"):
        jp.simulate(lambda t, x: x**2, 1 / 4999.5, np.arange(6000))


def web(size):
    pairs = np.random.default_rng(size).normal(0, 0.3 / size**0.5, (size, size))
    return jp.models.LotkaVolterra(np.ones(size), pairs - np.eye(size))


def busy(t, x):
    """As much arithmetic as a kernel may hold, which XLA must not share among threads."""
    return sum(jnp.sin(k * x + np.linspace(0, k, 64)) for k in range(1, 12)) / 20 - x


# Each with whether it gets the hint.
KINDS = [
    (MODEL, START, True),
    (web(32), np.full(32, 0.5), True),
    (busy, np.ones(64), True),
    (web(33), np.full(33, 0.5), False),
    (lambda t, x: -jnp.linalg.solve(jnp.eye(2) + jnp.diag(x), x), START, False),
]


@pytest.mark.default_compiler
@pytest.mark.parametrize(
    ("double", "kinds"), [(True, KINDS), (False, KINDS[1:2])], ids=["64", "32"]
)
def test_the_compiler_hint_changes_no_result(double, kinds, monkeypatch):
    hints, attach = [], xla_metadata.set_xla_metadata
    monkeypatch.setattr(
        xla_metadata, "set_xla_metadata", lambda *a, **k: hints.append(k) or attach(*a, **k)
    )
    jax.clear_caches()
    with jax.enable_x64(double):
        for model, x0, hinted in kinds:
            hints.clear()
            run = functools.partial(jp.simulate, model, x0, np.arange(4.0))
            assert_allclose(run().states, jax.jit(run)().states, 1e-12 if double else 1e-4)
            assert len(hints) == (hinted and one_kernel.is_available())


def test_the_hint_never_reaches_a_users_own_program():
    def looped(x):
        def step(x, _):
            return jp.simulate(MODEL, x, [0, 1]).states[-1], jp.simulate(MODEL, START, [0, 1]).ok

        return jax.lax.scan(step, x, length=2)[0]

    program = jax.jit(jax.vmap(looped))
    assert "small_call" not in program.lower(np.array([START])).as_text()
    once = jp.simulate(MODEL, START, [0, 1]).states[-1]
    assert_allclose(program(np.array([START]))[0], jp.simulate(MODEL, once, [0, 1]).states[-1])
