"""A hang cannot be interrupted from Python, so each of these runs in a process of its own."""

import os
import subprocess
import sys
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxperturb as jp

PREAMBLE = """
import jax, jax.numpy as jnp, numpy as np, jaxperturb as jp
jax.config.update("jax_enable_x64", True)
A = -np.eye(12) + 0.03 * np.random.default_rng(1).normal(size=(12, 12))
rs = np.linspace(0.8, 1.2, 6000)

def resilience(r, A):
    return jp.equilibrium(jp.models.LotkaVolterra(r * jnp.ones(12), A), np.ones(12)).resilience

def expected(A):
    return -rs * np.linalg.eigvals(-np.linalg.solve(A, np.ones(12))[:, None] * A).real.max()

def both(r):
    return {"plain": resilience(r, A), "transposed": resilience(r, A.T)}

def check(found):
    np.testing.assert_allclose(found["plain"], expected(A), rtol=1e-9)
    np.testing.assert_allclose(found["transposed"], expected(A.T), rtol=1e-9)
"""

USES = {
    "sweep_and_own_vmap": """
        check(jp.sweep(both, {"r": rs}, chunk_size=1000))
        check(jax.jit(jax.vmap(both))(rs))
    """,
    "threaded_dask_worker": """
        from distributed import Client
        options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
        with Client(processes=False, protocol="tcp", host="127.0.0.1", **options) as client:
            check(jp.sweep(both, {"r": rs}, chunk_size=500, client=client))
    """,
}


@pytest.mark.parametrize("use", USES)
def test_equilibria_side_by_side_do_not_hang(use):
    script = PREAMBLE + textwrap.dedent(USES[use])
    # NPROC sizes XLA's pool, so that two calls fill it on any machine.
    environment = os.environ | {"NPROC": "2"}
    subprocess.run([sys.executable, "-c", script], env=environment, timeout=300, check=True)


@pytest.mark.parametrize("shape", [(7, 101, 3, 3), (5, 11, 11)])
def test_large_batches_of_linear_algebra_keep_their_values(shape):
    jp.equilibrium  # noqa: B018
    a = np.random.default_rng(0).normal(size=shape)
    positive = a @ a.mT + np.eye(shape[-1])
    assert_allclose(jnp.linalg.solve(positive, a), np.linalg.solve(positive, a), atol=1e-12)
    assert_allclose(jnp.linalg.cholesky(positive), np.linalg.cholesky(positive), atol=1e-12)
    assert_allclose(jnp.linalg.eigvalsh(positive), np.linalg.eigvalsh(positive), rtol=1e-11)
    assert_allclose(jnp.linalg.svdvals(a), np.linalg.svdvals(a), atol=1e-12)
    assert_allclose(jnp.linalg.eigvals(a).real.max(-1), np.linalg.eigvals(a).real.max(-1))
    assert_allclose(jnp.matmul(*jnp.linalg.qr(a[..., :2])), a[..., :2], atol=1e-12)
    band = np.full(shape[:-1], 0.2)
    lower, upper = band * (np.arange(shape[-1]) > 0), band * (np.arange(shape[-1])[::-1] > 0)
    matrix = scipy.linalg.toeplitz([1.2, 0.2] + [0] * (shape[-1] - 2))
    found = jax.lax.linalg.tridiagonal_solve(lower, band + 1, upper, a)
    assert_allclose(found, np.linalg.solve(matrix, a), atol=1e-12)
