"""The form of a model, and a series as every form sees it."""

import dataclasses
import functools
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import ArrayLike

from ...data.series import TimeSeries, filled
from . import suspects
from .densities import DENSITIES, Density
from .drivers import Event, Term, driver_terms, shock_terms

# A fit needs this many positive values of each species, and as many intervals.
FEWEST_VALUES = 8
# A round holds about ten arrays of this many floats.
MOST_SLOPES = 1.5e7
# Beyond this many, links are screened and the search is shorter.
MANY_SPECIES = 12
# Runge-Kutta steps in an interval. The propagators come from the same steps as the fit.
_SUBSTEPS = 2
_FEWEST_BLANKS, _NEXT_TO_NOTHING = 3, 0.01
# The share of samples in which a common species is found.
_COMMON = 2 / 3
SEASONAL = ("season", "overtone", "sharp season", "season on crowding", "season on link")


class NoiseChange(NamedTuple):
    """From `time` on, the sd of the samples' errors or of the shocks is `factor` times as large."""

    of: Literal["samples", "shocks"]
    time: float
    factor: float


class Form(NamedTuple):
    """One member of the family."""

    flow: bool
    density: str
    period: float | None = None
    # How many sine waves make up the season.
    harmonics: int = 2
    events: tuple[Event, ...] = ()
    # The kinds of driver that may change the strength of links.
    on_links: tuple[str, ...] = ()
    # Each replicate's abundances are taken relative to its own mean.
    levels: bool = False
    # Abundances are taken relative to a slow trend, as when a carrying capacity drifts.
    drifting: bool = False
    # That trend is a single step at this time.
    shift: float | None = None
    # The share by which self-regulation weakens in one sd of time; negative if it strengthens.
    slowing: float = 0.0
    noise_change: NoiseChange | None = None
    outliers: bool = False
    # Some zeros stand for a sample that failed, or was not taken.
    false_zeros: bool = False
    # A few shocks are far larger than the rest.
    catastrophes: bool = False
    # Each of those strikes one species, and not all.
    strike_singly: bool = False
    # All the samples of a row are too high or too low together.
    common_error: bool = False
    # Shocks to log abundance are larger when a species is rare.
    taylor: bool = False
    # Growth has runs of good and bad times, from drivers that are in no column. This is about
    # their autocorrelation.
    forcing: float | None = None
    # They change the carrying capacities, and so count for more when a species is common.
    forcing_on_crowding: bool = False
    # A species with no record in a replicate is absent from it, and not merely uncounted.
    blanks_absent: bool = False
    # Only where the search starts: from additive observation noise, or from proportional.
    additive_start: bool = False
    # And from species that are all but unlinked, or from links of the usual size.
    unlinked_start: bool = False

    @property
    def dependence(self) -> Density:
        return DENSITIES[self.density]

    @property
    def from_any_start(self) -> "Form":
        return self._replace(additive_start=False, unlinked_start=False)

    @property
    def account(self) -> "Form":
        """What the ups and downs are put down to, whatever the shape of the dynamics."""
        runs = self._replace(forcing=self.forcing and 1.0, forcing_on_crowding=False)
        return runs.from_any_start._replace(flow=True, density="")


