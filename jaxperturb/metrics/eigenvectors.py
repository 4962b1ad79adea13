"""The direction in which perturbations end up pointing (Medeiros et al. 2023, S9 to S11)."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import _linalg as la
from .._support import checks
from .._support.arrays import concrete, nan_unless, safe_log, safe_sqrt
from .._support.results import SeriesResult, tidy
from .._support.types import ArrayLike
from ..linearization import Linearization, Propagators, over_windows, resolve_horizon
from ..linearization.horizons import check_linearization, require_jacobians
from .base import HorizonResult

if TYPE_CHECKING:
    import pandas as pd


class LeadingEigenvector(SeriesResult):
    """The dominant mode of each row's Jacobian.

    Attributes:
        eigenvalue: The greatest real part for a flow, the greatest modulus for a map. (T,).
        vector: The real part of its eigenvector, at unit length. (T, S). A complex vector is first
            turned so that its largest entry is real, as LAPACK does.
        alignment: The absolute entries of `vector`: a score for each species' sensitivity.
    """

    eigenvalue: Float[Array, " T"]
    vector: Float[Array, "T S"]
    alignment: Float[Array, "T S"]

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per time and species."""
        columns = {
            "eigenvalue": self.eigenvalue,
            "vector": self.vector,
            "alignment": self.alignment,
        }
        return tidy([self.labels.rows(), {"species": self.species}], columns)


class LeadingLyapunovVector(HorizonResult):
    """Where the leading eigenvector, or a given direction, has turned to after the horizon.

    Attributes:
        vector: The unit vector, (T, ..., S).
        rate: The growth rate along the way, (T, ...).
        angle: The angle to where it started, from 0 to π/2. (T, ...).
    """

    vector: Float[Array, "T ... S"]
    rate: Float[Array, "T ..."]
    angle: Float[Array, "T ..."]

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per time, horizon and species."""
        return self._table(["vector", "rate", "angle"], by_species=True)


@eqx.filter_jit
def _leading(jacobians: Array, discrete: bool) -> dict[str, Array]:
    present = jnp.isfinite(jacobians).all((1, 2))
    safe = jnp.where(present[:, None, None], jacobians, jnp.eye(jacobians.shape[1]))
    values, vectors = jax.vmap(lambda a: la.leading_eigenpair(a, discrete))(safe)
    vectors = vectors.real / jnp.linalg.norm(vectors.real, axis=1, keepdims=True)
    values = nan_unless(present, jnp.abs(values) if discrete else values.real)
    return {
        "eigenvalue": values,
        "vector": nan_unless(present[:, None], vectors),
        "alignment": nan_unless(present[:, None], jnp.abs(vectors)),
    }


def leading_eigenvector(lin: Linearization) -> LeadingEigenvector:
    """The leading eigenvalue and eigenvector at each time. It needs no later data.

    With J·v = λ·v for the dominant λ, species i's alignment is |Re vᵢ| / ‖Re v‖
    (Medeiros et al. 2023).

    Args:
        lin: The local dynamics.
    """
    check_linearization(lin)
    jacobians = require_jacobians(lin, "leading_eigenvector")
    return LeadingEigenvector(**_leading(jacobians, lin.time == "discrete"), labels=lin.labels)


def _turned(window: Propagators, directions: Array) -> dict[str, Array]:
    start = jnp.broadcast_to(directions, (len(window.valid), len(window.pair))).T
    known = jnp.isfinite(start).all(0) & (start != 0).any(0)
    start = la.normalize(jnp.where(known, start, 1), 1)[0]
    start = start / jnp.sqrt(la.total(start**2))
    end, log_factor = la.normalize(la.matmul(window.pair[:, :, 0], start[:, None])[:, 0], 1)
    length = safe_sqrt(la.total(end**2))
    rate = (safe_log(length) + log_factor + window.log_scale[0]) / window.duration
    end = end / jnp.where(length > 0, length, 1)
    along = la.total(start * end)
    across = safe_sqrt(la.total((end - along * start) ** 2))
    angle = jnp.arctan2(across, jnp.where(length > 0, jnp.abs(along), 1))
    return {
        "vector": nan_unless(known & (length > 0), end),
        "rate": nan_unless(known, rate),
        "angle": nan_unless(known & (length > 0), angle),
    }


def leading_lyapunov_vector(
    lin: Linearization,
    tau: ArrayLike | None = None,
    *,
    steps: ArrayLike | None = None,
    per_row: bool = False,
    direction: ArrayLike | None = None,
) -> LeadingLyapunovVector:
    """Carry each leading eigenvector along the trajectory, which turns it to the Lyapunov vector.

    The eigenvector v becomes Φv/‖Φv‖, at the rate log‖Φv‖/τ (Medeiros et al. 2023).

    A small angle means that the eigenvector, which needs only the present, is a good guide. The
    paper judges "small" against a random direction at each row, as in the example.

    Args:
        lin: The local dynamics.
        tau: Horizons in time units, as for `growth_rates`.
        steps: Horizons as sample counts, in place of `tau`.
        per_row: The horizons have shape (T,), and each applies to its own row only.
        direction: What to carry in place of the eigenvector, of any length: (S,), or one per row,
            (T, S). A row that holds NaN is NaN.

    Examples:
        At a saddle the eigenvector stays put, while random directions turn by 45° on average.

        >>> saddles = jnp.tile(jnp.diag(jnp.array([9.0, -9.0])), (4001, 1, 1))
        >>> lin = jp.Linearization.from_jacobians(np.arange(4001), saddles)
        >>> for direction in None, jax.random.normal(key, (4001, 2)):
        ...     angle = jp.leading_lyapunov_vector(lin, 1, direction=direction).angle
        ...     print(f"{np.nanmean(angle):.1f}")
        0.0
        0.8
    """
    horizon = resolve_horizon(lin, tau, steps, frozen=False, per_row=per_row)
    if direction is None:
        vectors = leading_eigenvector(lin).vector
    else:
        vectors = checks.shared_or_by_row(direction, "direction", [len(lin.species)], len(lin.ts))
        if (host := concrete(vectors)) is not None and not (moves := host.any(-1)).all():
            place = f"[{moves.argmin()}]" if moves.ndim else ""
            raise ValueError(f"direction{place} is zero, so it points nowhere")
    fields = over_windows(_turned, lin, horizon, vectors, extra_has_rows=True)
    return LeadingLyapunovVector(**fields, horizon=horizon, labels=lin.labels)
