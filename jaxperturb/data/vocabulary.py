"""What column names usually mean."""

import functools
import re
import unicodedata


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


def _meanings(**spellings: str) -> dict[str, str]:
    return {word: meaning for meaning, words in spellings.items() for word in words.split()}


_IN_ENGLISH = _meanings(
    year="jahr année annee año jaar år aar vuosi год 年 年份",
    month="monat mois mês mese maand månad måned kuukausi miesiąc месяц 月 月份",
    day="jour día giorno päivä dzień день 日",
    week="woche kalenderwoche semaine semana settimana vecka viikko",
    hour="stunde heure",
    quarter="quartal trimestre trimester kwartaal kvartal qtr",
    season="saison jahreszeit seizoen stagione",
    date="datum fecha дата 日期 日付",
    time="zeit zeitpunkt tiempo tijd время 时间 時間",
)
_CALENDAR_PARTS = _meanings(
    year="year yr yyyy",
    month="month",
    day="day daymonth",
    quarter="quarter",
    season="season",
    week="week wk weekyear",
    doy="doy dayyear yday jday julian julianday",
    hour="hour",
)
# These could be the codes of species as well.
SHORT_CALENDAR_PARTS = _meanings(
    year="y an ano anno ar rok", month="m mm mo mon mes", day="d dd dia dag tag", quarter="q"
)
SHORT_FOREIGN_PARTS = _set("mes dia dag tag")
TIME_UNITS = _set("year month week day hour minute generation")
_TIME = TIME_UNITS | _set("time date datetime timestamp timestep timepoint step census yr")
_TIME_FILLERS = _set(
    "sample sampling survey collection event obs elapsed of in no number decimal utc local point"
)
_PART_FILLERS = _TIME_FILLERS | _set("abb abbr name num nr the iso calendar collected")
_DATE_PARTS = _TIME | _set("doy julian jday season quarter yyyy")
_LABELS = _set(
    """id index replicate rep site plot subplot quadrat station treatment block tank run sample
    transect label numotu objectid"""
)
_BOOKKEEPING = _DATE_PARTS | _LABELS | _set("no number nr of tag code")
_REPLICATES = (_LABELS - _set("id index label sample")) | _set(
    """subject mouse host patient animal cage population group location locality lake pond river
    stream island region country area habitat route trap unit flask bottle jar mesocosm microcosm
    chemostat experiment standort fläche ort parcelle parcela sitio lieu lokal"""
)
_NOT_ABUNDANCE = _set(
    """temp temperature sst celsius ph salinity sal oxygen o2 co2 depth secchi rain rainfall
    precipitation precip wind light par irradiance humidity conductivity turbidity alkalinity flow
    discharge pressure tp tn no2 no3 nh4 po4 srp din doc nitrate nitrogen phosphate phosphorus
    ammonium silica silicate nutrient nutrients medium dilution lat latitude lon longitude
    elevation altitude nao enso pdo effort ratio total sum raw dead sd se error weight length
    observer observers signal dose antibiotic gesamt summe"""
)
# In a long table these describe the values, where in a wide one they mark a column of no species.
_AMOUNTS = _set("total sum raw weight")
_ABUNDANCE = _set(
    """abundance abund count density biomass biovolume cover n number num individual quantity value
    cpue catch read cell total anzahl abundanz dichte biomasse abondance effectif nombre densité
    abundancia abundância densidad conteo aantal antal"""
)
_NUMBERS = _set("n number num")
_OF_THE_SURVEY = _set(
    """recorder counter people person visit trap net haul tow sample survey site plot quadrat
    station transect point stop replicate hour minute day night duration distance uncertainty
    precision age stage rank record row version code key tsn lower upper"""
)
# The likeliest to hold whole names come first.
_SPECIES_COLUMNS = """
    otuid asvid featureid otu asv zotu feature scientificname genusspecies binomial validname
    acceptedname speciesname taxonname latinname sciname species taxon taxa sp spp specie espèce
    espece especie espécie art artname soort laji gatunek вид commonname vernacularname cladename
    speciescode spcode sppcode taxoncode speciesid taxonid strainid strain organism taxonomy
    variable name
"""
_SPECIES_RANKS = {name: rank for rank, name in enumerate(_SPECIES_COLUMNS.split())}
SUMMARY_ROWS = _set("total totals sum mean average")


