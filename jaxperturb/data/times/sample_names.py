"""Times and replicates inside names, such as X2001, "Day 3" or "tank2_d14"."""

import collections
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from ..date_text import is_date

# Blanks and controls may sit among the samples, but most names must give a time.
_LEAST_SHARE = 0.6
_UNITS = {
    spelling: unit
    for unit, spellings in {
        "day": "d day days dpi tag jour dia dag",
        "week": "w wk week weeks woche semaine semana",
        "month": "mo month months",
        "year": "y yr year years",
        "hour": "h hr hrs hour hours",
        "minute": "min minute minutes",
        "generation": "gen generation",
        "time": "t tp time timepoint",
    }.items()
    for spelling in spellings.split()
}
_AMOUNT = r"(?P<time>\d+(?:\.\d+)?)"
_YEAR = r"(?:1[789]|20)\d\d"
_BARE_NUMBER = re.compile(r"-?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?")
_DATE_INSIDE = re.compile(rf"(?<!\d){_YEAR}([-._]?)(0[1-9]|1[012])\1([012]\d|3[01])(?!\d)")
_YEAR_INSIDE = re.compile(rf"(?<![\d.]){_YEAR}(?!\.?\d)|(?<=[^\W\d]\.){_YEAR}$")


class Parts(NamedTuple):
    """A time and a replicate for each name, or None and "" where it has no time.

    `unit` is "date" for dates, and "" for bare numbers. `tag` is the unit as the names spell it.
    """

    times: list[str | None]
    replicates: list[str]
    unit: str
    tag: str = ""

    @property
    def bare(self) -> bool:
        """Whether the names are times and nothing else."""
        return len({r for t, r in zip(self.times, self.replicates, strict=True) if t}) == 1

    @property
    def calendar(self) -> bool:
        return self.unit in ("date", "year")


def _rest(name: str, found: re.Match[str]) -> str:
    pieces = (piece.strip(" _.-/:") for piece in (name[: found.start()], name[found.end() :]))
    return "-".join(filter(None, pieces))


def _undo_renaming(names: list[str]) -> list[str] | None:
    """R and pandas turn the repeats of the name 2001 into 2001.1, 2001.2 and so on."""
    seen, originals = collections.Counter[str](), []
    for name in names:
        stem, _, suffix = name.rpartition(".")
        original = stem if seen[stem] and suffix == str(seen[stem]) else name
        seen[original] += 1
        originals.append(original)
    counts = [count for name, count in seen.items() if _BARE_NUMBER.fullmatch(name)]
    if max(counts, default=0) < 2 or len(set(counts)) > 1 and min(counts) < 2:
        return None
    times = [float(name.replace(",", ".")) for name in names if _BARE_NUMBER.fullmatch(name)]
    # In 0, 0.1, ..., 0.9, 1 the decimals are meant.
    return None if times == sorted(times) and (max(counts) >= 10 or times[0] < 1700) else originals


def _whole_names(names: Sequence[str]) -> Parts:
    cells = [re.sub(r"^X(?=\d)", "", name) for name in names]
    replicates = [""] * len(cells)
    if originals := _undo_renaming(cells):
        counters = collections.defaultdict(lambda: itertools.count(1))
        cells, replicates = originals, [str(next(counters[name])) for name in originals]
    dates = [cell if is_date(cell) else None for cell in cells]
    amounts = [cell if _BARE_NUMBER.fullmatch(cell) else None for cell in cells]
    given = list(filter(None, amounts))
    # R writes the month 2001-10 as X2001.10.
    months = [c if re.fullmatch(rf"{_YEAR}\.(0[1-9]|1[012])", c) else None for c in cells]
    if given and given == list(filter(None, months)):
        return Parts([month and month.replace(".", "-") for month in months], replicates, "date")
    if dates.count(None) < amounts.count(None):
        return Parts(dates, replicates, "date")
    years = all(re.fullmatch(rf"{_YEAR}([.,]\d+(e0)?)?", cell) for cell in given)
    days = all(_DATE_INSIDE.fullmatch(cell) for cell in given)
    return Parts(amounts, replicates, "year" if years else "date" if days else "")


