"""Everything that a report shows."""

import dataclasses
from pathlib import Path

import numpy as np

from .._support.results import Result
from ..data.series import TimeSeries
from ..inference.archive import Record
from ..inference.base import Description, Fit
from ..inference.intervals import Interval
from ..inference.outlook import Outlook
from ..inference.skill import ForecastSkill
from ..metrics.growth import GrowthRates
from ..metrics.interactions import InteractionStrengths
from ..metrics.species import Sensitivity
from .claims import Verdict


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `analyze`, as `settings.json` records them."""

    tau: float | None = None
    method: str = "auto"
    units: str = "std"
    resample: bool = False
    draws: int | None = None
    seed: int = 0
    period: float | None = None
    effort: str | None = None


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Findings:
    series: TimeSeries
    fit: Fit
    description: Description
    skill: ForecastSkill
    rates: GrowthRates
    sensitivity: Sensitivity
    rate_bounds: Interval | None
    sensitivity_bounds: Interval | None
    fitted: np.ndarray
    """The fit's estimate of each sample, (T, S)."""
    verdict: Verdict
    steps: int
    options: Options
    choices: tuple[str, ...]
    warnings: tuple[str, ...]
    provenance: Record
    """The input's name and digest, and how it was read."""
    source: Path | None = None
    tuning: Result | None = None
    truth: GrowthRates | None = None
    outlook: Outlook | None = None
    interactions: InteractionStrengths | None = None
