"""The Gaussian posterior of all states and unknowns, once the model is linearised.

The cost is half a sum of squared residuals, so its precision is H = JᵀJ, with J their Jacobian:

    H = [ A   B ]    states u
        [ Bᵀ  C ]    unknowns w, in prior standard deviations

States couple only to their neighbours in time, so A is banded, and every operation here costs time
in proportion to the number of rows. Below, D is the drift residuals' Jacobian by the states, and E
is minus their Jacobian by the unknowns.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg


class LeastSquares(NamedTuple):
    """Residuals and their Jacobians, each already divided by its noise level.

    For changes du of the states and dw of the unknowns, the residuals become:
    `observed - by_state * du` at each cell, `drift + later * du[t+1] - earlier @ du[t] -
    by_unknown @ dw` over each interval, and `prior + dw / prior_sd`.
    """

    observed: np.ndarray
    by_state: np.ndarray
    drift: np.ndarray
    later: np.ndarray
    earlier: np.ndarray
    by_unknown: np.ndarray
    prior: np.ndarray
    prior_sd: np.ndarray
    # A weak pull of the states towards their first guess, for cells that nothing else informs.
    anchor: np.ndarray
    anchor_weight: float


class Leverage(NamedTuple):
    """The share of each residual's variance that the fit has absorbed: h = diag(J H⁻¹ Jᵀ)."""

    observed: np.ndarray
    drift: np.ndarray
    prior: np.ndarray


class Gradient(NamedTuple):
    """The gradient of a term of the cost that is no sum of squares."""

    by_unknown: np.ndarray | float
    by_state: np.ndarray | float


_NO_GRADIENT = Gradient(by_unknown=0, by_state=0)


def _drift_change(p: LeastSquares, states: np.ndarray) -> np.ndarray:
    """D times columns of changes in the states, (T, S, n) to (T-1, S, n)."""
    return p.later[..., None] * states[1:] - p.earlier @ states[:-1]


def _drift_transposed(p: LeastSquares, residuals: np.ndarray) -> np.ndarray:
    """Dᵀ times columns of drift residuals, (T-1, S, n) to (T, S, n)."""
    result = np.zeros((*p.observed.shape, residuals.shape[-1]))
    result[1:] += p.later[..., None] * residuals
    result[:-1] -= p.earlier.mT @ residuals
    return result


def _to_bands(diagonal: np.ndarray, below: np.ndarray) -> np.ndarray:
    """A symmetric block-tridiagonal matrix in LAPACK's upper banded form.

    That keeps the entry (i, j) in column j, j − i rows above the last.
    """
    rows, size, _ = diagonal.shape
    bands = np.zeros((2 * size, rows, size))
    i, j = np.triu_indices(size)
    bands[2 * size - 1 + i - j, :, j] = diagonal[:, i, j].T
    i, j = np.indices((size, size)).reshape(2, -1)
    bands[size - 1 + i - j, 1:, j] = below[:, j, i].T
    return bands.reshape(2 * size, -1)