def _tagged(names: Sequence[str], tag: str, unit_first: bool) -> Parts:
    pattern = (
        rf"(?:(?<![a-z])|(?-i:(?<=[a-z])(?=[A-Z]))){tag}[ _.]?(?P<sign>-?){_AMOUNT}"
        r"(?:[ _.-]?(?P<half>am|pm)(?![a-z]))?"
        if unit_first
        else rf"(?P<sign>^-|)(?<![\d.]){_AMOUNT}[ _.]?{tag}(?![a-z\d])(?P<half>)"
    )
    matches = [[*re.finditer(pattern, name, re.IGNORECASE)][-1:] for name in names]
    # In "Day-1, Day-2" the dash only joins; in "D-1, D0, D1" it is a minus.
    signed = not all(found["sign"] for last in matches for found in last)
    times: list[str | None] = [None] * len(names)
    replicates = [""] * len(names)
    for i, (name, last) in enumerate(zip(names, matches, strict=True)):
        for found in last:
            time = float(found["sign"] * signed + found["time"])
            time += 0.5 * (_UNITS[tag] == "day" and (found["half"] or "").lower() == "pm")
            times[i] = str(int(time)) if time.is_integer() else f"{time}e0"
            replicates[i] = _rest(name, found)
    return Parts(times, replicates, _UNITS[tag], tag)


def _calendar_inside(names: Sequence[str], pattern: re.Pattern[str], unit: str) -> Parts:
    matches = [pattern.search(name) for name in names]
    times = [
        found and (f"{found[0][:4]}-{found[2]}-{found[3]}" if unit == "date" else found[0])
        for found in matches
    ]
    rests = [_rest(name, m) if m else "" for name, m in zip(names, matches, strict=True)]
    return Parts(times, rests, unit)


def _found(parts: Parts) -> int:
    return len(parts.times) - parts.times.count(None)


def _is_series(parts: Parts) -> bool:
    """Several times, and replicates that are sampled more than once."""
    replicates = {r for t, r in zip(parts.times, parts.replicates, strict=True) if t}
    return len(set(parts.times) - {None}) > 1 and (
        len(replicates) < _found(parts) or len(parts.tag) > 2 or parts.unit == "date"
    )


def split_names(names: Sequence[str], least: float = _LEAST_SHARE) -> Parts | None:
    """None unless the share `least` of the names give a time in the same way."""
    whole = _whole_names(names)
    if _found(whole) >= max(least * len(names), 2) and len(set(whole.times) - {None}) > 1:
        return whole
    text = " ".join(names)
    words = set(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", text).lower()))
    words |= set(re.findall("[a-z]+", text.lower()))
    readings = [_calendar_inside(names, _DATE_INSIDE, "date")]
    readings += [
        _tagged(names, tag, first) for tag in _UNITS if tag in words for first in (True, False)
    ]
    readings += [_calendar_inside(names, _YEAR_INSIDE, "year")]
    usable = [p for p in readings if _found(p) >= least * len(names) and _is_series(p)]
    if not usable:
        return None
    # In "H2-d13" the day wins over the hour, and a spelled-out unit over a letter.
    most = max(map(_found, usable))
    best = min(usable, key=lambda p: (_found(p) < 0.8 * most, p.unit != "date", len(p.tag) < 2))
    sampled = [r for t, r in zip(best.times, best.replicates, strict=True) if t]
    # Where the rest of each name is its own, it is the sample's number and no replicate.
    return (
        best._replace(replicates=[""] * len(names)) if len(set(sampled)) == len(sampled) else best
    )


def looks_like_taxa(names: Sequence[str]) -> bool:
    """Whether most are numbered OTUs, lineages or Latin binomials."""
    pattern = r"(?i:z?otu|asv|sp|species|taxon)[ _.-]?\w?\d*|.*[a-z]__.*|[A-Z][a-z]+[ _][a-z]{2,}.*"
    sample = names[:200]
    return sum(bool(re.fullmatch(pattern, name)) for name in sample) > len(sample) / 2
