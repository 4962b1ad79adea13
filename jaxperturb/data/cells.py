"""Cells to numbers."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._support.errors import DataError
from .formats import option
from .tables import Table, as_text

_MISSING = frozenset(
    [
        "",
        "na",
        "n/a",
        "n.a.",
        "#n/a",
        "#na",
        "<na>",
        "nan",
        "nat",
        "null",
        "none",
        "nil",
        "missing",
        "\\n",
        "-",
        "--",
        "–",
        "—",
        ".",
        "?",
    ]
)
_SENTINELS = (-99, -999, -9999, -99999, -99.9, -999.9)
_GROUPING = "(?<=[0-9])[ \u00a0\u202f\u2009'’](?=[0-9]{3}(?:[^0-9]|$))"
_EXPONENT = "(?:[eE][-+]?[0-9]+)?"


def _pattern(decimal: str) -> str:
    mark, group = re.escape(decimal), re.escape("," if decimal == "." else ".")
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+)"
    return f"[-+]?(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+){_EXPONENT}"


# What `as_text` makes of a cell that already is a float.
_TYPED = r"-?[0-9]+(?:\.[0-9]+)?e[-+]?[0-9]+"


def is_typed(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column)


def text_of(table: Table, name: str) -> pd.Series:
    column = table.cells[name]
    if not isinstance(column.dtype, pd.StringDtype):
        column = as_text(column.astype(object).to_frame())[name]
    return column.fillna("").str.strip()


def given_text(table: Table, name: str) -> pd.Series:
    """The cells that are not missing."""
    text = text_of(table, name)
    extra = [spelling.strip().lower() for spelling in table.format.missing]
    return text[~text.str.lower().isin([*_MISSING, *extra])]


def _plain(text: pd.Series) -> pd.Series:
    text = text.str.replace("−", "-")
    if text.str.contains("[ \u00a0\u202f\u2009'’]").any():
        text = text.str.replace(re.compile(_GROUPING), "", regex=True)
    return text.str.removesuffix("%").str.strip() if text.str.endswith("%").all() else text


def holds_numbers(table: Table, name: str) -> bool:
    """Whether a column is meant as numbers, even if a few of its cells are not."""
    if is_typed(table.cells[name]):
        return not pd.api.types.is_bool_dtype(table.cells[name])
    text = _plain(given_text(table, name).head(2000))
    return (
        text.empty
        or text.str.fullmatch(f"[<>~]? ?(?:{_pattern('.')}|{_pattern(',')})").mean() >= 0.25
    )


def _decimal_mark(table: Table, texts: dict[str, pd.Series]) -> str:
    if table.format.decimal is not None:
        return table.format.decimal
    votes, doubtful = {".": 0, ",": 0}, {}
    for name, text in texts.items():
        point, comma = (text.str.fullmatch(_pattern(mark)) for mark in ".,")
        votes["."] += (point & ~comma & ~text.str.fullmatch(_TYPED)).sum()
        votes[","] += (comma & ~point).sum()
        either = text[point & comma]
        # "1.234" is a plain decimal, unless semicolons and whole numbers beside it hint otherwise.
        hinted = table.separator == ";" and not either.str.contains(".", regex=False).all()
        doubt = either[either.str.contains("[.,]" if hinted else ",")]
        if len(doubt):
            doubtful[name] = doubt
    if doubtful and not any(votes.values()):
        name, doubt = next(iter(doubtful.items()))
        raise DataError(
            f"{doubt.iloc[0]!r} at {table.place(doubt.index[0], name)} could hold a decimal mark "
            f"or a thousands separator; give the decimal mark with {option('decimal')}"
        )
    return "," if votes[","] > votes["."] else "."


def _parsed(table: Table, name: str, text: pd.Series, decimal: str) -> pd.Series:
    typed = text.str.fullmatch(_TYPED)
    bad = ~(typed | text.str.fullmatch(_pattern(decimal)))
    if bad.any():
        raise DataError(
            f"{table.quote(text, bad, name)} is not a number with the decimal mark "
            f"{decimal!r}; correct it, or count it as missing with {option('missing')}"
        )
    plain = text.str.replace("," if decimal == "." else ".", "", regex=False).str.replace(
        decimal, ".", regex=False
    )
    return plain.where(~typed, text).astype(float)


def _without_codes(table: Table, name: str, values: pd.Series) -> pd.Series:
    codes = pd.to_numeric(pd.Series(table.format.missing, dtype=object), errors="coerce")
    values = values.mask(values.isin(codes))
    suspect = np.isinf(values) | (
        values.isin(_SENTINELS) & (values[~values.isin(_SENTINELS)].min() > -50)
    )
    if suspect.any():
        row = suspect.idxmax()
        raise DataError(
            f"{values[row]:g} at {table.place(row, name)} looks like a code rather than a value; "
            f"count it as missing with {option('missing')}"
        )
    return values


def numbers(table: Table, names: Sequence[str]) -> pd.DataFrame:
    """The columns as floats, read with one decimal mark, which any column may give away."""
    texts = {
        name: _plain(given_text(table, name))
        for name in table.cells.columns
        if not is_typed(table.cells[name]) and (name in names or holds_numbers(table, name))
    }
    needs_mark = any(texts[name].str.contains("[.,]").any() for name in names if name in texts)
    decimal, columns = _decimal_mark(table, texts) if needs_mark else ".", {}
    for name in names:
        values = (
            _parsed(table, name, texts[name], decimal)
            if name in texts
            else table.cells[name].astype(float)
        )
        columns[name] = _without_codes(table, name, values)
    return pd.DataFrame(columns, table.cells.index)
