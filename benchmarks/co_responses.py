"""Mixed against uniform responses to a press, as simulated in the note "ENC definition" (2024).

Run with `python -m benchmarks.co_responses`.
"""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, PRNGKeyArray

import jaxperturb as jp
from jaxperturb import community

KINDS = "competitive", "predator_prey", "mutualistic"
_RICHNESS = 25


@jax.jit
@jax.vmap
def _ratios(links: Array, key: PRNGKeyArray) -> dict[str, Array]:
    diagonal_key, press_key = jr.split(key)
    # The note's self-regulation: 0.1 to 1 more than offsets the leading eigenvalue.
    margins = jr.uniform(diagonal_key, (_RICHNESS,), minval=0.1, maxval=1)
    A = links - jnp.diag(jnp.linalg.eigvals(links).real.max() + margins)
    model = jp.models.LotkaVolterra(-A.sum(1), A)

    def respond(name: str) -> tuple[Array, Array]:
        press = community.co_response(name, _RICHNESS, key=press_key)
        result = community.press_response(model, press.delta_r, covariance=press.covariance)
        assert result.covariance is not None
        return jnp.trace(result.covariance), jnp.abs(result.mean_shift)

    mixed, uniform = respond("strong_mixed"), respond("strong_increase")
    return {"variance": mixed[0] / uniform[0], "mean shift": mixed[1] / uniform[1]}


def mixed_over_uniform(kind: str, count: int) -> dict[str, Array]:
    """In each of `count` networks: the summed variance, and the size of the mean shift."""
    link_keys, keys = jr.split(jr.key(0), (2, count))
    links = jax.vmap(
        lambda key: community.random_interactions(
            _RICHNESS, kind, key=key, connectance=0.2, diagonal=0.0
        )
    )(link_keys)
    return _ratios(links, keys)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for kind in KINDS:
        for name, ratios in mixed_over_uniform(kind, 1000).items():
            low, median, high = np.quantile(ratios, [0.05, 0.5, 0.95])
            print(
                f"{kind}, {name}: {median:.2f} ({low:.2f} to {high:.2f}), "
                f"above 1 in {np.mean(ratios > 1):.1%}"
            )


if __name__ == "__main__":
    main()
