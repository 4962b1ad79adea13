"""Growth rates of many states over many horizons."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from . import food_chain
from .harness import Entry, Job

TAUS = np.arange(1.0, 43)
CHECKED_ROWS = 6
PEER_RTOL = 1e-10  # The loosest power of ten that brings the error under 1e-6.


class Sampled:
    """Converts to a few rows of states and rates, but only once the clock has stopped."""

    def __init__(self, states: Any, rates: Any) -> None:
        self.states, self.rates = states, rates
        np.asarray(rates[0])  # Waits for JAX.

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        rows = np.linspace(0, len(self.states) - len(TAUS) - 1, CHECKED_ROWS).astype(int)
        return np.hstack([np.asarray(part)[rows] for part in (self.states, *self.rates)])


def ours(states: int, solver: Any = None) -> Callable[[], Sampled]:
    import jaxperturb as jp

    s, ts = jp.scenarios.get("hastings_powell_chaos"), np.arange(states + len(TAUS), dtype=float)

    def run() -> Sampled:
        lin = jp.linearize(s.model, s.x0, ts, solver=solver)
        rates = jp.growth_rates(lin, TAUS)
        return Sampled(lin.states, (rates.min, rates.median, rates.max))

    return run


def ours_with_runge_kutta() -> Callable[[], Sampled]:
    import diffrax

    return ours(2000, diffrax.Tsit5())


def naive_diffrax() -> Callable[[], Sampled]:
    import diffrax
    import jax
    import jax.numpy as jnp

    def later(x: Any) -> Any:
        return food_chain.diffrax_states(
            x, TAUS, diffrax.Tsit5(), PEER_RTOL, adjoint=diffrax.ForwardMode()
        )

    @jax.jit
    def solve(x0: Any) -> Any:
        states = food_chain.diffrax_states(x0, np.arange(2000.0), diffrax.Tsit5(), 1e-8)
        values = jnp.linalg.svd(jax.vmap(jax.jacfwd(later))(states), compute_uv=False)
        return states, _rates(values, jnp)

    return lambda: Sampled(*solve(food_chain.X0))


def _rates(singular_values: Any, xp: Any) -> list[Any]:
    typical = xp.sqrt(xp.mean(singular_values**2, -1))
    return [
        xp.log(size) / TAUS for size in (singular_values[..., -1], typical, singular_values[..., 0])
    ]


def careful_diffrax() -> Callable[[], Sampled]:
    """One solve with shared steps for all one-step Jacobians, whose products give the horizons."""
    import diffrax
    import jax
    import jax.numpy as jnp

    def step(states: Any) -> Any:
        return food_chain.diffrax_states(
            states, np.ones(1), diffrax.Dopri8(), 1e-8, adjoint=diffrax.ForwardMode()
        )[0]

    @jax.jit
    def solve(x0: Any) -> Any:
        ts = np.arange(2000.0 + len(TAUS))
        states = food_chain.diffrax_states(x0, ts, diffrax.Tsit5(), PEER_RTOL)
        directions = jnp.broadcast_to(jnp.eye(3)[..., None], (3, 3, len(ts)))
        columns = jax.vmap(lambda v: jax.jvp(step, (states.T,), (v,))[1])(directions)
        steps = columns.transpose(2, 1, 0)

        def extend(product: Any, start: Any) -> Any:
            following = jax.lax.dynamic_slice_in_dim(steps, start, 2000)
            return ((following[..., None] * product[:, None]).sum(2),) * 2

        identity = jnp.broadcast_to(jnp.eye(3), (2000, 3, 3))
        products = jax.lax.scan(extend, identity, np.arange(len(TAUS)))[1].swapaxes(0, 1)
        return states[:2000], _rates(jnp.linalg.svd(products, compute_uv=False), jnp)

    return lambda: Sampled(*solve(food_chain.X0))


def heyoka_and_numpy() -> Callable[[], Sampled]:
    import heyoka

    system, count, lanes = food_chain.heyoka_system(), 2048, 16
    orbit = heyoka.taylor_adaptive(system, food_chain.X0, tol=1e-10)
    variational = heyoka.var_ode_sys(system, heyoka.var_args.vars)
    batch = heyoka.taylor_adaptive_batch(variational, np.ones((3, lanes)), tol=1e-10)

    def solve() -> Sampled:
        orbit.time, orbit.state[:] = 0.0, food_chain.X0
        states, steps = orbit.propagate_grid(np.arange(float(count)))[-1], np.empty((count, 9))
        for start in range(0, count, lanes):
            batch.set_time(0.0)
            batch.state[:3], batch.state[3:] = (
                states[start : start + lanes].T,
                np.eye(3).reshape(9, 1),
            )
            batch.propagate_until(1.0)
            steps[start : start + lanes] = batch.state[3:].T
        products = [np.eye(3)]
        for start in range(len(TAUS)):
            products.append(steps[start : start + 2000].reshape(-1, 3, 3) @ products[-1])
        halves = np.array_split(np.stack(products[1:], 1), os.cpu_count() or 1)
        with ThreadPoolExecutor() as pool:
            values = np.concatenate(list(pool.map(np.linalg.svdvals, halves)))
        return Sampled(states[:2000], _rates(values, np))

    return solve


def error(result: np.ndarray) -> float:
    """Chaos parts any two long trajectories, so each is checked from its own states."""
    worst = 0.0
    for row in result:
        product, inverse, exact = np.eye(3), np.eye(3), []
        for state in [row[:3], *food_chain.exact(row[:3], TAUS[:-1])]:
            step = np.array(
                [food_chain.exact(state + 1e-20j * e, [1])[0].imag * 1e20 for e in np.eye(3)]
            ).T
            product, inverse = step @ product, inverse @ np.linalg.inv(step)
            exact.append(
                [
                    1 / np.linalg.norm(inverse, 2),
                    np.linalg.norm(product) / 3**0.5,
                    np.linalg.norm(product, 2),
                ]
            )
        worst = max(worst, np.abs((np.log(exact).T / TAUS).ravel() - row[3:]).max())
    return worst


def scaling(species: int, states: int = 200, horizon: int = 10) -> Callable[[], Any]:
    import jax.random as jr

    import jaxperturb as jp

    A = jp.community.random_interactions(species, key=jr.key(0), sd=0.5 / species)
    model = jp.models.LotkaVolterra(jp.models.Periodic(np.ones(species), 0.5, 10), A)
    ts = np.arange(states + horizon, dtype=float)
    return lambda: jp.growth_rates(jp.linearize(model, np.full(species, 0.5), ts), horizon).max


JOBS = [
    Job(
        "growth",
        "Growth rates, 2,000 states × 42 horizons",
        [
            Entry("`linearize` + `growth_rates`", partial(ours, 2000)),
            Entry("heyoka's variational equations, NumPy products and SVD", heyoka_and_numpy),
            Entry("Diffrax one-step Jacobians, products and SVD", careful_diffrax),
            Entry("naive: `vmap(jacfwd(diffeqsolve))` + SVD", naive_diffrax),
            Entry("ours with `solver=diffrax.Tsit5()`", ours_with_runge_kutta),
            Entry("ours at 20,000 states", partial(ours, 20_000)),
        ],
        error,
    ),
    Job(
        "scaling",
        "Growth rates of a forced Lotka-Volterra model, 200 states, one horizon of 10 samples",
        [
            *(
                Entry(f"S = {species}", partial(scaling, species))
                for species in (2, 5, 8, 9, 20, 100)
            ),
            Entry("S = 5, 2,000 states", partial(scaling, 5, 2000)),
            Entry("S = 5, 2,000 states, a horizon of 100", partial(scaling, 5, 2000, 100)),
        ],
    ),
]
