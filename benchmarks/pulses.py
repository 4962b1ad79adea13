"""Nonlinear pulse ensembles."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from .harness import Entry, Job
from .systems import CHAIN, SYSTEMS, System, chain_rates, cores

STATES, PULSES, CHECKED, LANES = 500, 300, 10, 20
# For each peer, the loosest power of ten, or the fewest tens of steps, that gives about our error.
HEYOKA_TOL = {"pair": 1e-7, "chain": 1e-6, "web": 1e-5}
DIFFRAX_RTOL = 1e-7
RK4_STEPS = 90
TIMES = np.arange(float(STATES))


@functools.cache
def ensemble(system: System) -> tuple[np.ndarray, np.ndarray]:
    """Each pulse changes every species by about 2%."""
    states = system.exact(system.x0, 0, TIMES)
    shares = np.random.default_rng(0).normal(0, 0.02, (STATES, PULSES, len(system.x0)))
    return states, shares * states[:, None]


def starts(system: System) -> np.ndarray:
    states, pulses = ensemble(system)
    return states[:, None] + pulses


def ours(system: System) -> Callable[[], Any]:
    import jax.numpy as jnp

    import jaxperturb as jp

    model, (states, pulses) = system.model(), map(jnp.asarray, ensemble(system))
    return lambda: jp.pulse_response(model, states, pulses, system.tau, ts=TIMES).final


def naive_diffrax(system: System) -> Callable[[], Any]:
    import diffrax
    import jax

    def solve(start: Any, t: Any) -> Any:
        return system.by_diffrax(start, t, np.array([system.tau]), diffrax.Tsit5(), 1e-8)[0]

    return partial(jax.jit(jax.vmap(jax.vmap(solve, (0, None)))), starts(system), TIMES)


def _in_threads(solve: Callable[..., np.ndarray], *shares: list[Any]) -> np.ndarray:
    with ThreadPoolExecutor() as pool:
        return np.concatenate(list(pool.map(solve, *shares)))


def careful_diffrax(system: System) -> Callable[[], Any]:
    """One solve per state, whose pulses share its steps, with the states dealt out to threads."""
    import diffrax
    import jax

    def of_state(row: Any) -> Any:
        ends, rtol = np.array([system.tau]), DIFFRAX_RTOL
        return system.by_diffrax(*row, ends, diffrax.Dopri8(), rtol)[0].T

    solve = jax.jit(partial(jax.lax.map, of_state))
    parts = (np.array_split(rows, cores()) for rows in (starts(system).mT, TIMES))
    shares = jax.device_put(list(zip(*parts, strict=True)))
    return partial(_in_threads, lambda share: np.asarray(solve(share)), shares)


def heyoka_batches(system: System) -> Callable[[], Any]:
    import heyoka

    size = len(system.x0)
    lanes = 2 * LANES if size < 8 else LANES
    blocks = np.ascontiguousarray(starts(system).reshape(-1, lanes, size).mT)
    times = np.repeat(TIMES, PULSES).reshape(-1, lanes)
    options = {"tol": HEYOKA_TOL[system.name], "fast_math": True, "compact_mode": size > 8}
    equations, like = system.for_heyoka(), np.ones((size, lanes))
    solvers = [heyoka.taylor_adaptive_batch(equations, like, **options) for _ in range(cores())]
    forced = system.name == "pair"

    def solve(solver: Any, blocks: np.ndarray, times: np.ndarray) -> np.ndarray:
        ends = np.empty_like(blocks)
        for block, time, end in zip(blocks, times, ends, strict=True):
            solver.set_time(time if forced else 0.0)
            solver.state[:] = block
            solver.propagate_for(system.tau)
            end[:] = solver.state
        return ends.mT

    return partial(
        _in_threads, solve, solvers, *(np.array_split(a, cores()) for a in (blocks, times))
    )


def numba_rk4() -> Callable[[], Any]:
    import numba

    rates = numba.njit(chain_rates, fastmath=True, inline="always")

    tau = CHAIN.tau

    @numba.njit(parallel=True, fastmath=True)
    def solve(starts: np.ndarray, steps: int) -> np.ndarray:
        ends, h = np.empty_like(starts), tau / steps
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

    return partial(solve, starts(CHAIN).reshape(-1, 3), RK4_STEPS)


@functools.cache
def exact_ends(system: System) -> np.ndarray:
    return system.exact(starts(system)[:, :CHECKED].T, TIMES, [system.tau])[0].T


def error(system: System, ends: np.ndarray) -> float:
    return np.abs(ends.reshape(STATES, PULSES, -1)[:, :CHECKED] - exact_ends(system)).max()


def ten_million() -> Callable[[], Any]:
    import jax.random as jr

    import jaxperturb as jp

    arguments = CHAIN.model(), ensemble(CHAIN)[0], jp.pulses.Sphere(0.005), CHAIN.tau
    return lambda: jp.pulse_statistics(*arguments, count=20_000, key=jr.key(0)).growth_rate


def _pulses(system: System, one_core: bool) -> Job:
    entries = [
        Entry("`pulse_response`", partial(ours, system)),
        Entry("heyoka's batch mode", partial(heyoka_batches, system)),
    ]
    if not one_core:
        entries.append(Entry("Diffrax with shared steps", partial(careful_diffrax, system)))
    if system is CHAIN and not one_core:
        entries.append(Entry(f"Numba `prange` RK4, {RK4_STEPS} steps", numba_rk4))
        entries.append(Entry("naive: `vmap(diffeqsolve)`", partial(naive_diffrax, system)))
    name = f"pulses-{system.name}" + "-one-core" * one_core
    title = f"500 states × 300 pulses of {system.title}" + ", one core" * one_core
    return Job(name, title, entries, partial(error, system), one_core=one_core)


JOBS = [
    *(_pulses(system, one_core) for system in SYSTEMS for one_core in (False, True)),
    Job(
        "pulses-memory",
        "10⁷ pulses reduced to quantiles",
        [Entry("`pulse_statistics`", ten_million)],
    ),
]
