"""Independent answers for the tests to compare with."""

import mpmath
import numpy as np
from scipy.integrate import solve_ivp


def central_difference(function, x, step=1e-5):
    x = np.asarray(x, float)
    columns = [
        (np.asarray(function(x + step * e)) - np.asarray(function(x - step * e))) / (2 * step)
        for e in np.eye(x.size).reshape(-1, *x.shape)
    ]
    return np.stack(columns, -1).reshape(columns[0].shape + x.shape)


def scipy_states(rate, x0, ts, method="DOP853"):
    solution = solve_ivp(rate, (ts[0], ts[-1]), x0, method, t_eval=ts, rtol=1e-12, atol=1e-30)
    return solution.y.T


def resource_consumer(t, x, K=1.8, r=5.0):
    eaten = 1.3 * x[0] * x[1] / (1 + x[0])
    return [r * x[0] * (1 - x[0] / K) - eaten, 0.7 * eaten - 0.2 * x[1]]


def exact_product(steps):
    """The product of float matrices at mpmath's current precision, latest on the left."""
    product = mpmath.eye(len(steps[0]))
    for step in steps:
        product = mpmath.matrix(np.asarray(step).tolist()) * product
    return product


def svd_rates(product, tau):
    values = np.linalg.svd(product, compute_uv=False)
    return np.log([values[-1], np.sqrt(np.mean(values**2)), values[0]]) / tau


def smap_weights(x, focal, theta, allowed, power=2):
    distance = np.linalg.norm(x - focal, axis=1)
    return np.where(allowed, np.exp(-theta * distance / distance[allowed].mean()), 0) ** power


def weighted_fit(x, y, weights):
    """The intercept and the slopes (responses by predictors) of a weighted regression."""
    root = np.sqrt(weights)[:, None]
    design = np.column_stack([np.ones(len(x)), x])
    solution = np.linalg.lstsq(root * design, root * y, rcond=None)[0]
    return solution[0], solution[1:].T


def ricker_series(rows=80, seed=0, noise=0.05):
    """Three noisy competitors in discrete time."""
    rng = np.random.default_rng(seed)
    A = np.array([[1, 0.3, 0.1], [0.2, 1, 0.3], [0.1, 0.25, 1]])
    values = [np.array([0.5, 0.8, 0.3])]
    for _ in range(rows - 1):
        growth = np.array([2.7, 2.2, 1.5]) * (1 - A @ values[-1])
        values.append(values[-1] * np.exp(growth + noise * rng.normal(size=3)))
    return np.array(values) * [1, 20, 0.1]
