"""From a pool of species to the community that persists."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._solve.solver import Solver
from .._support import checks
from .._support.arrays import by_precision, concrete, nan_unless
from .._support.errors import SolveError
from .._support.failures import solved
from .._support.results import Result, tidy
from .._support.types import ArrayLike
from ..dynamics.trajectory import simulate
from ..models.base import species_of
from ..models.lotka_volterra import LotkaVolterra
from .yields import check_lotka_volterra

if TYPE_CHECKING:
    import pandas as pd

# As a share of the carrying capacity (Lajaaiti, Kéfi and Arnoldi 2024).
_EXTINCT = 1e-6
# The dynamics run for this many times 1/mean|r|, before the survivors are solved for.
_GENERATIONS = 200
_POOLS_AT_ONCE = 32

# Who is in the community, whether the last round changed that, and the rounds so far.
_Settling = tuple[Array, Array, Array | int]


class Assembly(Result):
    """The stable, feasible community left of a pool. Shapes are those of the pool.

    `model` and `state` go straight into the other community functions, which skip absent species.

    Attributes:
        model: The pool.
        state: The equilibrium abundances, 0 for the species that died out. (S,).
        survivors: Which species persist, (S,).
        ok: False if, under `jit` or `vmap`, no stable equilibrium was reached; `state` is then NaN.
    """

    model: LotkaVolterra
    state: Float[Array, " S"]
    survivors: Bool[Array, " S"]
    ok: Bool[Array, ""]

    @property
    def richness(self) -> Int[Array, ""]:
        """The number of survivors."""
        return self.survivors.sum(-1)

    def compact(self) -> "Assembly":
        """The same community without the absent species. Not under `jit` or `vmap`."""
        check_lotka_volterra(self.model)
        names = np.array(species_of(self.model, len(self.state)))[np.asarray(self.survivors)]
        return _subset(self, np.flatnonzero(self.survivors), names)

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per species of the pool."""
        axis = {"species": species_of(self.model, self.state.shape[-1])}
        return tidy([axis], {"state": self.state, "survives": self.survivors})


def _subset(assembly: Assembly, kept: Array | np.ndarray, names: Iterable[str] | None) -> Assembly:
    model = LotkaVolterra(assembly.model.r[kept], assembly.model.A[kept[:, None], kept], names)
    return Assembly(
        model=model, state=assembly.state[kept], survivors=assembly.survivors[kept], ok=assembly.ok
    )


def _equilibrium_of(model: LotkaVolterra, members: Array) -> tuple[Array, Array]:
    """x* = −A⁻¹r among the members, and that A, in which the others just decay."""
    among = jnp.where(members[:, None] & members, model.A, -jnp.eye(len(members)))
    return jnp.linalg.solve(-among, jnp.where(members, model.r, 0)), among


@eqx.filter_jit
def _assemble(model: LotkaVolterra, x0: Array | None) -> Assembly:
    pool, x0 = jax.lax.stop_gradient((model, x0))
    own = jnp.abs(pool.r / jnp.diagonal(pool.A))
    unit = jnp.where(jnp.isfinite(own) & (own > 0), own, 1)
    span = _GENERATIONS / jnp.maximum(jnp.abs(pool.r).mean(), 1e-12)
    solver = Solver(rtol=by_precision(1e-6, 1e-4), atol=1e-12, max_steps=5000)
    in_units = LotkaVolterra(pool.r, pool.A * unit)
    start = jnp.full_like(unit, 0.5) if x0 is None else x0 / unit
    run = simulate(in_units, start, jnp.append(0, span), solver=solver)

    def settle(carry: _Settling) -> _Settling:
        """Finish what the dynamics do slowly: drop the weakest loser, or admit an invader."""
        members, _, rounds = carry
        x = _equilibrium_of(in_units, members)[0]
        losing = jnp.where(members & ~(x >= _EXTINCT), _EXTINCT - x, 0)
        gain = in_units.r + jnp.dot(in_units.A, x, precision="highest")
        invading = jnp.where(
            ~members & (start > 0) & (gain > 2 * _EXTINCT * jnp.abs(pool.r)), gain, 0
        )
        priority = jnp.where((losing != 0).any(), losing, invading)
        changed = (jnp.arange(len(x)) == jnp.argmax(priority)) & (priority != 0)
        return members ^ changed, changed.any(), rounds + 1

    members, unsettled, _ = jax.lax.while_loop(
        lambda carry: carry[1] & (carry[2] < 2 * len(unit) + 2),
        settle,
        (run.states[1] > _EXTINCT, run.ok, 0),
    )
    x, among = _equilibrium_of(in_units, members)
    jacobian = jnp.nan_to_num(jnp.where(members, x, 1)[:, None] * among)
    ok = solved(run.ok & ~unsettled & (jnp.linalg.eigvals(jacobian).real.max() < 0))
    survivors = members & ok
    state = nan_unless(ok, _equilibrium_of(model, survivors)[0])
    return Assembly(model=model, state=state, survivors=survivors, ok=ok)


