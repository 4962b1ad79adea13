"""Cells to numbers."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from ..._support import cores
from ..advice import AmbiguityError, Answer
from ..formats import listed
from .cells import (
    GROUPING,
    is_missing,
    is_text,
    mask,
    matching,
    missing_spellings,
    number_pattern,
    of_kind,
    only,
)
from .table import Table, pc, text_column

_SENTINELS = (-99, -999, -9999, -99999, -99.9, -999.9)
# What `cell_text` makes of a cell that already is a float.
_TYPED = r"-?[0-9]+(?:\.[0-9]+)?e[-+]?[0-9]+"
_FINAL_ZERO = r"[1-9][0-9]{0,2}\.[0-9]{2}0"
# Taken as missing, such samples would leave out just the peaks, or the troughs.
_BEYOND_A_LIMIT = {
    r"(?i:[>≥]=? ?[0-9.,]+|[0-9.,]+ ?\+|tntc|tmtc)": (
        "looks like too many to count. If so, write the limit in such cells: the state-space fit "
        "takes a common greatest value to mean that much or more"
    ),
    r"(?i:[<≤]=? ?(?:[0-9.,]+|lo[dq]|dl)|bdl)": (
        "looks like too little to measure. If so, write half the limit in such cells: among "
        "measurements, the state-space fit takes a common least value to mean less than the rest"
    ),
}
_PRESENT, _ABSENT = ("present", "true", "yes", "detected"), ("absent", "false", "no", "notdetected")
_BLOCK_CELLS, _VOTING_CELLS, _CLEAR_VOTE, _MOST_CODES = 2**18, 2000, 20, 20


def _blocks(table: Table, names: Sequence[str]) -> list[Sequence[str]]:
    step = max(1, _BLOCK_CELLS // max(1, len(table)))
    return [names[start : start + step] for start in range(0, len(names), step)]


def _joined(table: Table, names: Sequence[str]) -> pa.Array:
    return pa.concat_arrays([table.columns[name] for name in names])


def _characters(cells: pa.Array) -> bytes:
    _, offsets, data = cells.buffers()
    if not len(cells) or data is None:
        return b""
    start, stop = np.frombuffer(offsets, np.int32, len(cells) + 1, 4 * cells.offset)[[0, -1]]
    return data[start:stop].to_pybytes()


def _plain(cells: pa.Array) -> pa.Array:
    """Without spaces between thousands, and with an ordinary minus."""
    if not _characters(cells).translate(None, b"0123456789+-eE.,"):
        return cells
    cells = pc.replace_substring(cells, "−", "-")
    grouped = matching(cells, f"[-+]?[0-9]+(?:{GROUPING}[0-9]{{3}})+(?:[^0-9].*)?")
    return pc.if_else(grouped, pc.replace_substring_regex(cells, GROUPING, ""), cells)


def _unsigned(cells: pa.Array) -> pa.Array:
    return pc.utf8_rtrim(cells, "% \u00a0\u202f")


def _votes(cells: pa.Array) -> np.ndarray:
    """How many cells make sense only with a decimal point, and only with a decimal comma."""
    cells = _unsigned(_plain(cells))
    point, comma = (matching(cells, number_pattern(mark)) for mark in ".,")
    return np.array([(point & ~comma & ~matching(cells, _TYPED)).sum(), (comma & ~point).sum()])


def _refuse_doubtful_mark(table: Table, name: str) -> None:
    cells = _unsigned(_plain(table.columns[name]))
    either = matching(cells, number_pattern(".")) & matching(cells, number_pattern(","))
    point, comma = (mask(pc.match_substring(cells, mark)) for mark in ".,")
    # "1.234" is a plain decimal, unless whole numbers beside it and semicolons hint otherwise, or
    # the final zero of a "1.230", which whole numbers would then have too.
    hinted = table.separator == ";" or matching(cells, _FINAL_ZERO).any()
    whole = either & ~point & ((table.separator == ";") | ~matching(cells, "0"))
    doubt = either & (comma | point & (hinted and whole.any()))
    if doubt.any():
        row = int(doubt.argmax())
        cell = cells[row].as_py()
        answers = [
            Answer({"decimal": mark}, f"it is {cell.replace(other, '').replace(mark, '.')}")
            for mark, other in (",.", ".,")[:: 1 if table.separator == ";" or "." in cell else -1]
        ]
        place = table.place(row, name)
        raise AmbiguityError(
            f"{cell!r} at {place} could hold a decimal mark or a thousands separator", answers
        )


def _decimal_mark(table: Table, wanted: Sequence[str]) -> str:
    """Any column of numbers may give it away."""
    if table.format.decimal is not None:
        return table.format.decimal
    names = list(dict.fromkeys([*wanted, *of_kind(table, table.names, "numbers")]))
    names = [name for name in names if is_text(table.columns[name])]
    rows = _VOTING_CELLS // len(names) + 1
    sample = pa.concat_arrays([table.columns[name][:rows] for name in names])
    votes = _votes(sample)
    if votes.min() or votes.max() < _CLEAR_VOTE:
        padded = not votes[0] and matching(sample, _FINAL_ZERO).any()
        hinted = table.separator == ";" or votes[1] or padded
        if not hinted and all(b"," not in _characters(table.columns[name]) for name in names):
            return "."
        votes = sum((_votes(_joined(table, some)) for some in _blocks(table, names)), np.zeros(2))
    for name in [] if votes.any() else names:
        _refuse_doubtful_mark(table, name)
    return "," if votes[1] > votes[0] else "."


def _quickly(table: Table, cells: pa.Array, mark: Callable[[], str]) -> np.ndarray | None:
    """The values, if every cell is a plain number or a usual spelling of a missing one."""
    usual = [form(s) for s in missing_spellings(table) for form in (str, str.upper, str.title)]
    given = ~mask(pc.is_in(cells, text_column([*usual, "NaN"])))
    present = cells if given.all() else only(cells, given)
    characters = _characters(present)
    if characters.translate(None, b"0123456789+-eE.,"):
        return None
    if marks := [sign for sign in ".," if sign.encode() in characters]:
        if marks != [mark()]:
            return None
        if mark() == ",":
            pointed = pa.py_buffer(characters.replace(b",", b"."))
            present = pa.StringArray.from_buffers(len(present), present.buffers()[1], pointed)
    try:
        found = present.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None
    if given.all():
        return found
    values = np.full(len(cells), np.nan)
    values[given] = found
    return values


def _carefully(
    table: Table, cells: pa.Array, mark: Callable[[], str]
) -> tuple[np.ndarray, np.ndarray]:
    """The values, and which cells are no numbers."""
    missing = is_missing(table, cells)

    def throughout(flags: np.ndarray) -> np.ndarray:
        return (flags | missing).reshape(-1, len(table)).all(1).repeat(len(table))

    cells = pc.if_else(throughout(mask(pc.ends_with(cells, "%"))), _unsigned(cells), cells)
    yes, no = (
        mask(pc.is_in(pc.utf8_lower(cells), text_column(words))) for words in (_PRESENT, _ABSENT)
    )
    cells = _plain(pc.if_else(throughout(yes | no), pc.if_else(yes, "1", "0"), cells))
    decimal = mark() if (matching(cells, ".*[.,].*") & ~missing).any() else "."
    if decimal == "either":
        cells = pc.replace_substring(cells, ",", ".")
    decimal, group = ",." if decimal == "," else ".,"
    typed = matching(cells, _TYPED)
    good = (typed | matching(cells, number_pattern(decimal))) & ~missing
    pointed = pc.replace_substring(pc.replace_substring(cells, group, ""), decimal, ".")
    values = np.full(len(cells), np.nan)
    values[good] = only(pc.if_else(typed, cells, pointed), good).cast(pa.float64()).to_numpy()
    return values, ~good & ~missing


def _refuse_words(table: Table, bad: dict[str, np.ndarray], among: int) -> None:
    """`bad` marks, for some of `among` columns, the cells that are no numbers."""
    name, rows = next(iter(bad.items()))
    words = pa.concat_arrays([only(table.columns[n], flags) for n, flags in bad.items()]).unique()
    answers = []
    if matching(words, r"[-+]?[0-9]*[.,][0-9]+").any() and not any(
        matching(cells, r"[1-9][0-9]{0,2}(?:,[0-9]{3})+(?:\..*)?").any()
        for cells in table.columns.values()
        if is_text(cells) and table.separator != ";"
    ):
        answers += [Answer({"decimal": "either"}, "points and commas are both decimal marks")]
    if len(words) <= _MOST_CODES:
        spellings = words.to_pylist()
        answers += [
            Answer({"missing": spellings}, f"the cells with {listed(spellings)} are missing")
        ]
    if len(bad) < among:
        answers += [Answer({"exclude": list(bad)}, f"{listed(bad)} can be left out")]
    row = int(rows.argmax())
    cell = table.columns[name][row : row + 1]
    hints = (hint for pattern, hint in _BEYOND_A_LIMIT.items() if matching(cell, pattern).any())
    raise AmbiguityError(
        f"{cell[0].as_py()!r} at {table.place(row, name)} is not a number like the others, and "
        + next(hints, "may need correcting"),
        answers,
    )


def _clear_codes(table: Table, names: Sequence[str], values: np.ndarray) -> None:
    """`values` has a row to each name. The user's codes become NaN, and others are refused."""
    if table.format.missing:
        codes = pd.to_numeric(pd.Series(table.format.missing, dtype=object), errors="coerce")
        values[np.isin(values, codes)] = np.nan
    lowest, highest = (end.reduce(values, 1, initial=0) for end in (np.fmin, np.fmax))
    for column in np.flatnonzero((lowest <= max(_SENTINELS)) | np.isinf(highest)).tolist():
        cells = values[column]
        coded = np.isin(cells, _SENTINELS)
        suspect = np.isinf(cells) | coded & (np.fmin.reduce(cells[~coded], initial=np.nan) > -50)
        if suspect.any():
            code, place = f"{cells[suspect][0]:g}", table.place(suspect.argmax(), names[column])
            raise AmbiguityError(
                f"{code} at {place} looks like a code rather than a value",
                [Answer({"missing": [code]}, f"{code} marks a missing value")],
            )


