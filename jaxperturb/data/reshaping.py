"""From a table's rows to one row per replicate and time."""

import re
from collections.abc import Sequence

import pandas as pd

from .._support.errors import DataError
from . import vocabulary
from .cells import text_of
from .formats import MAX_ROWS, MAX_SPECIES, listed, option
from .tables import Table


def check_limits(rows: int, species: int) -> None:
    if rows > MAX_ROWS:
        raise DataError(
            f"there are {rows:,} rows, over the limit of {MAX_ROWS:,}; thin or split the table"
        )
    if species > MAX_SPECIES:
        raise DataError(
            f"there are {species:,} species, over the limit of {MAX_SPECIES}; choose some with "
            f"{option('species')}"
        )


def labels_in(table: Table, name: str) -> pd.Series:
    """A column of names, in which "NA" and "0" are names like any other."""
    text = text_of(table, name)
    text = text.map(
        {
            cell: vocabulary.clean(re.sub(r"^(-?[\d.]+?)(\.0)?e0$", r"\1", cell))
            for cell in text.unique()
        }
    )
    spellings = text.drop_duplicates().astype(str)
    alike = spellings[spellings.str.casefold().duplicated(keep=False) & (spellings.str.len() > 3)]
    if len(alike):
        raise DataError(
            f"{listed(list(alike))} in column {name!r} differ only in case; spell them alike, or "
            "rename one"
        )
    if text.eq("").any():
        raise DataError(
            f"{table.place(text.eq('').idxmax(), name)} is empty; every row needs a label there"
        )
    return text


def natural_order(labels: pd.Series) -> list[str]:
    """Plot 2 before plot 10, whatever order the rows come in."""

    def key(label: str) -> list[str]:
        return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", label)]

    return sorted(labels.unique(), key=lambda label: (key(label), label))


def replicate_labels(table: Table, by: Sequence[str]) -> pd.Series:
    labels = pd.Series("", table.cells.index)
    for position, name in enumerate(by):
        labels = labels + " / " * bool(position) + labels_in(table, name)
    return labels.astype(pd.CategoricalDtype(natural_order(labels), ordered=True))


def combine_repeats(
    table: Table, keys: pd.DataFrame, values: pd.DataFrame, how: str | None, spare: Sequence[str]
) -> pd.DataFrame:
    """`values` indexed by `keys` and sorted. Rows with the same keys are refused, or combined."""
    repeated = keys.duplicated()
    if repeated.any() and how is None:
        second = repeated.idxmax()
        first = (keys == keys[repeated].iloc[0]).all(axis=1).idxmax()
        differing = [
            name
            for name in spare
            if str(table.cells.at[first, name]) != str(table.cells.at[second, name])
        ]
        labels = [
            name
            for name in spare
            if name in differing
            or vocabulary.names_bookkeeping(name)
            and not vocabulary.names_time(name)
        ]
        hint = f", perhaps {listed(labels, 4)}" if labels else ""
        raise DataError(
            f"{table.row_word}s {first} and {second} have the same time. If they are separate "
            f"runs, name the columns that tell them apart with {option('by')}{hint}; to merge "
            f"them, choose mean or sum with {option('duplicates')}"
        )
    indexed = values.set_axis(pd.MultiIndex.from_frame(keys))
    if not repeated.any():
        return indexed.sort_index()
    table.notes.append(
        f"Rows that repeat a time were merged by their {how} ({repeated.sum()} rows)."
    )
    groups = indexed.groupby(level=list(keys.columns), observed=True)
    # A sum that lacks one of its parts is not known.
    return (
        groups.mean()
        if how == "mean"
        else groups.sum().where(groups.count().eq(groups.size(), axis=0))
    )


def widen(
    table: Table, values: pd.Series, species: Sequence[str], absent: str | None
) -> pd.DataFrame:
    """`values` is indexed by replicate, time and species."""
    occasions = values.droplevel("species").index.unique()
    check_limits(len(occasions), len(species))
    values = values[values.index.get_level_values("species").isin(species)]
    recorded = (
        pd.Series(True, values.index).unstack("species").reindex(occasions)[list(species)].notna()
    )
    wide = values.unstack("species").reindex(occasions)[list(species)]
    if recorded.all(axis=None):
        return wide
    if absent is None:
        name = (~recorded).any().idxmax()
        replicate, time = recorded.index[~recorded[name]][0]
        raise DataError(
            f"{name!r} has no row at time {time:g}{f' in {replicate!r}' * bool(replicate)}, one of "
            f"{(~recorded).to_numpy().sum():,} such cases; say whether those are zero or missing "
            f"with {option('absent')}"
        )
    table.notes.append(
        f"{(~recorded).to_numpy().sum():,} combinations of time and species have no row, and count "
        f"as {absent}."
    )
    return wide.where(recorded, 0.0) if absent == "zero" else wide