def assemble(model: LotkaVolterra, x0: ArrayLike | None = None) -> Assembly:
    """Run a pool's dynamics, drop the species that die out, and solve for the rest exactly.

    A species dies out below 10⁻⁶ of its carrying capacity (Lajaaiti, Kéfi and Arnoldi 2024). The
    survivors rest at x* = −A⁻¹r, with A and r cut down to them. The result is feasible, stable, and
    closed to the species that were lost. Use `jax.vmap` for many pools.

    Args:
        model: The pool.
        x0: The starting abundances; by default half the carrying capacities.

    Raises:
        SolveError: If no stable equilibrium is reached in a plain call.
    """
    check_lotka_volterra(model)
    if x0 is not None:
        x0 = checks.array(x0, "x0", model.r.shape)
        checks.in_range(x0, "x0")
    result = _assemble(model, x0)
    if concrete(result.ok) is not None and not result.ok:
        raise SolveError(
            "the pool reached no stable equilibrium: it grows without bound, keeps oscillating, or "
            "has a singular matrix. Strengthen the diagonal, or weaken the interactions"
        )
    return result


def assemble_to_richness(
    draw_pool: Callable[[PRNGKeyArray], LotkaVolterra],
    richness: int,
    count: int,
    *,
    key: PRNGKeyArray,
    max_pools: int = 20_000,
) -> Assembly:
    """Assemble random pools until `count` of them have left exactly `richness` species.

    The result holds only those species, with a first axis of length `count` on every array.

    Args:
        draw_pool: Makes a pool from a key, in JAX.
        richness: The number of survivors wanted.
        count: The number of communities wanted.
        key: A `jax.random.key`.
        max_pools: How many pools to try before giving up.
    """
    richness, count = checks.count(richness, "richness"), checks.count(count, "count")

    @jax.jit
    @jax.vmap
    def attempt(index: Array) -> tuple[Assembly, Array]:
        result = assemble(draw_pool(jr.fold_in(key, index)))
        checks.in_range(richness, "richness", 1, len(result.state))
        kept = jnp.flatnonzero(result.survivors, size=richness)
        return _subset(result, kept, None), result.richness

    found, seen = [], np.zeros(0, int)
    while (seen == richness).sum() < count:
        if len(seen) >= checks.count(max_pools, "max_pools"):
            raise SolveError(
                f"only {(seen == richness).sum()} of {len(seen)} pools left {richness} species "
                f"(the median was {np.median(seen):g}); resize the pool, or raise max_pools"
            )
        batch, sizes = attempt(len(seen) + np.arange(_POOLS_AT_ONCE))
        found.append(batch)
        seen = np.append(seen, sizes)
    kept = np.flatnonzero(seen == richness)[:count]
    return jax.tree.map(lambda *parts: jnp.asarray(np.concatenate(parts)[kept]), *found)