def numbers(table: Table, names: Sequence[str]) -> np.ndarray:
    """The columns as floats, (rows, names), read with one decimal mark."""
    values, position = np.empty((len(names), len(table))), {n: i for i, n in enumerate(names)}
    written = [name for name in names if is_text(table.columns[name])]
    for name in set(names) - set(written):
        values[position[name]] = table.columns[name].to_numpy(zero_copy_only=False)
    mark = functools.cache(lambda: _decimal_mark(table, written))

    def convert(some: Sequence[str]) -> dict[str, np.ndarray]:
        """Returns the cells that are no numbers."""
        cells, wrong = _joined(table, some), {}
        if (found := _quickly(table, cells, mark)) is None:
            found, flags = _carefully(table, cells, mark)
            wrong = dict(zip(some, flags.reshape(len(some), -1), strict=True))
        values[[position[name] for name in some]] = found.reshape(len(some), -1)
        return {name: flags for name, flags in wrong.items() if flags.any()}

    blocks = _blocks(table, written)
    found = cores.map_in_threads(convert, blocks, len(blocks))
    if bad := {name: flags for block in found for name, flags in block.items()}:
        _refuse_words(table, bad, len(names))
    _clear_codes(table, names, values)
    return values.T


def numbers_in(table: Table, name: str) -> np.ndarray:
    return numbers(table, [name])[:, 0]


def glimpse(table: Table, name: str) -> np.ndarray:
    """A column as floats, for guessing what it is: NaN wherever a cell is no plain number."""
    cells = table.columns[name]
    if not is_text(cells):
        return cells.to_numpy(zero_copy_only=False).astype(float)
    plain = matching(cells, r"[-+]?[0-9]+(?:[.,][0-9]+)?(?:[eE][-+]?[0-9]+)?")
    pointed = pc.if_else(plain, pc.replace_substring(cells, ",", "."), "nan")
    return pointed.cast(pa.float64()).to_numpy()


def is_presence(words: Sequence[str]) -> bool:
    return bool(words) and {word.lower() for word in words} <= {*_PRESENT, *_ABSENT}
