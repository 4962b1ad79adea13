"""Propagators along a trajectory, and growth rates from them over many horizons."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from .harness import Entry, Job
from .systems import CHAIN, SYSTEMS, System, cores

TAUS = np.arange(1.0, 43)
STATES = {"pair": 2000, "chain": 2000, "web": 200}
PROPAGATORS, CHECKED_ROWS, LANES = 2048, 6, 16
# For each peer, the loosest power of ten that gives about our error.
HEYOKA_TOL = {"pair": 1e-9, "chain": 1e-8, "web": 1e-7}
DIFFRAX_RTOL = 1e-9


class Sampled:
    """Converts to a few rows of times, states and results, once the clock has stopped."""

    def __init__(self, rows: int, states: Any, *results: Any) -> None:
        self.rows, self.parts = rows, (states, *results)
        for part in self.parts:
            getattr(part, "block_until_ready", lambda: None)()

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        rows = np.linspace(0, self.rows - 1, CHECKED_ROWS).astype(int)
        arrays = (getattr(part, "steps", part) for part in self.parts)
        parts = (np.asarray(array)[rows].reshape(len(rows), -1) for array in arrays)
        return np.column_stack([rows, *parts])


def our_steps(system: System) -> Callable[[], Sampled]:
    import jaxperturb as jp

    model, ts = system.model(), np.arange(PROPAGATORS + 1.0)

    def run() -> Sampled:
        lin = jp.linearize(model, system.x0, ts)
        return Sampled(PROPAGATORS, lin.states, lin)

    return run


def our_rates(system: System, states: int) -> Callable[[], Sampled]:
    import jaxperturb as jp

    model, ts = system.model(), np.arange(states + len(TAUS), dtype=float)

    def run() -> Sampled:
        lin = jp.linearize(model, system.x0, ts)
        rates = jp.growth_rates(lin, TAUS)
        return Sampled(states, lin.states, rates.min, rates.median, rates.max)

    return run


def _rates(singular_values: Any, xp: Any) -> list[Any]:
    typical = xp.sqrt(xp.mean(singular_values**2, -1))
    return [
        xp.log(size) / TAUS for size in (singular_values[..., -1], typical, singular_values[..., 0])
    ]


def naive_diffrax(system: System, count: int) -> Callable[[], Sampled]:
    import diffrax
    import jax
    import jax.numpy as jnp

    def later(x: Any, t: Any) -> Any:
        return system.by_diffrax(x, t, TAUS, diffrax.Tsit5(), 1e-10, adjoint=diffrax.ForwardMode())

    @jax.jit
    def solve(x0: Any) -> Any:
        ts = np.arange(float(count))
        states = system.by_diffrax(x0, 0.0, ts, diffrax.Tsit5(), 1e-8)
        values = jnp.linalg.svd(jax.vmap(jax.jacfwd(later))(states, ts), compute_uv=False)
        return states, *_rates(values, jnp)

    return lambda: Sampled(count, *solve(system.x0))


def careful_diffrax(system: System, count: int) -> Callable[[], Sampled]:
    """One solve with shared steps for all one-step Jacobians, whose products give the horizons."""
    import diffrax
    import jax
    import jax.numpy as jnp

    size, ts, rtol = len(system.x0), np.arange(float(count + len(TAUS))), DIFFRAX_RTOL

    def step(states: Any) -> Any:
        mode = diffrax.ForwardMode()
        return system.by_diffrax(states, ts, np.ones(1), diffrax.Dopri8(), rtol, adjoint=mode)[0]

    @jax.jit
    def solve(x0: Any) -> Any:
        states = system.by_diffrax(x0, 0.0, ts, diffrax.Dopri8(), 1e-10)
        directions = jnp.broadcast_to(jnp.eye(size)[..., None], (size, size, len(ts)))
        columns = jax.vmap(lambda v: jax.jvp(step, (states.T,), (v,))[1])(directions)
        steps = columns.transpose(2, 1, 0)

        def extend(product: Any, start: Any) -> Any:
            following = jax.lax.dynamic_slice_in_dim(steps, start, count)
            small = (following[..., None] * product[:, None]).sum(2)
            return (small if size < 8 else following @ product,) * 2

        identity = jnp.broadcast_to(jnp.eye(size), (count, size, size))
        products = jax.lax.scan(extend, identity, np.arange(len(TAUS)))[1].swapaxes(0, 1)
        return states, *_rates(jnp.linalg.svd(products, compute_uv=False), jnp)

    return lambda: Sampled(count, *solve(system.x0))


def _heyoka_solver(system: System, count: int) -> Callable[[], tuple[np.ndarray, np.ndarray]]:
    import heyoka

    equations, size, count = system.for_heyoka(), len(system.x0), count + -count % LANES
    options = {"tol": HEYOKA_TOL[system.name], "compact_mode": size > 8, "fast_math": True}
    orbit = heyoka.taylor_adaptive(equations, system.x0, tol=1e-10, fast_math=True)
    variational = heyoka.var_ode_sys(equations, heyoka.var_args.vars)
    like = np.ones((size, LANES))
    batches = [heyoka.taylor_adaptive_batch(variational, like, **options) for _ in range(cores())]

    def solve() -> tuple[np.ndarray, np.ndarray]:
        orbit.time, orbit.state[:], ts = 0.0, system.x0, np.arange(float(count))
        states, steps = orbit.propagate_grid(ts)[-1], np.empty((count, size**2))

        def share(batch: Any, starts: np.ndarray) -> None:
            for rows in (slice(start, start + LANES) for start in starts):
                batch.set_time(ts[rows])
                batch.state[:size], batch.state[size:] = states[rows].T, np.eye(size).reshape(-1, 1)
                batch.propagate_for(1.0)
                steps[rows] = batch.state[size:].T

        starts = np.arange(0, count, LANES)
        if size > 8 and len(batches) > 1:
            with ThreadPoolExecutor() as pool:
                list(pool.map(share, batches, np.array_split(starts, len(batches))))
        else:
            share(batches[0], starts)
        return states, steps.reshape(count, size, size)

    return solve


def heyoka_steps(system: System) -> Callable[[], Sampled]:
    solve = _heyoka_solver(system, PROPAGATORS)
    return lambda: Sampled(PROPAGATORS, *solve())


def heyoka_and_numpy(system: System, count: int) -> Callable[[], Sampled]:
    from threadpoolctl import threadpool_limits

    solve = _heyoka_solver(system, count + len(TAUS))
    threadpool_limits(1)

    def run() -> Sampled:
        states, steps = solve()

        def of_rows(rows: np.ndarray) -> np.ndarray:
            products = [np.eye(len(system.x0))]
            for start in range(len(TAUS)):
                products.append(steps[rows[0] + start : rows[-1] + 1 + start] @ products[-1])
            return np.linalg.svdvals(np.stack(products[1:], 1))

        with ThreadPoolExecutor() as pool:
            values = np.concatenate(list(pool.map(of_rows, np.array_split(range(count), cores()))))
        return Sampled(count, states, *_rates(values, np))

    return run


def steps_error(system: System, result: np.ndarray) -> float:
    """Chaos parts any two long trajectories, so each is checked from its own states."""
    ts, states, steps = np.split(result, [1, 1 + len(system.x0)], 1)
    return np.abs(system.exact_steps(states, ts[:, 0]).reshape(steps.shape) - steps).max()


def rates_error(system: System, result: np.ndarray) -> float:
    """Of the median and greatest rates: over a long horizon, an SVD loses the least one."""
    ts, states, rates = np.split(result, [1, 1 + len(system.x0)], 1)
    product, exact = np.eye(len(system.x0)), []
    for done in range(len(TAUS)):
        product = system.exact_steps(states, ts[:, 0] + done) @ product
        states = system.exact(states.T, ts[:, 0] + done, [1.0])[0].T
        exact.append(np.linalg.svdvals(product))
    return np.abs(np.hstack(_rates(np.stack(exact, 1), np)[1:]) - rates[:, len(TAUS) :]).max()


def scaling(species: int, states: int = 200, horizon: int = 10) -> Callable[[], Any]:
    import jax.random as jr

    import jaxperturb as jp

    A = jp.community.random_interactions(species, key=jr.key(0), sd=0.5 / species)
    model = jp.models.LotkaVolterra(jp.models.Periodic(np.ones(species), 0.5, 10), A)
    ts = np.arange(states + horizon, dtype=float)
    return lambda: jp.growth_rates(jp.linearize(model, np.full(species, 0.5), ts), horizon).max


def _growth(system: System) -> Job:
    count = STATES[system.name]
    entries = [
        Entry("`linearize` + `growth_rates`", partial(our_rates, system, count)),
        Entry("heyoka, NumPy products and SVD", partial(heyoka_and_numpy, system, count)),
        Entry("Diffrax with shared steps, and SVD", partial(careful_diffrax, system, count)),
        Entry("naive: `vmap(jacfwd(diffeqsolve))` + SVD", partial(naive_diffrax, system, count)),
    ]
    title = f"Growth rates of {system.title}, {count:,} states × 42 horizons"
    shown = entries if system is CHAIN else entries[:-1]
    return Job(f"growth-{system.name}", title, shown, partial(rates_error, system))


JOBS = [
    *map(_growth, SYSTEMS),
    *(
        Job(
            f"propagators-{system.name}",
            f"A trajectory of {system.title} and 2,048 propagators, one core",
            [
                Entry("`linearize`", partial(our_steps, system)),
                Entry("heyoka's variational equations", partial(heyoka_steps, system)),
            ],
            partial(steps_error, system),
            one_core=True,
        )
        for system in SYSTEMS
    ),
    Job(
        "scaling",
        "Growth rates of a forced Lotka-Volterra model, 200 states, one horizon of 10 samples",
        [
            *(Entry(f"S = {species}", partial(scaling, species)) for species in (2, 5, 20, 100)),
            Entry("S = 5, 2,000 states, a horizon of 100", partial(scaling, 5, 2000, 100)),
        ],
    ),
]
