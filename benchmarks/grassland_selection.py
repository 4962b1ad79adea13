"""Do grassland communities with negative selection respond more strongly to pulses?

Lajaaiti, Kéfi and Arnoldi (2024, fig. 4) draw communities from the estimates of Barbier et al.
(2021) until they have enough of each sign. Run with `python -m benchmarks.grassland_selection`.
"""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import scipy.stats
from jaxtyping import Array, PRNGKeyArray

import jaxperturb as jp
from jaxperturb import community

from .harness import data_file

FEWEST_SPECIES = 6
_BATCH = 2000
# Significance at 1% needs a correlation of 0.834 among eight species, and more among fewer.
_LEAST_CORRELATION = 0.83

# The competition matrix and the carrying capacities: their deciles, or one draw of them.
Parameters = tuple[Array, Array]


def read(folder: Path) -> Parameters:
    return (
        community.read_deciles(folder / "grassland/interactions.csv"),
        community.read_deciles(folder / "grassland/carrying_capacity.csv"),
    )


@jax.jit
def draw(deciles: Parameters, index: Array | int) -> Parameters:
    first, second = jr.split(jr.fold_in(jr.key(0), index))
    return (
        community.draw_from_deciles(deciles[0], key=first),
        community.draw_from_deciles(deciles[1], key=second),
    )


def rest_points(competition: Array) -> Array:
    """The yields with each choice of up to two species left out; NaN unless feasible and closed.

    Assembly can end only at one of these, and they take far less time to find.
    """
    size = len(competition)
    # Two idle species make "none left out" and "one left out" pairs too.
    inverse = jax.scipy.linalg.block_diag(jnp.linalg.inv(competition), jnp.eye(2))
    whole = inverse[:, :size].sum(1)
    i, j = np.triu_indices(size + 2, 1)
    # Holding two yields at zero leaves those species with these rates of invasion.
    determinant = inverse[i, i] * inverse[j, j] - inverse[i, j] * inverse[j, i]
    first = (inverse[j, j] * whole[i] - inverse[i, j] * whole[j]) / determinant
    second = (inverse[i, i] * whole[j] - inverse[j, i] * whole[i]) / determinant
    yields = (whole - inverse.T[i] * first[:, None] - inverse.T[j] * second[:, None])[:, :size]
    yields = jnp.where((np.arange(size) == i[:, None]) | (np.arange(size) == j[:, None]), 0, yields)
    possible = (yields >= 0).all(1) & (first <= 0) & (second <= 0)
    return jnp.where(possible[:, None], yields, jnp.nan)


@jax.jit
def _promising(deciles: Parameters, indices: Array, sign: int) -> Array:
    def one(index: Array) -> Array:
        competition, K = draw(deciles, index)
        correlations = jax.vmap(lambda yields: community.selection_effect(yields, K).correlation)(
            rest_points(competition)
        )
        return (sign * correlations > _LEAST_CORRELATION).any() & (K > 0).all()

    return jax.vmap(one)(indices)


@jax.jit
def _assembled(deciles: Parameters, index: Array) -> tuple[community.Assembly, Array]:
    competition, K = draw(deciles, index)
    result = community.assemble(community.from_competition(competition, K))
    return result, community.selection_effect(result.state / K, K).sign


def with_selection(
    deciles: Parameters, sign: int, draws: Sequence[int]
) -> Iterator[tuple[int, community.Assembly]]:
    """Each draw that leaves six or more species with significant selection of this sign."""
    for start in range(0, len(draws), _BATCH):
        indices = np.array(draws[start : start + _BATCH])
        promising = np.asarray(_promising(deciles, np.resize(indices, _BATCH), sign))
        for index in indices[promising[: len(indices)]]:
            result, found = _assembled(deciles, index)
            if result.richness >= FEWEST_SPECIES and found == sign:
                yield int(index), result


def _measure(one: community.Assembly, pulses: int, key: PRNGKeyArray) -> dict[str, float]:
    state, present = np.asarray(one.state), np.asarray(one.survivors)
    displacements = np.zeros((pulses, len(state)))
    displacements[:, present] = jp.pulses.Proportional(0.6).draw([state[present]], pulses, key=key)
    response = community.response_intensity(one.model, state, displacements).community
    reactivity = np.asarray(community.species_reactivity(one.model, state).own_time)
    return {
        "response": np.median(response),
        "reactivity, abundance": scipy.stats.spearmanr(reactivity[present], state[present])[0],
    }


def responses(
    deciles: Parameters, sign: int, count: int, pulses: int, draws: Sequence[int] = range(10**8)
) -> pd.DataFrame:
    """A row for each of the first `count` communities with this sign, by the number of its draw."""
    found = itertools.islice(with_selection(deciles, sign, draws), count)
    rows = {index: _measure(one, pulses, jr.fold_in(jr.key(1), index)) for index, one in found}
    return pd.DataFrame(rows).T


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    deciles, groups = read(data_file("")), []
    for sign in -1, 1:
        table = responses(deciles, sign, 100, 100)
        print(f"sign {sign}: {len(table)} communities in {table.index[-1] + 1} draws")
        print(table.quantile([0.05, 0.5, 0.95]))
        groups.append(table["response"].to_numpy())

    def ratio(negative: np.ndarray, positive: np.ndarray, axis: int = -1) -> np.ndarray:
        return np.median(negative, axis) / np.median(positive, axis)

    low, high = scipy.stats.bootstrap(groups, ratio, method="percentile", rng=0).confidence_interval
    print(f"negative / positive: {ratio(*groups):.2f} (95% interval {low:.2f} to {high:.2f})")
    stronger = np.greater.outer(*groups).mean()
    print(f"pairs in which the negative responds more: {stronger:.0%}")


if __name__ == "__main__":
    main()
