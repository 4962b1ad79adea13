"""Growth rates of many states over many horizons."""

from collections.abc import Callable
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
        rates[0].block_until_ready()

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


def plain_diffrax() -> Callable[[], Sampled]:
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
        sizes = values[..., -1], jnp.sqrt(jnp.mean(values**2, -1)), values[..., 0]
        return states, [jnp.log(size) / TAUS for size in sizes]

    return lambda: Sampled(*solve(food_chain.X0))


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
            Entry("`vmap(jacfwd(diffeqsolve))` + SVD", plain_diffrax),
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
