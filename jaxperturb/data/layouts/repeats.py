"""Rows that share a time: what may tell them apart, and how to merge them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .. import vocabulary
from ..advice import AmbiguityError, Answer
from ..formats import listed
from ..options import as_names
from ..tables.cells import codes_of, distinct_text, is_missing, kind_of, of_kind
from ..tables.numerals import glimpse
from ..tables.table import Table
from ..times.calendars import part_of
from ..times.refining import finer_times
from ..times.sample_names import looks_like_taxa
from .long_tables import group_numbers, long_answers, varies_within

_LEADING_COLUMNS, _MOST_LABELS, _FEW_MEASURES = 8, 20, 3


def _is_crossed(groups: np.ndarray, codes: np.ndarray) -> bool:
    """Whether each label recurs in several groups, as a site does and a count does not."""
    spread = pd.Series(groups).groupby(codes).nunique()
    return bool(
        spread.min() >= min(2, groups.max() + 1) and spread.mean() >= (groups.max() + 1) / 2
    )


def _labels(table: Table, groups: np.ndarray, spare: Sequence[str], serial: bool) -> list[str]:
    """The columns that differ within some group and could be labels, the likeliest first."""
    found = []
    for place, name in enumerate(of_kind(table, spare, "text", "numbers")):
        named = vocabulary.names_replicate(name)
        known = named or kind_of(table, name) == "text" or vocabulary.names_bookkeeping(name)
        if not known and (place >= _LEADING_COLUMNS or name in table.taxa):
            continue
        codes = codes_of(table, name)
        if part_of(table, name) or not varies_within(groups, codes):
            continue
        # Row numbers and the names of samples tell all rows apart, and label no series.
        if not serial and (
            vocabulary.is_unnamed(name) or groups.any() and not varies_within(codes, groups)
        ):
            continue
        counts = vocabulary.names_abundance(name) or vocabulary.names_other_measurement(name)
        if (
            known
            or not counts
            and not (glimpse(table, name) % 1).any()
            and _is_crossed(groups, codes)
        ):
            gaps = is_missing(table, table.columns[name]).any()
            found.append((gaps, not named, not known, place, name))
    return [name for *_, name in sorted(found)[:_MOST_LABELS]]


def distinguishing(
    table: Table, keys: pd.DataFrame, spare: Sequence[str], *, serial: bool = False
) -> list[str]:
    """A few columns that, with `keys`, tell all rows apart; failing that, as many as they can.

    `serial` admits columns with a value of their own in each row.
    """
    groups = group_numbers(keys)
    codes = {name: codes_of(table, name) for name in _labels(table, groups, spare, serial)}

    def told_apart(names: Sequence[str]) -> int:
        return group_numbers(pd.DataFrame({"": groups} | {n: codes[n] for n in names})).max()

    most = told_apart(list(codes))
    chosen = next(([name] for name in codes if told_apart([name]) == most), list(codes))
    for name in chosen[::-1]:
        if told_apart(fewer := [other for other in chosen if other != name]) == most:
            chosen = fewer
    return sorted(chosen, key=list(spare).index)


def _as_long(table: Table, keys: pd.DataFrame, spare: Sequence[str]) -> tuple[list[Answer], bool]:
    """Ways to take a column of labels for the species, and whether that is likelier than not."""
    groups, telling = group_numbers(keys), distinguishing(table, keys, spare)
    labels = [n for n in _labels(table, groups, spare, False) if not vocabulary.names_replicate(n)]
    if table.taxa or not labels:
        return [], False
    taxa = [name for name in labels if looks_like_taxa(distinct_text(table, name))]
    words = of_kind(table, labels, "text")
    labels.sort(
        key=lambda n: (n not in taxa, n not in telling, n not in words, -codes_of(table, n).max())
    )
    numeric = [name for name in of_kind(table, spare, "numbers") if name not in labels[:1]]
    measures = [name for name in numeric if vocabulary.could_be_abundance(name)]
    # Columns such as "vole count" and "owl count" are those of a wide table.
    named = [name for name in measures if vocabulary.names_abundance(name)]
    few = len(measures) <= _FEW_MEASURES
    likely = len(measures) <= 1 or (few or len(named) == 1) and bool(named or taxa)
    if not likely and not (few and labels[0] in words):
        return [], False
    best, *others = (long_answers(table, [name], spare, groups) for name in labels[:2])
    return ([*best[:2], *(answers[0] for answers in others)] if likely else best[:1]), likely


def _added(answer: Answer, time: Sequence[str]) -> str:
    return next(name for name in as_names(answer.options["time"]) if name not in time)


def _is_surely_time(table: Table, name: str) -> bool:
    """Numbers from 1 to 3 in each year are as likely to be plots as months, but not 5 to 9."""
    if part_of(table, name):
        return True
    values = glimpse(table, name)
    return values.max() in (12, 52, 53) or values.min() > 1 and values.max() < 12


def refuse_repeats(
    table: Table,
    keys: pd.DataFrame,
    time: Sequence[str],
    spare: Sequence[str],
    likelier: Sequence[Answer] = (),
) -> None:
    """`keys` are the replicate and time of each row, and in a long table its species."""
    if not keys.duplicated().any():
        return
    is_long, groups = "species" in keys, group_numbers(keys)
    others = [name for name in spare if name not in table.taxa]
    leading = [n for i, n in enumerate(others) if i < _LEADING_COLUMNS or part_of(table, n)]
    differing = [name for name in leading if varies_within(groups, codes_of(table, name))]
    finer = finer_times(table, time, differing)[:2]
    telling = distinguishing(table, keys, others)
    # Unnamed numbers are no time if they are counts, and a named label does the telling.
    finer = [
        a
        for a in finer
        if part_of(table, _added(a, time)) or _added(a, time) in telling or not telling
    ]
    sure = [answer for answer in finer if _is_surely_time(table, _added(answer, time))]
    long, likely_long = ([], False) if is_long or sure else _as_long(table, keys, others)
    by = [Answer({"by": telling}, f"separate runs or sites are labelled by {listed(telling)}")]
    by *= bool(telling) and not any(part_of(table, _added(answer, time)) for answer in sure)
    merged = [
        Answer({"duplicates": "mean"}, "repeated rows are measurements of one sample"),
        Answer({"duplicates": "sum"}, "repeated rows are parts of one sample"),
    ][:: -1 if is_long else 1]
    answers = [*likelier, *sure, *(long + by if likely_long else by + long), *finer]
    # To average or add up different species, or months, would mean nothing.
    answers += merged * (not likely_long and not sure)
    same = "time and species" if is_long else "time"
    raise AmbiguityError(f"{first_repeat(table, keys)[0]} have the same {same}", answers)


def first_repeat(table: Table, keys: pd.DataFrame) -> tuple[str, int]:
    """Words for the first two rows with the same keys, and the position of one."""
    second = int(keys.duplicated().argmax())
    first = int((keys == keys.iloc[second]).all(axis=1).argmax())
    return f"{table.row_word}s {table.rows[first]} and {table.rows[second]}", first


def merge_repeats(
    table: Table, keys: pd.DataFrame, values: np.ndarray, how: str | None, what: str = "time"
) -> tuple[pd.DataFrame, np.ndarray]:
    """The distinct keys in order, and a row of `values` for each."""
    groups = group_numbers(keys)
    first = np.unique(groups, return_index=True)[1]
    distinct = keys.iloc[first].reset_index(drop=True)
    if len(first) == len(keys):
        return distinct, values if (np.diff(first) > 0).all() else values[first]
    if how is not None:
        table.notes.append(
            f"Rows that repeat a {what} were merged by their {how} ({len(keys) - len(first)} rows)."
        )
    grouped = pd.DataFrame(values).groupby(groups)
    if how != "sum":
        return distinct, grouped.mean().to_numpy()
    # A sum that lacks one of its parts is not known.
    return distinct, grouped.sum().where(grouped.count().eq(grouped.size(), axis=0)).to_numpy()
