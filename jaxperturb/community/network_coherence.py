"""Ecological coherence and network coherence: how alike species' responses are."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._support import checks
from .._support.arrays import cast_float, concrete, nan_unless
from .._support.errors import DataError, warn
from .._support.results import Result, tidy
from .._support.statistics import Significance, pearson, upper_tail
from .._support.types import ArrayLike
from ..data.series import TimeSeries, check_varies
from .labelled import in_species_order

if TYPE_CHECKING:
    import pandas as pd

_FEWEST_ROWS = 3
# Allows for a correlation matrix that was computed in float32.
_ROUNDING = 1e-5


class Coherence(Result):
    """Correlations between species' responses. Each pair counts once.

    Attributes:
        correlation: The matrix of them, (S, S).
        interacting: Which pairs interact, in either direction; None without an adjacency matrix.
    """

    correlation: Float[Array, "S S"]
    interacting: Bool[Array, "S S"] | None
    species: tuple[str, ...] = eqx.field(static=True)

    def _pairs(self) -> tuple[np.ndarray, ...]:
        return np.triu_indices(len(self.species), 1)

    def _links(self) -> Array:
        if self.interacting is None:
            raise ValueError("network coherence needs a network; pass adjacency= to coherence")
        return self.interacting[self._pairs()]

    @property
    def ecological(self) -> Float[Array, " pairs"]:
        """The correlations of all pairs."""
        return self.correlation[(..., *self._pairs())]

    @property
    def network(self) -> Float[Array, " links"]:
        """The correlations of the pairs that interact; the others are left out, not zeroed."""
        return self.ecological[self._links()]

    def summary(self) -> "pd.DataFrame":
        """The size, moments and quartiles of each distribution."""
        import pandas as pd

        samples = {"ecological": self.ecological} | (
            {} if self.interacting is None else {"network": self.network}
        )
        rows = {}
        for name, values in samples.items():
            sample = pd.Series(np.asarray(values)).dropna()
            extra = {"mean_absolute": sample.abs().mean(), "share_positive": (sample > 0).mean()}
            rows[name] = sample.describe().to_dict() | extra
        return pd.DataFrame(rows).T

    def permutation_test(
        self, *, key: PRNGKeyArray, draws: int = 999, absolute: bool = False
    ) -> Significance:
        """Whether interacting pairs differ in mean correlation from those of random networks.

        The random networks keep the real one's shape and shuffle the species over it. The test is
        two-sided.

        Args:
            key: A `jax.random.key`.
            draws: The number of random networks.
            absolute: Compare the strength of the correlations, whatever their sign.
        """
        links, (first, second) = self._links(), self._pairs()
        values = jnp.abs(self.correlation) if absolute else self.correlation

        def mean(order: Array) -> Array:
            return jnp.nanmean(nan_unless(links, values[order[first], order[second]]))

        keys, size = jr.split(key, checks.count(draws, "draws")), len(self.species)
        statistic = mean(jnp.arange(size))
        null = jax.lax.map(lambda key: mean(jr.permutation(key, size)), keys)
        tail = jnp.minimum(upper_tail(statistic, null), upper_tail(-statistic, -null))
        return Significance(statistic=statistic, p_value=jnp.minimum(2 * tail, 1), null=null)

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per pair."""
        first, second = (np.array(self.species)[index] for index in self._pairs())
        columns = {"correlation": self.ecological} | (
            {} if self.interacting is None else {"interacting": self._links()}
        )
        return tidy([{"species": first, "other": second}], columns)


def _response_curves(series: TimeSeries, covariate: str | None) -> np.ndarray:
    """The part of each species' growth that a parabola in the covariate explains, at each row."""
    if not series.covariate_names:
        raise DataError("the series has no covariate to respond to; read one with covariates=")
    if covariate is None and len(series.covariate_names) == 1:
        covariate = series.covariate_names[0]
    checks.one_of(covariate, "covariate", series.covariate_names)
    check_varies(series)
    values = np.asarray(series.values)
    driver = np.asarray(series.covariates)[:-1, series.covariate_names.index(covariate)]
    driver = (driver - np.nanmean(driver)) / np.nanstd(driver)
    shapes, curves = np.column_stack([driver, driver**2]), []
    for name, column in zip(series.species, values.T, strict=True):
        logs = np.log(np.where(column > 0, column, np.nan))
        growth = np.diff(logs) / np.where(series.linked, np.diff(series.ts), np.nan)
        design = np.column_stack([shapes, logs[:-1], np.ones(len(growth))])
        usable = np.isfinite(growth) & np.isfinite(driver)
        if usable.sum() <= design.shape[1]:
            raise DataError(
                f"{name!r} has only {usable.sum()} pairs of successive positive values; omit it"
            )
        curves.append(shapes @ np.linalg.lstsq(design[usable], growth[usable])[0][:2])
    return np.column_stack(curves)