def _from_bands(factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The blocks of a banded Cholesky factor: those on its diagonal, and those to their right."""
    size = len(factor) // 2
    bands = factor.reshape(2 * size, -1, size)
    diagonal = np.zeros((bands.shape[1], size, size))
    i, j = np.triu_indices(size)
    diagonal[:, i, j] = bands[2 * size - 1 + i - j, :, j].T
    i, j = np.indices((size, size)).reshape(2, -1)
    return diagonal, bands[size - 1 + i - j, 1:, j].T.reshape(-1, size, size)


class StatePrecision:
    """The states' own block, as if the unknowns were known: A = Λ + DᵀD = UᵀU.

    Attributes:
        cell_precision: The diagonal matrix Λ, from the observations, the anchor and any damping.
        factor: The Cholesky factor U, in banded form.
        log_determinant: log|A|.
    """

    def __init__(self, problem: LeastSquares, damping: float = 0.0) -> None:
        p = self.problem = problem
        rows, size = p.observed.shape
        self.cell_precision = p.by_state**2 + p.anchor_weight**2 + damping
        diagonal, index = np.zeros((rows, size, size)), np.arange(size)
        diagonal[:, index, index] = self.cell_precision
        # DᵀD: each interval adds to the rows at its two ends, and couples them.
        diagonal[1:, index, index] += p.later**2
        diagonal[:-1] += p.earlier.mT @ p.earlier
        below = -p.later[..., None] * p.earlier
        self.factor = scipy.linalg.cholesky_banded(_to_bands(diagonal, below), check_finite=False)
        self.log_determinant = 2 * np.log(self.factor[-1]).sum()

    def solve_states(self, columns: np.ndarray) -> np.ndarray:
        """A⁻¹ times columns, (T, S, n)."""
        flat = columns.reshape(-1, columns.shape[-1])
        solved = scipy.linalg.cho_solve_banded((self.factor, False), flat, check_finite=False)
        return solved.reshape(columns.shape)

    def state_covariances(self) -> tuple[np.ndarray, np.ndarray]:
        """Given the unknowns: each row's covariance Σₜ, and that of each row with the next.

        These blocks of A⁻¹ come from a smoother's backward pass. With Uₜ and Vₜ the blocks of U in
        row t, and the gain Gₜ = −Uₜ⁻¹Vₜ:

            Σₜ = Uₜ⁻¹Uₜ⁻ᵀ + GₜΣₜ₊₁Gₜᵀ        Cov(uₜ, uₜ₊₁) = GₜΣₜ₊₁
        """
        diagonal, beside = _from_bands(self.factor)
        inverse = np.linalg.inv(diagonal)
        gain, covariance = -inverse[:-1] @ beside, inverse @ inverse.mT
        for t in reversed(range(len(gain))):
            covariance[t] += gain[t] @ covariance[t + 1] @ gain[t].T
        return covariance, gain @ covariance[1:]

    def determinant_slopes(self) -> np.ndarray:
        """The derivative of ½ log|A| by each interval's propagator Φₜ.

        With W the drift's weights, so that `earlier` is WΦₜ, it is W(WΦₜΣₜ − W·Cov(uₜ₊₁, uₜ)).
        """
        p, (covariance, with_next) = self.problem, self.state_covariances()
        weights = p.later[..., None]
        return weights * (p.earlier @ covariance[:-1] - weights * with_next.mT)


class Posterior(StatePrecision):
    """States and unknowns together, by eliminating the states.

    Attributes:
        response: R = −A⁻¹B, how the best states follow a change of the unknowns. (T, S, P).
        drift_response: DR − E, how the drift residuals then change. (T-1, S, P).
        root: L, with LLᵀ = (C − BᵀA⁻¹B)⁻¹ the covariance of the unknowns.
        unknown_step: The Gauss-Newton step of the unknowns, in their own units.
        state_step: That of the states.
        log_determinant: log|H|.
    """

    def __init__(
        self, problem: LeastSquares, damping: float = 0.0, extra_gradient: Gradient = _NO_GRADIENT
    ) -> None:
        """`damping` is Levenberg and Marquardt's: it shortens the step, as a tighter prior would.

        `extra_gradient` is that of any further cost. It moves the step, and leaves H alone.
        """
        super().__init__(problem, damping)
        p = problem
        by_unknown = p.by_unknown * p.prior_sd

        # B = −DᵀE and the states' downhill gradient gᵤ stand side by side, to share one solve.
        columns = _drift_transposed(p, np.concatenate([-by_unknown, -p.drift[..., None]], -1))
        state_downhill = columns[..., -1]
        state_downhill += (
            p.by_state * p.observed - p.anchor_weight * p.anchor - extra_gradient.by_state
        )
        solved = self.solve_states(columns)
        self.response, step_of_states_alone = -solved[..., :-1], solved[..., -1]
        self.drift_response = _drift_change(p, self.response) - by_unknown

        # log|H| = log|A| + log|C − BᵀA⁻¹B|
        self.root = self._covariance_root(damping)
        self.log_determinant -= 2 * np.log(np.diag(self.root)).sum()

        # dw = LLᵀ(g_w + Rᵀgᵤ), and then du = A⁻¹gᵤ + R·dw.
        downhill = np.tensordot(p.drift, by_unknown, 2) - p.prior
        downhill += np.tensordot(state_downhill, self.response, 2)
        downhill -= extra_gradient.by_unknown * p.prior_sd
        step = self.root @ (self.root.T @ downhill)
        self.unknown_step = step * p.prior_sd
        self.state_step = step_of_states_alone + self.response @ step

    def _covariance_root(self, damping: float) -> np.ndarray:
        """L, from the Schur complement C − BᵀA⁻¹B = (DR − E)ᵀ(DR − E) + RᵀΛR + (1 + damping)·I.

        As a sum of squares it cannot lose its sign, as the difference would.
        """
        identity = np.eye(len(self.problem.prior))
        cell_response = np.sqrt(self.cell_precision)[..., None] * self.response
        stacked = np.concatenate([self.drift_response, cell_response]).reshape(-1, len(identity))
        precision = stacked.T @ stacked + (1 + damping) * identity
        return scipy.linalg.solve_triangular(np.linalg.cholesky(precision), identity, lower=True).T

    def leverage(self) -> Leverage:
        """Each residual's posterior variance: that given the unknowns, plus what they add."""
        p, (covariance, with_next) = self.problem, self.state_covariances()
        state_variance = np.diagonal(covariance, 0, 1, 2)
        # Var(a − b) = Var(a) + (Var(b) − 2·Cov(a, b)), for a = later·uₜ₊₁ and b = earlier·uₜ.
        from_earlier = p.earlier @ covariance[:-1] - 2 * p.later[..., None] * with_next.mT
        drift_variance = p.later**2 * state_variance[1:] + (from_earlier * p.earlier).sum(-1)

        def from_unknowns(response: np.ndarray) -> np.ndarray:
            return ((response @ self.root) ** 2).sum(-1)

        return Leverage(
            observed=p.by_state**2 * (state_variance + from_unknowns(self.response)),
            drift=drift_variance + from_unknowns(self.drift_response),
            prior=(self.root**2).sum(1),
        )

    def sample(
        self, unknown_normals: np.ndarray, state_normals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Deviations from the mode, from standard normals z (draws, P) and z′ (draws, T, S).

        They are dw = Lz, and du = U⁻¹z′ + R·dw.
        """
        unknowns = unknown_normals @ self.root.T
        flat = state_normals.reshape(len(unknowns), -1).T
        given_unknowns = scipy.linalg.solve_banded((0, len(self.factor) - 1), self.factor, flat)
        from_unknowns = np.moveaxis(self.response @ unknowns.T, -1, 0)
        states = given_unknowns.T.reshape(state_normals.shape) + from_unknowns
        return unknowns * self.problem.prior_sd, states
