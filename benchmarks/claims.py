"""Effect sizes for the claims of Lajaaiti, Kéfi and Arnoldi (2024).

Run with `python -m benchmarks.claims`.
"""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from scipy.stats import spearmanr

import jaxperturb as jp
from jaxperturb import community

from .harness import data_file


def _pool(key: Any) -> jp.models.LotkaVolterra:
    return jp.models.LotkaVolterra(jnp.ones(52), community.random_interactions(52, key=key))


def _member(batch: Any, index: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], batch)


def _recover(model: Any, state: Any, pulses: int, key: Any) -> Any:
    displacements = jp.pulses.Proportional(0.6).draw(state[None], pulses, key=key)[0]
    return community.response_intensity(model, state, displacements)


def _correlations(one: Any, recovery: Any) -> dict[str, float]:
    reactivity = community.species_reactivity(one.model, one.state).own_time
    others = {
        "reactivity, yield": community.relative_yields(one.model, one.state),
        "intensity, reactivity": np.mean(recovery.intensity, 0),
        "predictability, reactivity": np.mean(recovery.predictability, 0),
    }
    return {name: spearmanr(values, reactivity)[0] for name, values in others.items()}


def _columns(rows: list[dict]) -> dict[str, np.ndarray]:
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def random_communities(count: int, pulses: int) -> dict[str, np.ndarray]:
    communities, rows = community.assemble_to_richness(_pool, 50, count, key=jr.key(0)), []
    for index in range(count):
        one, key = _member(communities, index), jr.key(index)
        medians = []
        for exponent in -1.5, 1:
            K = community.capacities_with_selection(one.state, exponent, key=key)
            recovery = _recover(
                community.from_competition(-one.model.A, K), K * one.state, pulses, key
            )
            medians.append(np.median(recovery.community))
        rows.append(
            _correlations(one, recovery)
            | {"negative / positive selection": medians[0] / medians[1]}
        )
    return _columns(rows)


def grassland(folder: Path, pools: int, pulses: int) -> dict[str, np.ndarray]:
    """Communities of six or more species, drawn from the estimates of Barbier et al. (2021)."""
    tables = [
        community.read_deciles(folder / f"grassland/{n}.csv")
        for n in ("interactions", "carrying_capacity")
    ]

    def draw(key: Any) -> Any:
        a, K = (
            community.draw_from_deciles(t, key=k)
            for t, k in zip(tables, jr.split(key), strict=True)
        )
        return community.assemble(community.from_competition(a, jnp.abs(K)))

    batch, rows = jax.jit(jax.vmap(draw))(jr.split(jr.key(0), pools)), []
    for index in np.flatnonzero(batch.richness >= 6):
        one = _member(batch, index)
        kept = np.flatnonzero(one.survivors)
        model = jp.models.LotkaVolterra(one.model.r[kept], one.model.A[kept][:, kept])
        state = one.state[kept]
        recovery = _recover(model, state, pulses, jr.key(index))
        K = community.carrying_capacities(model)
        selection = community.selection_effect(state / K, K)
        extra = {
            "community": np.median(recovery.community),
            "selection": selection.correlation,
            "sign": selection.sign,
        }
        rows.append(
            _correlations(community.Assembly(model, state, state > 0, one.ok), recovery) | extra
        )
    return _columns(rows)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    plants = grassland(data_file(""), 4000, 100)
    response, selection, sign = (plants.pop(name) for name in ("community", "selection", "sign"))
    for title, results in ("random", random_communities(50, 100)), ("grassland", plants):
        for name, values in results.items():
            low, median, high = np.quantile(values, [0.05, 0.5, 0.95])
            print(f"{title} (n = {len(values)}): {name}: {median:.2f} ({low:.2f} to {high:.2f})")
    print(
        f"grassland: community response against selection: {spearmanr(response, selection)[0]:.2f}"
    )
    for value in np.unique(sign):
        group = response[sign == value]
        print(f"grassland, sign {value}: n = {len(group)}, median {np.median(group):.4f}")


if __name__ == "__main__":
    main()
