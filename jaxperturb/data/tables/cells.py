"""What the cells of a column are: numbers, dates, labels or nothing."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from ..._support.errors import DataError
from .. import vocabulary
from ..date_text import looks_like_dates
from ..formats import listed
from .table import Table, cell_text, pc, text_column

_MISSING = ["", *r"na n/a n.a. #n/a #na <na> nan nat null none nil missing \n - -- – — . ?".split()]  # noqa: SIM905
GROUPING = "[ \u00a0\u202f\u2009'’]"
_HEAD_ROWS, _SAMPLE_CELLS = 12, 2000


def number_pattern(decimal: str) -> str:
    mark, group = re.escape(decimal), re.escape("," if decimal == "." else ".")
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+)"
    return f"[-+]?(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][-+]?[0-9]+)?"


_NUMBER = f"[<>~−]? ?(?:{number_pattern('.')}|{number_pattern(',')}) ?%?"


def is_text(cells: pa.Array) -> bool:
    return pa.types.is_string(cells.type)


def mask(flags: pa.Array | pa.ChunkedArray) -> np.ndarray:
    return np.asarray(flags.to_numpy(zero_copy_only=False))


def only(cells: pa.Array, wanted: np.ndarray) -> pa.Array:
    return cells.filter(pa.array(wanted))


def matching(cells: pa.Array, pattern: str) -> np.ndarray:
    return mask(pc.match_substring_regex(cells, f"^(?:{pattern})$"))


def missing_spellings(table: Table) -> list[str]:
    return [*_MISSING, *(spelling.strip().lower() for spelling in table.format.missing)]


def is_missing(table: Table, cells: pa.Array) -> np.ndarray:
    if not is_text(cells):
        return mask(cells.is_null(nan_is_null=True))
    return mask(pc.is_in(pc.utf8_lower(cells), text_column(missing_spellings(table))))


def _spelled(cells: pa.Array) -> tuple[np.ndarray, list[str]]:
    """The distinct cells as text, and which of them each row holds."""
    encoded = cells.dictionary_encode(null_encoding="encode")
    return encoded.indices.to_numpy(), list(map(cell_text, encoded.dictionary.to_pylist()))


def text_of(table: Table, name: str) -> pd.Series:
    codes, spellings = _spelled(table.columns[name])
    return pd.Series(np.array(spellings, object)[codes], dtype=object)


def given_text(table: Table, name: str) -> pd.Series:
    """The cells that are not missing."""
    return text_of(table, name)[~is_missing(table, table.columns[name])]


def distinct_text(table: Table, name: str) -> list[str]:
    """Each cell that is not missing, once."""
    cells = table.columns[name].unique()
    return list(map(cell_text, only(cells, ~is_missing(table, cells)).to_pylist()))


def codes_of(table: Table, name: str) -> np.ndarray:
    """Numbers from 0 that are equal where the cells are."""
    return table.columns[name].dictionary_encode(null_encoding="encode").indices.to_numpy()


def is_number(cell: str) -> bool:
    return (
        re.fullmatch(_NUMBER, re.sub(f"(?<=[0-9]){GROUPING}(?=[0-9]{{3}})", "", cell)) is not None
    )


def _kind(table: Table, cells: pa.Array) -> str:
    if not is_text(cells):
        return "empty" if cells.null_count == len(cells) else "numbers"
    given = only(cells, ~is_missing(table, cells))[:_SAMPLE_CELLS].to_pylist()
    if not given:
        return "empty"
    if looks_like_dates(given):
        return "dates"
    return "numbers" if sum(map(is_number, given)) >= len(given) / 4 else "text"


def _learn_kinds(table: Table) -> None:
    """Most columns show in their first rows that they are numbers, and are judged together."""
    names = [n for n, cells in table.columns.items() if n not in table.learned and is_text(cells)]
    heads = pa.concat_arrays([table.columns[name][:_HEAD_ROWS] for name in names])
    numeric = matching(heads, _NUMBER).reshape(len(names), -1).sum(1)
    given = (~is_missing(table, heads)).reshape(len(names), -1).sum(1)
    for name, plain in zip(names, 2 * numeric > given, strict=True):
        table.learned[name] = "numbers" if plain else _kind(table, table.columns[name])


def kind_of(table: Table, name: str) -> str:
    """One of "numbers", even if a few cells are not, "dates", "text" and "empty"."""
    if name not in table.learned:
        if is_text(table.columns[name]):
            _learn_kinds(table)
        else:
            table.learned[name] = _kind(table, table.columns[name])
    return table.learned[name]


def of_kind(table: Table, names: Sequence[str], *kinds: str) -> list[str]:
    return [name for name in names if kind_of(table, name) in kinds]


def label_text(cell: str) -> str:
    return vocabulary.clean(re.sub(r"^(-?[\d.]+)e0$", r"\1", cell))


def _natural_key(label: str) -> tuple[list[str], str]:
    """Plot 2 before plot 10, whatever order the rows come in."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", label)], label


def _in_order(codes: np.ndarray, labels: Sequence[str]) -> pd.Categorical:
    order = pd.Index(sorted(set(labels), key=_natural_key), dtype=object)
    return pd.Categorical.from_codes(order.get_indexer(pd.Index(labels))[codes], order)


def _labels(table: Table, name: str) -> tuple[np.ndarray, list[str]]:
    codes, spellings = _spelled(table.columns[name])
    labels = list(map(label_text, spellings))
    distinct = pd.Series(list(dict.fromkeys(labels)), dtype=object)
    alike = distinct[distinct.map(str.casefold).duplicated(keep=False) & (distinct.map(len) > 3)]
    if len(alike):
        raise DataError(
            f"{listed(alike)} in column {name!r} differ only in case; spell them alike, or "
            "rename one"
        )
    if "" in labels:
        row = np.argmax(codes == labels.index(""))
        raise DataError(f"{table.place(row, name)} is empty; every row needs a label there")
    return codes, labels


def labels_in(table: Table, names: Sequence[str], joint: str = " / ") -> pd.Categorical:
    """The columns joined into one of names, in which "NA" and "0" are names like any other."""
    codes, labels = np.zeros(len(table), int), [""]
    for position, name in enumerate(names):
        more, words = _labels(table, name)
        codes, pairs = pd.factorize(codes * len(words) + more)
        labels = [
            labels[pair // len(words)] + joint * bool(position) + words[pair % len(words)]
            for pair in pairs
        ]
    return _in_order(codes, labels)
