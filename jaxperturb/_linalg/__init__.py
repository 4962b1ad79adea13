"""Batched kernels for small matrices.

Matrix axes come first and batch axes last, `(S, S, *batch)`, so that each matrix entry is a
contiguous vector and the arithmetic vectorises across the batch. Large matrices go to BLAS and
LAPACK instead.
"""

from .._support.lapack import prevent_deadlock
from .eigenvectors import leading_eigenpair
from .exponential import scaled_expm
from .inverse import COFACTOR_LIMIT, inverse_transpose, invert, invert_positive, solve_positive
from .products import (
    batch_first,
    batch_last,
    diagonal,
    identity,
    largest,
    matmul,
    normalize,
    total,
    transpose,
)
from .spectra import top_eigenvalue, top_eigenvector

prevent_deadlock()

__all__ = [
    "COFACTOR_LIMIT",
    "batch_first",
    "batch_last",
    "diagonal",
    "identity",
    "inverse_transpose",
    "invert",
    "invert_positive",
    "largest",
    "leading_eigenpair",
    "matmul",
    "normalize",
    "scaled_expm",
    "solve_positive",
    "top_eigenvalue",
    "top_eigenvector",
    "total",
    "transpose",
]
