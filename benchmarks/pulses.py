"""Nonlinear pulse ensembles."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from . import food_chain
from .harness import Entry, Job

TAU = 8.0
# The fewest, in tens, that bring the error under 1e-6, and down to ours.
RK4_STEPS = 30, 90


@functools.cache
def ensemble(count: int = 300) -> tuple[np.ndarray, np.ndarray]:
    states = food_chain.exact(food_chain.X0, np.arange(500.0))
    pulses = np.random.default_rng(0).normal(size=(500, count, 3))
    return states, 0.05 * states.std(0).mean() * pulses / np.linalg.norm(pulses, axis=2)[..., None]


def starts(count: int = 300) -> np.ndarray:
    states, pulses = ensemble(count)
    return (states[:, None] + pulses).reshape(-1, 3)


def ours(count: int = 300) -> Callable[[], Any]:
    import jax.numpy as jnp

    import jaxperturb as jp

    states, pulses = map(jnp.asarray, ensemble(count))
    return lambda: jp.pulse_response(jp.models.HastingsPowell(), states, pulses, TAU).final


def naive_diffrax() -> Callable[[], Any]:
    import diffrax
    import jax

    solve = partial(
        food_chain.diffrax_states, ts=np.array([TAU]), solver=diffrax.Tsit5(), rtol=1e-8
    )
    return partial(jax.jit(jax.vmap(solve)), jax.numpy.asarray(starts()))


def careful_diffrax() -> Callable[[], Any]:
    """One solve per state, whose pulses share its steps, with the states dealt out to threads."""
    import diffrax
    import jax

    def of_state(starts: Any) -> Any:
        return food_chain.diffrax_states(starts, np.array([TAU]), diffrax.Dopri8(), 1e-7)[0].T

    solve = jax.jit(partial(jax.lax.map, of_state))
    parts = [jax.numpy.asarray(part.mT) for part in _shares(starts().reshape(500, -1, 3))]

    def run() -> np.ndarray:
        with ThreadPoolExecutor() as pool:
            return np.concatenate(list(pool.map(lambda part: np.asarray(solve(part)), parts)))

    return run


def _shares(rows: np.ndarray) -> list[np.ndarray]:
    return np.array_split(rows, os.cpu_count() or 1)


def heyoka_batches(threaded: bool, lanes: int = 40) -> Callable[[], Any]:
    import heyoka

    blocks = np.ascontiguousarray(starts().reshape(-1, lanes, 3).mT)
    parts = _shares(blocks) if threaded else [blocks]
    system, like = food_chain.heyoka_system(), np.ones((3, lanes))
    solvers = [heyoka.taylor_adaptive_batch(system, like, tol=1e-6, fast_math=True) for _ in parts]

    def solve(solver: Any, blocks: np.ndarray) -> np.ndarray:
        ends = np.empty_like(blocks)
        for block, end in zip(blocks, ends, strict=True):
            solver.set_time(0.0)
            solver.state[:] = block
            solver.propagate_until(TAU)
            end[:] = solver.state
        return ends.mT

    def run() -> np.ndarray:
        with ThreadPoolExecutor() as pool:
            return np.concatenate(list(pool.map(solve, solvers, parts)))

    return run


def numba_rk4(steps: int) -> Callable[[], Any]:
    import numba

    rates = numba.njit(food_chain.rates, fastmath=True, inline="always")

    @numba.njit(parallel=True, fastmath=True)
    def solve(starts: np.ndarray, steps: int) -> np.ndarray:
        ends, h = np.empty_like(starts), TAU / steps
        for i in numba.prange(len(starts)):
            x, y, z = starts[i, 0], starts[i, 1], starts[i, 2]
            for _ in range(steps):
                a = rates(x, y, z)
                b = rates(x + h / 2 * a[0], y + h / 2 * a[1], z + h / 2 * a[2])
                c = rates(x + h / 2 * b[0], y + h / 2 * b[1], z + h / 2 * b[2])
                d = rates(x + h * c[0], y + h * c[1], z + h * c[2])
                x += h / 6 * (a[0] + 2 * (b[0] + c[0]) + d[0])
                y += h / 6 * (a[1] + 2 * (b[1] + c[1]) + d[1])
                z += h / 6 * (a[2] + 2 * (b[2] + c[2]) + d[2])
            ends[i, 0], ends[i, 1], ends[i, 2] = x, y, z
        return ends

    return partial(solve, starts(), steps)


@functools.cache
def exact_ends(count: int) -> np.ndarray:
    def rate(_: float, flat: np.ndarray) -> np.ndarray:
        return np.concatenate(food_chain.rates(*flat.reshape(3, -1)))

    sample = starts(count)[:: count // 30].T.ravel()
    ends = solve_ivp(rate, (0, TAU), sample, "DOP853", t_eval=[TAU], rtol=1e-12, atol=1e-14).y
    return ends.reshape(3, -1).T


def error(ends: np.ndarray) -> float:
    count = ends.size // 1500
    return np.abs(ends.reshape(-1, 3)[:: count // 30] - exact_ends(count)).max()


def ten_million() -> Callable[[], Any]:
    import jax.random as jr

    import jaxperturb as jp

    model, sphere = jp.models.HastingsPowell(), jp.pulses.Sphere(0.005)
    options = {"count": 20_000, "key": jr.key(0)}
    return lambda: jp.pulse_statistics(model, ensemble()[0], sphere, TAU, **options).growth_rate


JOBS = [
    Job(
        "pulses",
        "Pulse ensemble, 500 states × 300 pulses, τ = 8",
        [
            Entry("`pulse_response`", ours),
            Entry("heyoka's batch mode, a thread per core", partial(heyoka_batches, True)),
            Entry("heyoka's batch mode, one core", partial(heyoka_batches, False)),
            Entry("Diffrax with shared steps, a thread per core", careful_diffrax),
            Entry("naive: `vmap(diffeqsolve)`", naive_diffrax),
            *(Entry(f"Numba `prange` RK4, {n} steps", partial(numba_rk4, n)) for n in RK4_STEPS),
            Entry("ours with 3,000 pulses per state", partial(ours, 3000)),
        ],
        error,
    ),
    Job(
        "pulses-memory",
        "10⁷ pulses reduced to quantiles",
        [Entry("`pulse_statistics`", ten_million)],
    ),
]