@dataclasses.dataclass(frozen=True, eq=False)
class Data:
    """A series as the family sees it. Rows that are not `present` are held out or missing."""

    series: TimeSeries
    present: np.ndarray
    # Where a species is not there at all; such cells are not `present`.
    absent: np.ndarray
    linked: np.ndarray
    counted: np.ndarray
    effort: np.ndarray
    covariates: np.ndarray
    # For each species, the partners that may act on it, itself first; and which of them do.
    partners: np.ndarray
    allowed: np.ndarray
    # For samples in classes, the sd of the logarithm that this alone brings; otherwise zero.
    class_errors: np.ndarray
    # For each species, the value that stands for that much or more; ∞ if none does.
    ceilings: np.ndarray
    # How many possible links were too unlikely to be among the partners.
    screened_out: int = 0
    # What stands for an absent species, as a share of the least amount that was ever seen.
    trace: float = 0.5
    # The times from which the replicates meet the same shock.
    shared_times: tuple[float, ...] = ()
    # Cells that a form starts by taking for strays.
    doubted: np.ndarray | np.bool_ = np.False_

    @functools.cached_property
    def values(self) -> np.ndarray:
        return np.where(self.present, np.asarray(self.series.values, float), np.nan)

    @functools.cached_property
    def least(self) -> np.ndarray:
        """A zero is not more exact than the smallest amount that was ever seen."""
        smallest = np.nanmin(np.where(self.values > 0, self.values, np.nan), 0)
        return smallest * np.where(((self.values <= 0) | self.absent).any(0), 1, 0.5)

    @functools.cached_property
    def logs(self) -> np.ndarray:
        logs = np.log(np.maximum(self.values, self.least / 2) / self.effort[:, None])
        logs = filled(self.series, np.where(self.doubted, np.nan, logs))
        return np.where(self.absent, np.log(self.least * self.trace), logs)

    @functools.cached_property
    def first_guess(self) -> np.ndarray:
        """While a species is absent its state is a dummy, which runs on from its nearest sample."""
        return filled(self.series, np.where(self.absent, np.nan, self.logs))

    @functools.cached_property
    def lone_zeros(self) -> np.ndarray:
        return suspects.lone_zeros(self.values, self.series.labels.replicate_codes(), self.counted)

    @property
    def may_slip(self) -> np.ndarray:
        """The counts of common species. Among many zeros, every school would pass for a slip."""
        return self.counted & (np.mean(self.values > 0, 0, where=self.present) > _COMMON)

    @functools.cached_property
    def spikes(self) -> np.ndarray:
        codes = self.series.labels.replicate_codes()
        return self.may_slip & suspects.spikes(np.abs(self.values), codes, self.effort)

    @functools.cached_property
    def spans(self) -> np.ndarray:
        usual = self.series.interval or 1
        spans = np.where(self.series.linked, np.diff(self.series.ts) / usual, 1)
        return np.append(spans.astype(float), 1)

    @property
    def rows(self) -> np.ndarray:
        return self.present.any(1)

    @property
    def blanks(self) -> np.ndarray:
        """The cells of replicates that were sampled, but have no record of the species."""
        codes = self.series.labels.replicate_codes()
        recorded = pd.DataFrame(self.present | self.absent).groupby(codes).transform("any")
        sampled = np.bincount(codes, self.rows)[codes] >= _FEWEST_BLANKS
        return ~recorded.to_numpy() & sampled[:, None]

    @property
    def wide(self) -> bool:
        return len(self.counted) > MANY_SPECIES

    @property
    def degree(self) -> int:
        """The cost of a fit grows as the square of the number of terms."""
        size = len(self.counted)
        return 4 if size <= 4 else 2 if size <= 7 else 0

    @property
    def slopes(self) -> int:
        """About how many derivatives of a state by a weight a round holds."""
        modulating, additive = terms_of(self, Form(True, "linear"))
        drivers = sum(len(term.values) for term in 2 * modulating + additive)
        terms = 1 + self.partners.shape[1] * (1 + 2 * self.degree) + drivers
        return self.present.size * len(self.counted) * terms

    def changes(self, table: np.ndarray) -> np.ndarray:
        """The root mean square of each column's change over a usual interval."""
        steps = np.diff(table, axis=0) / np.sqrt(self.spans[:-1, None])
        counted = self.linked[:-1, None] & ~self.absent[:-1] & ~self.absent[1:]
        return np.sqrt((steps**2).mean(0, where=counted)) + 1e-9


def as_seen_by(form: Form, data: Data) -> Data:
    absent = data.absent | data.blanks if form.blanks_absent else data.absent
    doubted = data.lone_zeros if form.false_zeros else np.False_
    doubted = doubted | data.spikes if form.outliers else doubted
    if not (absent | doubted).any():
        return data
    # Absence is next to nothing, unless growth depends on the logarithm of that.
    trace = data.trace if form.dependence.logarithmic else _NEXT_TO_NOTHING
    return dataclasses.replace(data, absent=absent, trace=trace, doubted=doubted)


def as_array(value: ArrayLike) -> Array:
    """By way of NumPy, since a weakly typed number would need a program of its own."""
    return jnp.asarray(np.array(value))


def terms_of(data: Data, form: Form) -> tuple[list[Term], list[Term]]:
    spans = data.spans * (data.series.interval or 1)
    nodes, when = 2 * _SUBSTEPS + 1, (form.period, form.shift)
    terms = driver_terms(
        data.series, data.rows, data.covariates, spans, nodes, *when, form.harmonics, form.events
    )
    terms[1].extend(shock_terms(data.series, data.shared_times, nodes))
    if data.degree or form.period is not None:
        return terms
    # Idle terms let all forms share one program, but with many species they cost too much.
    modulating, additive = ([term for term in part if term.kind not in SEASONAL] for part in terms)
    return modulating, additive
