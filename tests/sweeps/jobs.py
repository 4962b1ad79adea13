"""A sweep that other processes run too: `python -m tests.sweeps.jobs STORE [LOG]`."""

import sys
import time

import jax
import jax.random as jr
import numpy as np

import jaxperturb as jp

GRID = {"rate": np.linspace(0.5, 2, 8), "x0": np.linspace(0.1, 0.9, 5)}


class Logistic(jp.Flow):
    r: float

    def __call__(self, t, x):
        return self.r * x * (1 - x)


def logistic(rate, x0, key):
    return {
        "end": jp.simulate(Logistic(rate), x0[None], [0, 1]).states[1, 0],
        "draw": jr.normal(key),
    }


def logged(path):
    """The same function, slowed down, leaving a line in a file for every chunk that it runs."""

    def note(rate):
        with open(path, "a") as log:
            log.write(f"{rate[0]}\n")
        time.sleep(0.3)
        return rate

    def fn(rate, x0, key):
        like = jax.ShapeDtypeStruct((), rate.dtype)
        return logistic(jax.pure_callback(note, like, rate, vmap_method="broadcast_all"), x0, key)

    return fn


def run(fn=logistic, **options):
    return jp.sweep(fn, GRID, **{"key": jr.key(0), "chunk_size": 5} | options)


def check(result):
    rate, x0 = np.meshgrid(*GRID.values(), indexing="ij")
    np.testing.assert_allclose(result["end"], 1 / (1 + (1 / x0 - 1) * np.exp(-rate)), rtol=1e-10)
    draws = jax.vmap(lambda i: jr.normal(jr.fold_in(jr.key(0), i)))(np.arange(40))
    np.testing.assert_allclose(result["draw"], draws.reshape(8, 5), rtol=1e-14)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run(logged(sys.argv[2]) if len(sys.argv) > 2 else logistic, store=sys.argv[1])
    print(jax.local_device_count())
