"""What a report picks out, since a figure cannot show 30 species or replicates at once."""

import numpy as np

from .findings import Findings

MOST_SPECIES = 8
# The share of all times that count as the most fragile.
FRAGILE_SHARE = 0.1


def is_stated(analysis: Findings, claim: str) -> bool:
    return analysis.verdict.claims()[claim].grade != "unreliable"


def species_shown(analysis: Findings) -> np.ndarray:
    """The columns of the most sensitive species, in the table's order."""
    shares = np.nanmean(np.asarray(analysis.sensitivity.share), 0)[: len(analysis.series.species)]
    return np.sort(np.argsort(-shares)[:MOST_SPECIES])


def replicate_shown(analysis: Findings) -> np.ndarray:
    """The rows of the replicate that holds the most fragile time."""
    codes = analysis.series.labels.replicate_codes()
    return np.flatnonzero(codes == codes[np.nanargmax(np.asarray(analysis.rates.median))])


def fragile_rows(analysis: Findings) -> np.ndarray:
    """A flag for each row; none is set if the timing is unreliable."""
    median = np.asarray(analysis.rates.median)
    return (median > np.nanquantile(median, 1 - FRAGILE_SHARE)) & is_stated(analysis, "timing")


def latest_rows(analysis: Findings) -> np.ndarray:
    """The outlook's row for each replicate's latest sample, the most fragile first."""
    assert analysis.outlook is not None
    rows = np.flatnonzero(np.diff(analysis.outlook.labels.replicate_codes(), prepend=-1))
    return rows[np.argsort(-np.asarray(analysis.outlook.rates.median)[rows])]


def selection_in_words(analysis: Findings) -> str:
    series, parts = analysis.series, []
    if len(series.species) > MOST_SPECIES:
        parts.append(f"the {MOST_SPECIES} most sensitive of {len(series.species)} species")
    if len(names := series.labels.replicate_names) > 1:
        name = names[series.labels.replicate_codes()[replicate_shown(analysis)[0]]]
        parts.append(f"replicate {name}, which of all {len(names)} has the highest growth rate")
    return f" Shown: {', in '.join(parts)}." if parts else ""
