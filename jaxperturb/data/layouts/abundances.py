"""From a table with known times to the abundances of the chosen species in each sample."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._support.errors import DataError
from .. import vocabulary
from ..advice import AmbiguityError, Answer
from ..formats import MAX_ROWS, MAX_SPECIES, listed, option
from ..options import Reading
from ..tables.cells import labels_in
from ..tables.numerals import numbers, numbers_in
from ..tables.table import Table
from .columns import find_species, match, matched, refuse_other_measurements, years_among
from .long_tables import group_numbers, zero_where_absent
from .repeats import merge_repeats, refuse_repeats
from .widening import widen

_FEW_SPECIES = 10
_TOTALS = {"total", "load", "qpcr"}


class Samples(NamedTuple):
    """A table whose rows have been placed in time.

    Attributes:
        keys: The replicate and time of each row.
        time: The columns that gave the time.
        free: The columns that have no part yet.
    """

    table: Table
    keys: pd.DataFrame
    dates: np.ndarray | None
    time: list[str]
    free: list[str]


class Abundances(NamedTuple):
    """`values` has a row to each distinct key, in order. `sums` are over all taxa, kept or not."""

    species: list[str]
    values: np.ndarray
    sums: np.ndarray | None
    spare: list[str]


def _check_rows(keys: pd.DataFrame) -> None:
    if len(keys) > MAX_ROWS and (rows := len(keys.drop_duplicates())) > MAX_ROWS:
        raise DataError(
            f"there are {rows:,} rows, over the limit of {MAX_ROWS:,}; thin or split the table"
        )


def _check_species(species: Sequence[str], top: int | None) -> None:
    if (count := min(len(species), top or len(species))) > MAX_SPECIES:
        raise AmbiguityError(
            f"there are {count:,} species, over the limit of {MAX_SPECIES}",
            [Answer({"top": _FEW_SPECIES}, f"the {_FEW_SPECIES} commonest will do")],
        )


def _commonest(table: Table, species: list[str], amounts: pd.Series, top: int | None) -> list[str]:
    if top is None or top >= len(species):
        return species
    ranked = amounts[species].sort_values(ascending=False, kind="stable")
    share = ranked.iloc[:top].sum() / (ranked.sum() or 1)
    table.notes.append(
        f"Kept the {top} commonest of {len(species):,} species, with {share:.1%} of the summed "
        f"abundance. The others, commonest first: {listed(ranked.index[top:])}."
    )
    return [name for name in species if name in ranked.index[:top]]


def from_wide(samples: Samples, reading: Reading) -> Abundances:
    table, keys, dates, time, free = samples
    excluded = match(reading.exclude or (), table.names, "exclude")
    free = [name for name in free if name not in excluded]
    species = match(reading.species, free, "species")
    _check_rows(keys)
    if reading.duplicates is None:
        refuse_repeats(table, keys, time, [name for name in free if name not in species])
    taxa = find_species(table, free, dates) if reading.total or not species else []
    taxa += [name for name in species if name not in taxa]
    if reading.exclude != () and (reading.total or not species):
        years = years_among(table, taxa) if reading.time is None else []
        refuse_other_measurements([n for n in taxa if n not in species], years, not reading.total)
    species = species or taxa
    _check_species(species, reading.top)
    _, values = merge_repeats(table, keys, numbers(table, taxa), reading.duplicates)
    chosen = set(species)
    # Samples' names that gave the times were not left out.
    used = chosen | ({"sample"} & table.labels)
    spare = [name for name in samples.free if name not in used]
    if reading.top:
        species = _commonest(table, species, pd.Series(np.nansum(values, 0), taxa), reading.top)
    kept = values if species == taxa else values[:, pd.Index(taxa).get_indexer(pd.Index(species))]
    return Abundances(species, kept, values.sum(1) if reading.total else None, spare)


def from_long(samples: Samples, reading: Reading, long: list[str]) -> Abundances:
    """The last of several columns in `long` holds the values. With one, each row counts as 1."""
    table, keys, _, time, free = samples
    if not time:
        raise DataError(f"a long table needs a time column, and none of {listed(free)} is one")
    named, counted = long[:-1] or long, len(long) == 1
    labels, spare = labels_in(table, named, " "), [name for name in free if name not in long]
    taxa = list(map(str, labels.categories))
    excluded = matched(reading.exclude or (), taxa)
    match(reading.exclude or (), list(dict.fromkeys(taxa + table.names)), "exclude")
    taxa = [name for name in taxa if name not in excluded]
    species = match(reading.species, taxa, "species")
    _check_rows(keys)
    keys = keys.assign(species=labels)
    if reading.duplicates is None and not counted:
        weighed = not reading.long and len(named) == 1 and "weight" in vocabulary.words(long[-1])
        each = Answer({"long": named}, "each row is one individual, and they are to be counted")
        refuse_repeats(table, keys, time, spare, [each] * weighed)
    if not species and reading.exclude != ():
        refuse_other_measurements(taxa, (), not reading.total)
    species = species or taxa
    _check_species(species, reading.top)
    source = "each row counts as one" if counted else f"values in {long[-1]!r}"
    table.notes.append(f"The table is long: names are in {listed(named)}, and {source}.")
    values = (
        np.ones(len(table)) if counted else zero_where_absent(table, numbers_in(table, long[-1]))
    )
    keys, values = merge_repeats(
        table, keys, values[:, None], "sum" if counted else reading.duplicates
    )
    values = np.where(keys["species"].isin(excluded), 0, values[:, 0])
    amounts = pd.Series(values).groupby(keys["species"], observed=False).sum()
    species = _commonest(table, species, amounts, reading.top)
    sums = np.bincount(group_numbers(keys[["replicate", "time"]]), values)
    wide = widen(table, keys, values, species, reading.absent or ("zero" if counted else None))
    return Abundances(species, wide, sums, spare + excluded)


def scaled(table: Table, found: Abundances, totals: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Each species' share of its sample, times the sample's total."""
    assert found.sums is not None
    total = pd.DataFrame(totals).mean(axis=1).to_numpy()
    with np.errstate(invalid="ignore", divide="ignore"):
        factor = np.where(found.sums > 0, total / found.sums, np.where(total == 0, 0, np.nan))
    source = f"the mean of {listed(names)}" if names[1:] else listed(names)
    table.notes.append(f"Each value is its share among all taxa of the sample, times {source}.")
    if lost := int(np.isnan(factor).sum()):
        table.notes.append(f"{lost} sample(s) lack a total or some counts, and are missing.")
    return found.values * factor[:, None]


def remarks_on(found: Abundances, table: Table, pooled: Sequence[str]) -> list[str]:
    """What was left out or may be misunderstood. `pooled` label replicates, or merged rows."""
    notes = [f"Left out: {listed(found.spare, 30)}."] * bool(found.spare)
    totals = [n for n in found.spare if n in table.labels and _TOTALS & {*vocabulary.words(n)}]
    if totals:
        notes.append(
            f"If {totals[0]!r} is each sample's total abundance, name it with {option('total')}."
        )
    unfamiliar = [name for name in pooled if not vocabulary.names_replicate(name)]
    if (
        len(found.species) == 1
        and vocabulary.names_abundance(found.species[0])
        and unfamiliar
        and not table.taxa
    ):
        notes.append(
            f"There is one species, {found.species[0]!r}. If {unfamiliar[0]!r} names species, "
            "the table is long, and this reading is wrong."
        )
    return notes
