import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxperturb import _linalg as la
from tests.references import central_difference

top_eigenvalue = jax.jit(la.top_eigenvalue)
scaled_expm = jax.jit(la.scaled_expm)


@pytest.mark.parametrize("size", [1, 2, 3, 4, 6, 9, 20])
@given(seed=st.integers(0, 10**6), gap=st.sampled_from([1.0, 1e-3, 1e-9, 0.0]))
def test_top_eigenvalue_even_near_ties(size, seed, gap):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(8, size, size)))[0]
    values = np.sort(rng.normal(size=(8, size)))
    values[:, -1] = values[:, max(size - 2, 0)] + gap
    matrices = basis * values[:, None] @ basis.mT
    assert_allclose(
        top_eigenvalue(matrices.transpose(1, 2, 0)),
        values[:, -1],
        atol=1e-7 if gap < 1e-3 else 1e-11,
    )


def test_derivatives_at_lapack_sizes():
    rng = np.random.default_rng(0)
    matrices, direction = np.eye(12)[..., None] + rng.normal(size=(2, 12, 12, 3000)) / 20

    @jax.jit
    def total(t):
        inverse, log_det, _ = la.invert(matrices + t * direction)
        return (la.top_eigenvalue(la.matmul(inverse, la.transpose(inverse))) + log_det).mean()

    assert jax.grad(total)(0.0) == pytest.approx(central_difference(total, 0.0, 1e-7), rel=1e-6)


def test_top_eigenvector_derivative_survives_a_tie_lower_down():
    direction = np.random.default_rng(0).normal(size=(3, 3))

    def vector(t):
        return la.top_eigenvector(np.diag([1.0, 1, 3]) + t * (direction + direction.T))

    assert_allclose(jax.jacrev(vector)(0.0), central_difference(vector, 0.0), atol=1e-8)


@pytest.mark.parametrize("norm", [0, 1e-3, 21, 3000])
@pytest.mark.parametrize("unit", [1, 1e15])
def test_expm_at_any_norm_and_in_any_units(norm, unit):
    matrix = norm * np.random.default_rng(1).normal(size=(3, 3)) / 3
    change = np.outer([1, unit, 1], [1, 1 / unit, 1])
    scaled, log_scale = scaled_expm((matrix * change)[..., None])
    with mpmath.workdps(60):
        exact = mpmath.expm(mpmath.matrix(matrix.tolist())) * mpmath.exp(-float(log_scale[0]))
    exact = np.array(exact.tolist(), float)
    assert_allclose(scaled[..., 0] / change, exact, atol=1e-9 * np.abs(exact).max())


def test_singular_means_singular_in_any_units():
    matrices = np.array(
        [[[0.1, 0.2], [0.3, 0.6]], [[1e-20, 0], [0, 1e20]], [[1, 2e15], [3e-15, 4]]]
    )
    inverse, log_det, singular = la.invert(matrices.transpose(1, 2, 0))
    assert singular.tolist() == [True, False, False]
    assert_allclose(log_det[1:], [0, np.log(2)], atol=1e-13)
    assert_allclose(inverse[..., 2], [[-2, 1e15], [1.5e-15, -0.5]])


@pytest.mark.parametrize("size", [1, 4, 20])
def test_positive_definite_inverse(size):
    factor = np.random.default_rng(2).normal(size=(5, size, 2 * size))
    matrices = factor @ factor.mT
    inverse, pivots = la.invert_positive(jax.numpy.asarray(matrices.transpose(1, 2, 0)))
    assert_allclose(la.batch_first(inverse), np.linalg.inv(matrices), atol=1e-11)
    assert_allclose(pivots.prod(0), np.linalg.det(matrices))
