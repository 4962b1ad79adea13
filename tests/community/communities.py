import functools

import jax
import jax.numpy as jnp
import jax.random as jr

import jaxperturb as jp
from jaxperturb import community


def pool(key, size=55):
    return jp.models.LotkaVolterra(jnp.ones(size), community.random_interactions(size, key=key))


@functools.cache
def assembled(count=30):
    return jax.vmap(lambda key: community.assemble(pool(key)))(jr.split(jr.key(0), count))


def member(batch, index):
    return jax.tree.map(lambda leaf: leaf[index], batch)
