"""What is known of each sample from outside the table's cells: from a sheet, or from its name."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from ..._support.errors import DataError
from .. import vocabulary
from ..formats import listed
from ..tables.cells import codes_of, distinct_text, kind_of, label_text, of_kind, text_of
from ..tables.table import Table, text_column
from ..times.finding import gives_time
from ..times.sample_names import split_names

_KEY_COLUMNS = 10


def _key(name: str) -> str:
    """R turns the name 1-A into X1.A, in one table and not in the other."""
    return re.sub(r"^x(?=\d)", "", re.sub(r"\W", ".", label_text(name).casefold()))


def _keys(table: Table, name: str) -> set[str]:
    return set(map(_key, distinct_text(table, name)))


def _key_columns(table: Table) -> list[str]:
    """The columns that could name samples."""
    return [
        name
        for place, name in enumerate(table.names)
        if name not in table.taxa
        and (not place or kind_of(table, name) != "numbers" or vocabulary.names_bookkeeping(name))
    ][:_KEY_COLUMNS]


def matches(sheet: Table, names: Iterable[str]) -> int:
    """How many of the names the sheet lists as samples."""
    wanted = set(map(_key, names))
    return max(len(wanted & _keys(sheet, name)) for name in _key_columns(sheet))


def _leaving_out(table: Table, name: str, kept: np.ndarray, reason: str) -> Table:
    if not kept.all():
        names = text_of(table, name)[~kept].unique()
        table.notes.append(f"Left out {len(names)} sample(s) {reason}: {listed(names)}.")
    return table.keeping(kept)


def join(table: Table, sheet: Table, title: str) -> Table:
    """`table` with the sheet's columns, matched by the columns that share the most names."""
    ours, theirs = ({name: _keys(t, name) for name in _key_columns(t)} for t in (table, sheet))
    shared = {
        (own, other): (len(ours[own] & theirs[other]), own.casefold() == other.casefold())
        for own in ours
        for other in theirs
    }
    own, other = max(shared, key=shared.__getitem__)
    if not shared[own, other][0]:
        raise DataError(
            f"{title} names none of the samples: it begins with "
            f"{listed(distinct_text(sheet, other), 3)}, and the table with "
            f"{listed(distinct_text(table, own), 3)}"
        )
    spellings, names = text_of(sheet, other), text_of(table, own)
    # Names that differ only in their punctuation are told apart where they can be.
    form = label_text if spellings.map(_key).duplicated().any() else _key
    listing = spellings.map(form)
    wanted = names.map({name: form(name) for name in names.unique()})
    listing = listing[listing.isin(wanted)]
    if (twice := listing.duplicated()).any():
        raise DataError(
            f"{title} lists a sample twice: {sheet.quote(spellings[listing.index], twice, other)}"
        )
    rows = wanted.map(pd.Series(listing.index, listing.to_numpy()))
    table = _leaving_out(table, own, rows.notna().to_numpy(), f"that {title} does not list")
    added = {
        name + f" ({title})" * (name in table.columns): cells.take(rows.dropna().to_numpy(int))
        for name, cells in sheet.columns.items()
        if name != other
    }
    table.notes.append(f"Samples were looked up in {title}, by its column {other!r}.")
    return table.labelled({own: table.columns[own], **added})


def with_times_from_names(table: Table, free: Sequence[str]) -> tuple[Table, list[str]]:
    """Columns for the times and replicates in the samples' names, if no column gives a time.

    Also returns the name of the column of replicates, if there are any.
    """
    free = [name for name in free if name not in table.taxa]
    if gives_time(table, free):
        return table, []
    free = [
        n
        for n in free
        if not (vocabulary.names_species(n) or vocabulary.names_replicate(n) and table.taxa)
    ]
    candidates = of_kind(table, free, "text", *["numbers"] * bool(table.taxa))
    found = [
        (name, parts)
        for name in candidates
        if (name in table.header or not table.taxa)
        and (parts := split_names(text_of(table, name).unique().tolist()))
        # Bare numbers are times only in a header row with no label of its own.
        and (parts.unit or table.taxa and re.fullmatch(r"sample|header \d+", name))
    ]
    if not found:
        return table, []
    name, parts = max(found[::-1], key=lambda pair: (bool(pair[1].unit), len(set(pair[1].times))))
    if not table.taxa and parts.bare and len(parts.tag) == 1 and _counts_rows(parts.times):
        return table, []
    codes = codes_of(table, name)
    timed = np.array([time is not None for time in parts.times])[codes]
    table = _leaving_out(table, name, timed, "with no time in the name")
    made = {parts.unit or "time": [time or "" for time in parts.times]}
    made |= {} if parts.bare else {"replicate": parts.replicates}
    made = {k + " (from names)" * (k in table.columns): cells for k, cells in made.items()}
    if not parts.bare or parts.tag:
        at = int(codes[timed][0])
        example = " and ".join(f"{k} {label_text(cells[at])}" for k, cells in made.items())
        table.notes.append(f"Names such as {text_of(table, name)[0]!r} were read as {example}.")
    columns = {k: text_column(cells).take(codes[timed]) for k, cells in made.items()}
    return table.labelled({name: table.columns[name], **columns}), list(made)[1:]


def _counts_rows(times: Sequence[str | None]) -> bool:
    """T1, T2, T3 say no more than the order of the rows does."""
    return list(times) == [str(number) for number in range(1, len(times) + 1)]
