"""The walk over the noise levels, against a posterior that can be summed on a grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxperturb.inference.statespace.kicks import Kicks
from jaxperturb.inference.statespace.noise import Balance, noise_step

ROWS, ROUNDS = 150, 40_000


def walk(power, gains):
    """Log sds of the shocks. Each frequency has the variance 1 + sd² · gain."""

    def step(state, normals):
        log_sd, velocity = state
        variance = 1 + jnp.exp(2 * log_sd) * gains
        share, prior = 1 - 1 / variance, jnp.exp(2 * log_sd)
        totals = (share * power / variance).sum(), share.sum() + prior, log_sd
        balance = Balance(*(jnp.full((2, 1), x) for x in totals), jnp.ones((2, 1, 1)))
        kicks = Kicks(jnp.array(True), normals, *[None] * (len(Kicks._fields) - 2))
        velocity = noise_step(balance, ROWS, velocity, kicks)
        return (log_sd + velocity[1, 0], velocity), log_sd

    normals = np.random.default_rng(0).normal(size=(ROUNDS, 2, 1))
    return np.asarray(jax.lax.scan(step, (jnp.zeros(()), jnp.zeros((2, 1))), normals)[1])


@pytest.mark.parametrize(("persistence", "sd"), [(0.75, 0.25), (0.5, 0.4), (0.9, 0.2), (0.75, 2)])
def test_the_walk_finds_the_posterior_of_shocks_under_noisy_samples(persistence, sd):
    turns = np.exp(1j * np.pi * (np.arange(ROWS) + 0.5) / ROWS)
    gains = np.abs(1 - persistence * turns) ** -2
    power, grid = 1 + sd**2 * gains, np.linspace(-8, 2, 4000)
    variance = 1 + np.exp(2 * grid)[:, None] * gains
    # The prior on the sd is half-normal.
    log_density = grid - (np.exp(2 * grid) + (np.log(variance) + power / variance).sum(1)) / 2
    chances = np.exp(log_density - log_density.max()).cumsum()
    visited = np.interp(walk(power, gains), grid, chances / chances[-1])
    # Full Newton steps with this momentum widen a normal law by 18%, which moves a decile by 0.04.
    for share in 0.1, 0.5, 0.9:
        assert np.mean(visited < share) == pytest.approx(share, abs=0.05)
