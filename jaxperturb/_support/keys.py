"""Random keys as plain numbers."""

import functools

import jax.random as jr
from jaxtyping import Array, PRNGKeyArray, UInt32

_GENERATOR = "threefry2x32"


def key_to_words(key: PRNGKeyArray) -> UInt32[Array, " 2"]:
    """A key of any kind as a Threefry key's data.

    Under `vmap`, an `rbg` key's draws depend on the rest of the batch; a Threefry key's do not.
    """
    words = jr.key_data(key)
    if words.ndim != 1:
        raise ValueError(f"key must be a single jax.random.key, got an array of {words.shape[:-1]}")
    if len(words) == 2:
        return words
    return jr.key_data(functools.reduce(jr.fold_in, words, jr.key(0, impl=_GENERATOR)))


def key_from_words(words: UInt32[Array, " 2"]) -> PRNGKeyArray:
    return jr.wrap_key_data(words, impl=_GENERATOR)
