"""Least squares, for the checks on samples and on forecast errors."""

import numpy as np


def residuals(columns: list[np.ndarray], target: np.ndarray) -> tuple[np.ndarray, int]:
    """What a regression leaves unexplained, and its degrees of freedom."""
    design = np.column_stack([np.ones(len(target)), *columns])
    coefficients, _, rank, _ = np.linalg.lstsq(design, target)
    return target - design @ coefficients, len(target) - int(rank)
