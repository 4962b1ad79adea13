"""Tables with a row to each species and time: which columns hold the names and the values."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .. import vocabulary
from ..advice import AmbiguityError, Answer
from ..formats import listed
from ..tables.cells import codes_of, distinct_text, of_kind
from ..tables.numerals import glimpse, is_presence
from ..tables.table import Table
from .columns import with_genus


def varies_within(groups: np.ndarray, codes: np.ndarray) -> bool:
    """Whether `codes` differ between some rows of one group."""
    pairs = groups.astype(np.int64) * (codes.max() + 1) + codes
    return len(pd.unique(pairs)) > len(pd.unique(groups))


def group_numbers(keys: pd.DataFrame) -> np.ndarray:
    return keys.groupby(list(keys), observed=True).ngroup().to_numpy()


def _is_serial(table: Table, name: str) -> bool:
    """Whether a column numbers the records. A few counts could run on by chance."""
    return len(table) > 5 and bool((np.diff(glimpse(table, name)) == 1).all())


def _value_columns(
    table: Table, names: Sequence[str], free: Sequence[str], occasions: np.ndarray
) -> tuple[list[str], bool]:
    """The columns that could hold the values, the likeliest first, and whether it is certain.

    A name must suggest an abundance, or leave no other choice. The values must differ between the
    species of a sample, unlike its effort, and between the samples of a species, unlike its code.
    """
    species = codes_of(table, names[-1])
    numeric = [
        name
        for name in of_kind(table, free, "numbers")
        if name not in (*names, *table.labels) and not vocabulary.names_bookkeeping(name)
    ]
    possible = [name for name in numeric if vocabulary.could_be_abundance(name)]
    # A database fills the measure that a study did not take with zeros.
    possible = [name for name in possible if set(distinct_text(table, name)) != {"0"}] or possible

    def varies(name: str) -> bool:
        return all(
            varies_within(groups, codes_of(table, name)) or len(pd.unique(groups)) == len(groups)
            for groups in (occasions, species)
        )

    varying = [name for name in numeric if varies(name)]
    named = [name for name in possible if vocabulary.names_abundance(name)]
    likely = [n for n in possible if n in varying and (n in named or not _is_serial(table, n))]
    best = [name for name in named if name in likely] or likely or named
    certain = len(best) == 1 and (best[0] in named or not named)
    ranked = best + named + likely + (possible if not best else [])
    return list(dict.fromkeys(ranked + [n for n in varying if n not in possible][:1])), certain


def long_answers(
    table: Table, names: Sequence[str], free: Sequence[str], occasions: np.ndarray
) -> list[Answer]:
    """The ways to read a table as long, with the species in the columns `names`."""
    values, _ = _value_columns(table, names, free, occasions)
    presences = [n for n in of_kind(table, free, "text") if is_presence(distinct_text(table, n))]
    good = [name for name in values if vocabulary.could_be_abundance(name)]
    ways = {(name,): f"their abundance in {name!r}" for name in good[:3]}
    ways |= {(name,): f"their presence in {name!r} will do, as 1 or 0" for name in presences}
    if not ways:
        ways = {(): "each row is one individual"} if len(names) == 1 else {}
        ways |= {(name,): f"their abundance in {name!r}" for name in values}
    return [
        Answer({"long": [*names, *value]}, f"the species are in {listed(names)} and {way}")
        for value, way in ways.items()
    ]


def find_long_columns(table: Table, free: Sequence[str], keys: pd.DataFrame) -> list[str]:
    """The columns of species names and of their values, if the table is long; else none."""
    own = [name for name in free if name not in table.taxa and name not in table.labels]
    known = of_kind(table, list(filter(vocabulary.names_species, own)), "text", "numbers")
    if not known:
        return []
    words = of_kind(table, known, "text")
    known.sort(key=lambda name: (name not in words, vocabulary.species_rank(name)))
    best, occasions = known[0], group_numbers(keys)
    names = with_genus(table, best, free)
    # Epithets will do as names, as long as no two genera share one.
    names = names if varies_within(codes_of(table, best), codes_of(table, names[0])) else [best]
    values, certain = _value_columns(table, names, free, occasions)
    if not keys.duplicated().any() and not (
        best in words
        and codes_of(table, best).any()
        and any(map(vocabulary.names_abundance, values))
    ):
        return []
    finer = [n for n in known[1:] if varies_within(codes_of(table, best), codes_of(table, n))]
    finer = [name for name in finer if name in words and len(names) == 1]
    if certain and not finer:
        return [*names, values[0]]
    answers = [
        a for n in (names, *([n] for n in finer)) for a in long_answers(table, n, free, occasions)
    ]
    doubt = (
        f"its species could be in any of {listed([best, *finer])}"
        if certain
        else "it is unclear which column holds the abundances"
    )
    raise AmbiguityError(f"the table looks long, but {doubt}", answers)


def zero_where_absent(table: Table, values: np.ndarray) -> np.ndarray:
    """Darwin Core leaves the count empty where it records an absence."""
    for name in table.names:
        if vocabulary.words(name) == ("occurrence", "status"):
            spellings = table.columns[name].unique().to_pylist()
            absent = np.array([str(cell).lower() == "absent" for cell in spellings])
            return np.where(absent[codes_of(table, name)] & np.isnan(values), 0, values)
    return values