def _in_english(word: str) -> str:
    return _IN_ENGLISH.get(word, word)


def clean(text: object) -> str:
    """A name without stray spaces or invisible characters."""
    text = str(text)
    if not text.isascii():
        text = re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFC", text))
    return " ".join(text.split())


def without_units(name: str) -> str:
    return name.endswith((")", "]")) and re.sub(r"\s*[(\[].*[)\]]$", "", name) or name


@functools.lru_cache(4096)
def words(name: str) -> tuple[str, ...]:
    """In lower case, with the words for times in English."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|ID$)", " ", without_units(name))
    return tuple(map(_in_english, re.findall(r"[^\W_]+", spaced.casefold())))


@functools.lru_cache(4096)
def _singular(name: str) -> frozenset[str]:
    return frozenset(word.removesuffix("s") for word in words(name))


def is_unnamed(name: str) -> bool:
    return not name or name.startswith("Unnamed:")


def names_time(name: str) -> bool:
    """True for "day" or "sample_date", but not for "cells per day" or "day gecko"."""
    parts = _singular(name)
    return bool(parts & _TIME) and all(len(part) <= 1 for part in parts - _TIME - _TIME_FILLERS)


def calendar_part(name: str) -> str | None:
    """The part of a date that a name such as "Month_abb" or "day of year" stands for."""
    return _CALENDAR_PARTS.get("".join(word for word in words(name) if word not in _PART_FILLERS))


def names_bookkeeping(name: str) -> bool:
    """A date part, a row number or a label: never an abundance."""
    parts = _singular(name)
    return (
        is_unnamed(name)
        or bool(parts and parts <= _BOOKKEEPING)
        or words(name)[-1:] == ("id",)
        or "".join(words(name)) == "numotus"
        or names_time(name)
        or calendar_part(name) is not None
    )


def names_replicate(name: str) -> bool:
    parts = _singular(name)
    return bool(parts & _REPLICATES) and parts <= _REPLICATES | _BOOKKEEPING | {"name"}


def names_other_measurement(name: str) -> bool:
    parts = words(name)
    return (
        parts[-1:] == ("t",)
        or not _NOT_ABUNDANCE.isdisjoint(parts)
        or any(word.startswith(("temperat", "températ")) for word in parts)
        or "°" in name
        or ("deg" in name and re.search(r"\bdeg\s*[CF]\b", name) is not None)
    )


def species_rank(name: str) -> int | None:
    """For a column that names species, a number that is lower the better it does; else None."""
    return _SPECIES_RANKS.get("".join(words(name)))


def names_species(name: str) -> bool:
    return species_rank(name) is not None


def _measure(name: str) -> set[str]:
    """The words for what is measured. In "count per trap", the trap is only the unit."""
    own = " ".join(words(name)).partition(" per ")[0]
    return {*words(own), *_singular(own)}


def could_be_abundance(name: str) -> bool:
    """Whether the values of a long table could go by this name, as they could by "trap count"."""
    measure = _measure(name)
    if measure == {"number"}:
        return True
    if names_bookkeeping(name) or names_species(name):
        return False
    counted = measure & _ABUNDANCE - _NUMBERS
    # A "catalog number" is a label, and a "number of traps" an effort.
    if not counted and (words(name)[-1:] == ("number",) or measure & _OF_THE_SURVEY):
        return False
    amount = measure & (_ABUNDANCE | _AMOUNTS) and measure & _NOT_ABUNDANCE <= _AMOUNTS
    return bool(amount) or not names_other_measurement(name)


def names_abundance(name: str) -> bool:
    """Whether the name says that a column holds abundances, and not a number of traps or visits."""
    measure = _measure(name)
    return bool(measure & _ABUNDANCE and not measure & _OF_THE_SURVEY) and could_be_abundance(name)


def time_unit(name: str) -> str | None:
    spelled = map(_in_english, re.findall(r"[^\W\d_]+", name.casefold()))
    found = {word.removesuffix("s") for word in spelled} & TIME_UNITS
    if not found and (short := re.search(r"[(\[](?:in )?(d|h|wk|yr|min)[)\]]$", name)):
        return next(unit for unit in TIME_UNITS - {"month"} if unit[0] == short[1][0])
    return found.pop() if len(found) == 1 else None
