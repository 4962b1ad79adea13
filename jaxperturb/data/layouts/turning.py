"""From species in rows to species in columns."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from ..._support.errors import DataError
from .. import vocabulary
from ..advice import AmbiguityError, Answer
from ..formats import MAX_BYTES, listed
from ..options import Reading
from ..tables.cells import codes_of, distinct_text, is_missing, labels_in, of_kind
from ..tables.numerals import numbers
from ..tables.table import Table
from ..times.calendars import holds_years, part_in_words, part_of
from .columns import match, matched, rows_where, with_genus
from .repeats import distinguishing, first_repeat, merge_repeats
from .transposed import header_rows, sample_columns
from .widening import fill_absent

# Of all pairs of species and site, the share that a survey of whole communities has rows for.
_MOSTLY_FILLED = 0.6


def _name_columns(table: Table, labels: Sequence[str], groups: Sequence[str]) -> list[str]:
    """The best column of names that no two rows share, or failing that the best of all."""
    free = [name for name in of_kind(table, labels, "text", "numbers") if name not in groups]
    known = [name for name in free if vocabulary.names_species(name)]
    # A taxonomy leaves many taxa without a species.
    whole = [name for name in known if not is_missing(table, table.columns[name]).any()]
    known = whole if whole or free[:1] != known[:1] else known
    known.sort(key=lambda name: vocabulary.species_rank(name) or 0)
    choices = [with_genus(table, name, free) for name in known]
    words = [name for name in of_kind(table, free, "text") if not vocabulary.names_replicate(name)]
    # The first column is the one that a table of OTUs is indexed by.
    if free and (
        not known or free[0] in words and len(distinct_text(table, known[0])) < len(table)
    ):
        choices += [[name] for name in words[:1] or free[:1]]
    for names in choices:
        keys = pd.DataFrame({name: codes_of(table, name) for name in (*groups, *names)})
        if not keys.duplicated().any():
            return names
    return choices[0] if choices else []


def _refuse_repeats(table: Table, keys: pd.DataFrame, names: list[str], spare: list[str]) -> None:
    answers, telling = [], distinguishing(table, keys, spare)
    if apart := telling or distinguishing(table, keys, spare, serial=True):
        answers.append(Answer({"names": names + apart}, "each row is a population of its own"))
    if telling:
        possible = keys["species"].nunique() * len(labels_in(table, telling).categories)
        by = Answer({"by": telling}, f"separate communities are labelled by {listed(telling)}")
        answers.insert(0 if len(table) > _MOSTLY_FILLED * possible else 1, by)
    answers.append(Answer({"duplicates": "sum"}, "the rows of one species add up"))
    rows, first = first_repeat(table, keys)
    raise AmbiguityError(f"{rows} are both of {keys['species'][first]!r}", answers)


def _refuse_sites_as_species(names: Sequence[str], reading: Reading) -> None:
    if not reading.names and len(names) == 1 and vocabulary.names_replicate(names[0]):
        raise AmbiguityError(
            f"the rows are named by {names[0]!r}, and may not be species",
            [
                Answer({"by": list(names)}, "they are replicates of one species"),
                Answer({"names": list(names)}, "they are to be analysed as species"),
            ],
        )


def turn(table: Table, reading: Reading) -> tuple[Table, Reading]:
    """A row to each sample and group, and the options that are left to apply to those."""
    named = match(reading.names, table.names, "names")
    samples = sample_columns(table, named)
    labels = sorted(set(table.names) - set(samples), key=table.names.index)
    described, header = header_rows(table, labels, samples)
    table = table.keeping(~np.isin(np.arange(len(table)), header))
    if not len(table):
        raise DataError("no row of abundances was found below the header")
    later = {
        k: v
        for k, v in reading.where.items()
        if matched([k], [*described]) or not matched([k], labels)
    }
    table = rows_where(table, {k: v for k, v in reading.where.items() if k not in later})
    asked = [n for n in (*reading.by, *(reading.time or ())) if not matched([n], [*described])]
    groups = matched(asked, labels)
    if any(part_in_words(cells.unique().to_pylist()) for cells in described.values()):
        years = [n for n in labels if part_of(table, n) == "year" or holds_years(table, n)]
        groups += [name for name in years[:1] if name not in groups]
    named = named or _name_columns(table, labels, groups)
    # A heading such as "Population" may belong to its row, and say nothing of the column below.
    headings = [name for name in named if name not in described]
    _refuse_sites_as_species(headings, reading)
    group = labels_in(table, groups)
    species = labels_in(table, named, " ") if named else pd.Categorical(["abundance"] * len(table))
    taxa = list(map(str, species.unique()))
    keys = pd.DataFrame(
        {"group": group, "species": species.reorder_categories(pd.Index(taxa, dtype=object))}
    )
    spare = [name for name in labels if name not in (*named, *groups)]
    if reading.duplicates is None and keys.duplicated().any():
        _refuse_repeats(table, keys, named, spare)
    keys, values = merge_repeats(
        table, keys, numbers(table, samples), reading.duplicates, "species"
    )
    count = len(group.categories)
    if count * len(taxa) * len(samples) > MAX_BYTES // 4:
        raise DataError(f"{count:,} groups of {len(taxa):,} species are too many; split the table")
    cube, recorded = np.empty((len(taxa), count, len(samples))), np.zeros((len(taxa), count), bool)
    place = keys["species"].cat.codes, keys["group"].cat.codes
    cube[place], recorded[place] = values, True
    fill_absent(
        table,
        cube,
        recorded,
        reading.absent,
        lambda i, j: f"{taxa[i]!r} has no row for {group.categories[j]!r}",
    )
    sample_rows = np.tile(np.arange(len(samples)), count)
    group_rows = np.unique(group.codes, return_index=True)[1].repeat(len(samples))
    about = {name: cells.take(sample_rows) for name, cells in described.items()}
    about |= {name: table.columns[name].take(group_rows) for name in groups}
    about = {name + " (header)" * (name in taxa): cells for name, cells in about.items()}
    source = f", named by {listed(headings)}" * (not all(map(vocabulary.is_unnamed, headings)))
    table.notes.append(f"Samples are in the columns, and species in the rows{source}.")
    table.notes.extend([f"Columns left out: {listed(spare)}."] * bool(spare))
    if len(described) > 1:
        table.notes[:] = [note for note in table.notes if not note.startswith("Column names were")]
        table.notes.append(f"The header rows are {listed(described)}.")
    position = {name: place for place, name in enumerate(table.names, 1)}
    columns = np.array([position[name] for name in samples])
    abundances = (pa.array(row.ravel(), from_pandas=True) for row in cube)
    turned = Table(
        columns=about | dict(zip(taxa, abundances, strict=True)),
        rows=columns[sample_rows],
        format=table.format,
        notes=table.notes,
        row_word="column",
        separator=table.separator,
        header=tuple(described),
        taxa=frozenset(taxa),
        labels=frozenset(about),
    )
    return turned, dataclasses.replace(reading, where=later)
