"""The Gaussian posterior of all states and unknowns, once the model is linearised.

States couple only to their neighbours in time, so their block of the precision matrix is banded,
and every operation here costs time in proportion to the number of rows.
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
    """The share of each residual's variance that the fit has absorbed."""

    observed: np.ndarray
    drift: np.ndarray
    prior: np.ndarray


class StatePrecision:
    """The states' own block, as if the unknowns were known."""

    def __init__(self, problem: LeastSquares, damping: float = 0.0) -> None:
        p = self.problem = problem
        rows, size = p.observed.shape
        index = np.arange(size)
        self.diagonal = np.zeros((rows, size, size))
        self.diagonal[:, index, index] = p.by_state**2 + p.anchor_weight**2 + damping
        self.diagonal[1:, index, index] += p.later**2
        self.diagonal[:-1] += p.earlier.mT @ p.earlier
        self.below = -p.later[..., None] * p.earlier
        self.factor = scipy.linalg.cholesky_banded(self._bands(), check_finite=False)
        self.log_determinant = 2 * np.log(self.factor[-1]).sum()

    def _bands(self) -> np.ndarray:
        rows, size, _ = self.diagonal.shape
        bands = np.zeros((2 * size, rows, size))
        i, j = np.triu_indices(size)
        bands[2 * size - 1 + i - j, :, j] = self.diagonal[:, i, j].T
        i, j = np.indices((size, size)).reshape(2, -1)
        bands[size - 1 + i - j, 1:, j] = self.below[:, j, i].T
        return bands.reshape(2 * size, -1)

    def state_covariances(self) -> tuple[np.ndarray, np.ndarray]:
        """Given the unknowns: each row's covariance, and that of each row with the next."""
        rows, size, _ = self.diagonal.shape
        bands, own = self.factor.reshape(2 * size, rows, size), np.zeros_like(self.diagonal)
        i, j = np.triu_indices(size)
        own[:, i, j] = bands[2 * size - 1 + i - j, :, j].T
        i, j = np.indices((size, size)).reshape(2, -1)
        inverse = np.linalg.inv(own)
        beside = bands[size - 1 + i - j, 1:, j].T.reshape(-1, size, size)
        gain, covariance = -inverse[:-1] @ beside, inverse @ inverse.mT
        for t in range(rows - 2, -1, -1):
            covariance[t] += gain[t] @ covariance[t + 1] @ gain[t].T
        return covariance, gain @ covariance[1:]

    def determinant_slopes(self) -> np.ndarray:
        """The derivative of half the log determinant by each interval's propagator."""
        p, (own, with_next) = self.problem, self.state_covariances()
        return p.later[..., None] * (p.earlier @ own[:-1] - p.later[..., None] * with_next.mT)


class Posterior(StatePrecision):
    def __init__(self, problem: LeastSquares, damping: float = 0.0, tilt: tuple = (0, 0)) -> None:
        """`damping` is Levenberg and Marquardt's: it shortens the step, as a tighter prior would.

        `tilt` is the gradient of any further cost, by the unknowns and by the states.
        """
        super().__init__(problem, damping)
        p = problem
        rows, size = problem.observed.shape
        scaled = problem.by_unknown * problem.prior_sd
        # The last column is the downhill gradient; the others couple states to unknowns.
        columns = np.concatenate([-scaled, -p.drift[..., None]], -1)
        coupling = np.zeros((rows, size, columns.shape[-1]))
        coupling[1:] += p.later[..., None] * columns
        coupling[:-1] -= p.earlier.mT @ columns
        coupling[..., -1] += p.by_state * p.observed - p.anchor_weight * p.anchor - tilt[1]
        solved = scipy.linalg.cho_solve_banded(
            (self.factor, False), coupling.reshape(rows * size, -1), check_finite=False
        )
        solved = solved.reshape(coupling.shape)
        self.response = -solved[..., :-1]
        # The precision as a sum of squares, which cannot lose its sign as a difference would.
        self.drift_response = (
            p.later[..., None] * self.response[1:] - p.earlier @ self.response[:-1] - scaled
        )
        held = np.sqrt(p.by_state**2 + p.anchor_weight**2 + damping)[..., None] * self.response
        stacked = np.concatenate([self.drift_response, held]).reshape(-1, len(p.prior))
        precision = stacked.T @ stacked + (1 + damping) * np.eye(len(p.prior))
        self.root = scipy.linalg.solve_triangular(
            np.linalg.cholesky(precision), np.eye(len(precision)), lower=True
        ).T
        downhill = (
            np.tensordot(p.drift, scaled, 2)
            - p.prior
            + np.tensordot(coupling[..., -1], self.response, 2)
        )
        downhill -= tilt[0] * p.prior_sd
        step = self.root @ (self.root.T @ downhill)
        self.unknown_step, self.state_step = (
            step * p.prior_sd,
            solved[..., -1] + self.response @ step,
        )
        self.log_determinant -= 2 * np.log(np.diag(self.root)).sum()

    def leverage(self) -> Leverage:
        p, (own, with_next) = self.problem, self.state_covariances()
        variance = np.diagonal(own, 0, 1, 2)
        drift = p.later**2 * variance[1:] + (
            (p.earlier @ own[:-1] - 2 * p.later[..., None] * with_next.mT) * p.earlier
        ).sum(-1)
        drift += ((self.drift_response @ self.root) ** 2).sum(-1)
        variance = variance + ((self.response @ self.root) ** 2).sum(-1)
        return Leverage(p.by_state**2 * variance, drift, (self.root**2).sum(1))

    def sample(
        self, unknown_normals: np.ndarray, state_normals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Deviations from the mode, from standard normals (draws, P) and (draws, T, S)."""
        unknowns = unknown_normals @ self.root.T
        flat = state_normals.reshape(len(unknowns), -1).T
        own = scipy.linalg.solve_banded((0, len(self.factor) - 1), self.factor, flat).T.reshape(
            state_normals.shape
        )
        return unknowns * self.problem.prior_sd, own + np.moveaxis(
            self.response @ unknowns.T, -1, 0
        )
