"""What column names usually mean."""

import re
import unicodedata


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


YEAR, MONTH, DAY = _set("year yr y yyyy"), _set("month mon mo m mm"), _set("day d dd")
TIME_UNITS = _set("year month week day hour minute generation")
_TIME = TIME_UNITS | _set("time date datetime timestamp timestep timepoint step census yr")
_DATE_PARTS = _TIME | _set("doy julian jday season quarter yyyy")
_LABELS = _set(
    "id index replicate rep site plot subplot quadrat station treatment block tank run sample "
    "transect"
)
_NOT_ABUNDANCE = _set(
    """temp temperature sst celsius ph salinity sal oxygen o2 co2 depth secchi rain rainfall
    precipitation precip wind light par irradiance humidity conductivity turbidity alkalinity flow
    discharge pressure tp tn no2 no3 nh4 po4 srp din doc nitrate nitrogen phosphate phosphorus
    ammonium silica silicate nutrient nutrients medium dilution lat latitude lon longitude
    elevation altitude nao enso pdo effort ratio total sum raw dead sd se error weight length"""
)
SPECIES_COLUMN = _set("species taxon taxa sp spp variable name scientificname speciesname")
SUMMARY_ROWS = _set("total totals sum mean average")


def clean(text: object) -> str:
    """A name without stray spaces or invisible characters."""
    return " ".join(re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFC", str(text))).split())


def without_units(name: str) -> str:
    return re.sub(r"\s*[(\[].*[)\]]\s*$", "", name) or name


def words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", without_units(name))
    return re.findall(r"[^\W_]+", spaced.casefold())


def _singular(name: str) -> set[str]:
    return {word.removesuffix("s") for word in words(name)}


def names_time(name: str) -> bool:
    """True for "day" or "sample_date", but not for "cells per day" or "day gecko"."""
    fillers = _set(
        "sample sampling survey collection event obs elapsed of in no number decimal utc local "
        "point"
    )
    parts = _singular(name)
    return bool(parts & _TIME) and all(part in _TIME | fillers or len(part) <= 1 for part in parts)


def names_bookkeeping(name: str) -> bool:
    """A date part, a row number or a label: never an abundance."""
    parts = _singular(name)
    rest = parts - _DATE_PARTS - _LABELS - _set("no number nr of tag code")
    return (
        not name or name.startswith("Unnamed:") or names_time(name) or (rest != parts and not rest)
    )


def names_other_measurement(name: str) -> bool:
    parts = words(name)
    degrees = re.search(r"°|\bdeg\s*[CF]\b", name) is not None
    return (
        degrees
        or parts[-1:] == ["t"]
        or any(w in _NOT_ABUNDANCE or w.startswith("temperat") for w in parts)
    )


def time_unit(name: str) -> str | None:
    found = {word.removesuffix("s") for word in re.findall(r"[a-z]+", name.casefold())} & TIME_UNITS
    return found.pop() if len(found) == 1 else None