def _interacting(adjacency: "ArrayLike | pd.DataFrame", species: tuple[str, ...]) -> Array:
    adjacency = in_species_order(adjacency, species, "adjacency")
    links = checks.array(adjacency, "adjacency", [len(species)] * 2) != 0
    links = (links | links.T) & ~jnp.eye(len(species), dtype=bool)
    if concrete(links.any()) is not None and not links.any():
        raise ValueError("adjacency has no link between two different species")
    return links


def _fault_as_correlation(matrix: np.ndarray) -> str | None:
    """It need not be semidefinite: pairs that were measured on different rows often are not."""
    if not np.allclose(matrix.diagonal(), 1, 0, _ROUNDING):
        return "have ones on its diagonal; divide a covariance Cᵢⱼ by √(CᵢᵢCⱼⱼ)"
    if not np.allclose(matrix, matrix.T, 0, _ROUNDING, equal_nan=True):
        return "be symmetric, with both triangles filled"
    if (beyond := np.abs(matrix) > 1 + _ROUNDING).any():
        return f"lie between -1 and 1, but it holds {matrix[beyond][0]:g}"
    return None


def _given(
    correlation: "ArrayLike | pd.DataFrame", species: Sequence[str] | None
) -> tuple[Array, tuple[str, ...]]:
    if (columns := getattr(correlation, "columns", None)) is not None:
        species = checks.names(columns if species is None else species, len(columns))
        correlation = in_species_order(correlation, species, "correlation")
    matrix = checks.array(correlation, "correlation", ["S", "S"], allow_nan=True)
    if len(matrix) < 2:
        raise ValueError("correlation needs 2 or more species")
    if (host := concrete(matrix)) is not None and (fault := _fault_as_correlation(host)):
        raise ValueError(f"correlation must {fault}")
    return matrix, checks.names(species, len(matrix))


def _measured(
    responses: "ArrayLike | pd.DataFrame | TimeSeries",
    covariate: str | None,
    species: Sequence[str] | None,
) -> tuple[Array, tuple[str, ...]]:
    if isinstance(responses, TimeSeries):
        responses, species = _response_curves(responses, covariate), responses.species
    elif species is None:
        species = getattr(responses, "columns", None)
    table = checks.array(responses, "responses", ["n", "S"], allow_nan=True)
    names = checks.names(species, table.shape[1])
    if min(table.shape[0] - _FEWEST_ROWS, table.shape[1] - 2) < 0:
        raise ValueError(
            f"responses needs 3 or more rows and 2 or more species, got shape {table.shape}"
        )
    if (host := concrete(table)) is not None:
        if len(host) == len(names) and not _fault_as_correlation(host):
            warn(
                "responses looks like a correlation matrix, yet its rows are read as observations; "
                "pass a correlation matrix as correlation="
            )
        for name, column in zip(names, host.T, strict=True):
            if len(np.unique(column[np.isfinite(column)])) < 2:
                raise DataError(
                    f"the responses of {name!r} do not vary, so they have no correlation"
                )

    def against_all(column: Array) -> Array:
        both = jnp.isfinite(column) & jnp.isfinite(table.T)
        return nan_unless(cast_float(both).sum(1) >= _FEWEST_ROWS, pearson(column, table.T, both))

    return jax.lax.map(against_all, table.T), names


def coherence(
    responses: "ArrayLike | pd.DataFrame | TimeSeries | None" = None,
    adjacency: "ArrayLike | pd.DataFrame | None" = None,
    *,
    correlation: "ArrayLike | pd.DataFrame | None" = None,
    covariate: str | None = None,
    species: Sequence[str] | None = None,
) -> Coherence:
    """Correlate species' responses, over all pairs and over the pairs that interact.

    Ecological coherence is the distribution of Pearson's corr(responseᵢ, responseⱼ) over i < j.
    Network coherence keeps the pairs that interact (the note "ENC definition", 2024).

    Args:
        responses: A response per observation and species, (n, S), as an array or a DataFrame; a
            pair skips the rows where either is NaN. Or a `TimeSeries`: each species' per-capita
            growth is then regressed on a parabola in the covariate and its own log abundance, and
            the fitted parabolas are correlated. Steps that touch a zero are left out.
        adjacency: Nonzero where two species interact, (S, S). A DataFrame is matched by name.
        correlation: In place of `responses`, the correlations themselves, (S, S), with NaN for a
            pair that is unknown. A DataFrame is matched by name.
        covariate: For a `TimeSeries` with several covariates, the one to use.
        species: Names for an array's columns.

    Examples:
        In a food chain, the two ends do not interact.

        >>> alike = [[1, 0.8, -0.5], [0.8, 1, 0.1], [-0.5, 0.1, 1]]
        >>> print(jp.community.coherence(correlation=alike, adjacency=np.eye(3, k=1)).network)
        [0.8 0.1]
    """
    if responses is not None and correlation is None:
        matrix, names = _measured(responses, covariate, species)
    elif responses is None and correlation is not None:
        matrix, names = _given(correlation, species)
    else:
        raise ValueError(
            "give exactly one of responses and correlation; with correlation=, pass the network "
            "as adjacency="
        )
    links = None if adjacency is None else _interacting(adjacency, names)
    return Coherence(correlation=matrix, interacting=links, species=names)
