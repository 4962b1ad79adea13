"""Running each draw of a latent fit on past the end of its series."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._solve.solver import Solver
from ...dynamics.tangent import linearize
from ...models.forcing import Interpolated
from .dynamics import Dynamics


class Runs(NamedTuple):
    starts: Float[Array, "draws R S"]
    ts: Float[Array, "R rows"]
    # To log abundance, after each interval.
    shocks: Float[Array, "draws R rows S"]
    covariates: Float[Array, "R C"]


@eqx.filter_jit
def run_on(
    dynamics: Dynamics, unknowns: Float[Array, "draws P"], runs: Runs, span: float, solver: Solver
) -> tuple[Array, Array, Array]:
    """Each row's state, where it goes without a shock, and the derivative of that."""

    def one_run(unknowns: Array, run: Runs) -> tuple[Array, Array, Array]:
        model = dynamics.at(unknowns)
        if run.covariates.size:
            held = Interpolated(jnp.arange(2.0), jnp.stack([run.covariates] * 2))
            model = dataclasses.replace(model, covariates=held)

        def advance(state: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, ...]]:
            lin = linearize(model, state, row[0] + jnp.array([0, span]), solver=solver)
            return lin.states[1] * jnp.exp(row[1]), (state, lin.states[1], lin.steps[0])

        return jax.lax.scan(advance, run.starts, (run.ts, run.shocks))[1]  # type: ignore

    def one_draw(draw: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        own = runs._replace(starts=draw[1], shocks=draw[2])
        return jax.lax.map(lambda run: one_run(draw[0], run), own)

    return jax.lax.map(one_draw, (unknowns, runs.starts, runs.shocks))
