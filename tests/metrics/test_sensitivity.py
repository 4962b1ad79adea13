import jax
import mpmath
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxperturb as jp
from tests.references import central_difference, exact_product

from_jacobians = jp.Linearization.from_jacobians


@given(seed=st.integers(0, 10**6))
def test_against_the_definitions(seed):
    rng = np.random.default_rng(seed)
    steps, root = rng.normal(size=(4, 3, 3)), np.eye(3) + rng.normal(size=(3, 3)) / 4
    result = jp.sensitivity(
        from_jacobians(np.arange(4), steps, "discrete"), 2, covariance=root @ root.T
    )
    factor = steps[1] @ steps[0] @ root
    sigma = factor @ factor.T
    variances = np.diag(sigma)
    assert_allclose(result.covariance[0], sigma, atol=1e-10)
    assert_allclose(
        result.correlation[0], sigma / np.sqrt(np.outer(variances, variances)), atol=1e-12
    )
    assert_allclose(result.share[0], variances / variances.sum())
    assert_allclose(result.rank[0], 1 + np.argsort(np.argsort(-variances)))
    assert result.log_volume[0] == pytest.approx(2 * np.linalg.slogdet(factor)[1])
    assert result.log_correlation[0] == pytest.approx(
        result.log_volume[0] - np.log(variances).sum()
    )
    assert np.isnan(result.rank[2:]).all() and np.isnan(result.covariance[2:]).all()


def test_long_horizon_where_the_covariance_is_singular_and_overflows():
    steps = 3 * np.random.default_rng(0).normal(size=(601, 3, 3))
    result = jp.sensitivity(from_jacobians(np.arange(601), steps, "discrete"), 600)
    with mpmath.workdps(2000):
        phi = exact_product(steps[:-1])
        sigma = phi * phi.T
        diagonal = [sigma[i, i] for i in range(3)]
        assert_allclose(result.share[0], [float(d / sum(diagonal)) for d in diagonal])
        expected = mpmath.log(mpmath.det(sigma) / mpmath.fprod(diagonal))
    assert result.log_correlation[0] == pytest.approx(float(expected), rel=1e-10)


def test_ties_share_a_rank_and_gradients_ignore_rows_off_the_end():
    def result(p):
        jacobians = jax.numpy.tile(jax.numpy.array([[-1, p, 0], [0, -1, 0], [0, 0, -1]]), (3, 1, 1))
        return jp.sensitivity(from_jacobians(np.arange(3), jacobians), 2)

    @jax.jit
    def mixed(p):
        s = result(p)
        return s.share[0, 0] + s.log_correlation[0] + s.covariance[0, 0, 1]

    assert result(1.0).rank[0].tolist() == [1, 2.5, 2.5]
    for p in 0.0, 0.7:
        assert jax.grad(mixed)(p) == pytest.approx(central_difference(mixed, p), abs=1e-7)
    assert result(1.0).to_dataframe().query("time == 0")["species"].tolist() == ["x1", "x2", "x3"]


def test_leading_eigenvector_of_flows_and_maps():
    matrices = np.array([np.diag([0.5, -0.9]), [[np.nan, 0], [0, 1]]])
    flow = jp.leading_eigenvector(from_jacobians([0, 1], matrices))
    step = jp.leading_eigenvector(from_jacobians([0, 1], matrices, "discrete"))
    assert_allclose([flow.eigenvalue, step.eigenvalue], [[0.5, np.nan], [0.9, np.nan]])
    assert_allclose([flow.alignment[0], step.alignment[0]], np.eye(2))


def test_alignment_with_a_complex_eigenvector_is_differentiable():
    @jax.jit
    def alignment(matrix):
        return jp.leading_eigenvector(from_jacobians([0], matrix[None])).alignment[0, 0]

    matrix = np.asarray(jp.scenarios.get("lotka_volterra_spiral").model.A)
    assert_allclose(jax.grad(alignment)(matrix), central_difference(alignment, matrix), atol=1e-7)


def test_leading_lyapunov_vector():
    matrices = np.array([np.diag([1.0, -1]), [[0, -0.4], [0.4, 0]], np.eye(2)])
    result = jp.leading_lyapunov_vector(from_jacobians([0, 1, 2], matrices), 2)
    assert_allclose(result.vector[0], scipy.linalg.expm(matrices[1])[:, 0])
    assert_allclose([result.angle[0], result.rate[0]], [0.4, 0.5])


def test_given_directions_are_carried_in_place_of_the_eigenvector():
    matrices = np.array([np.diag([1.0, -1]), [[0, -0.4], [0.4, 0]], np.eye(2)])
    lin = from_jacobians([0, 1, 2], matrices)

    def turned(direction):
        return jp.leading_lyapunov_vector(lin, 1, direction=direction)

    result = turned([[3e200, 3e200], [np.nan, 1], [1, 0]])
    assert_allclose(result.angle, [np.pi / 4 - np.arctan(np.exp(-2)), np.nan, np.nan])
    assert_allclose(result.rate, [np.log(np.cosh(2)) / 2, np.nan, np.nan])
    assert_allclose(turned([-2, 0]).angle, [0, 0.4, np.nan], atol=1e-15)
    rate, direction = jax.jit(lambda direction: turned(direction).rate[0]), np.array([1.0, 2])
    assert_allclose(jax.grad(rate)(direction), central_difference(rate, direction))
    with pytest.raises(ValueError, match=r"direction\[1\] is zero"):
        turned([[1, 0], [0, 0], [1, 0]])
