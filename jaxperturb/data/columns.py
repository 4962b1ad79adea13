"""Which columns are species, and matching the names that a user asks for."""

from collections.abc import Sequence

from .._support.errors import DataError
from . import vocabulary
from .cells import given_text, holds_numbers
from .formats import listed, option
from .tables import Table


def match(wanted: str | Sequence[str] | None, names: Sequence[str], argument: str) -> list[str]:
    """Find each name exactly, or else whatever its case, spaces, or units in brackets."""
    found = []
    for request in [wanted] if isinstance(wanted, str) else [] if wanted is None else wanted:
        text = vocabulary.clean(request)
        for form in (str, str.casefold, lambda name: vocabulary.without_units(name).casefold()):
            matches = [
                name
                for name in names
                if form(name) in (text, text.casefold())[: 1 + (form is not str)]
            ]
            if matches:
                break
        if len(matches) != 1:
            cause = (
                f"could mean {listed(matches)}" if matches else f"is not among {listed(names, 30)}"
            )
            raise DataError(f"{text!r}, given for {option(argument)}, {cause}")
        if matches[0] in found:
            raise DataError(f"{text!r} is given twice for {option(argument)}")
        found += matches
    return found


def find_long_columns(table: Table, free: Sequence[str], *, repeated_times: bool) -> list[str]:
    """The columns of species names and of their values, if the table is long; else none."""
    names = [name for name in free if "".join(vocabulary.words(name)) in vocabulary.SPECIES_COLUMN]
    if not names or not repeated_times:
        return []
    values = [
        n
        for n in free
        if n != names[0] and holds_numbers(table, n) and not vocabulary.names_bookkeeping(n)
    ]
    values = [name for name in values if not vocabulary.names_other_measurement(name)] or values
    if len(values) != 1 or len(names) != 1:
        raise DataError(
            f"the table looks long, with species named in {listed(names)} and values in one of "
            f"{listed(values)}; give the two columns with {option('long')}"
        )
    return [names[0], values[0]]


def find_species(table: Table, free: Sequence[str]) -> list[str]:
    """The columns of numbers that are no labels. Other measurements among them need a decision."""
    species = [
        name
        for name in free
        if not vocabulary.names_bookkeeping(name)
        and holds_numbers(table, name)
        and len(given_text(table, name).head(1))
    ]
    refuse_other_measurements(species)
    if not species:
        raise DataError(
            f"no column of abundances was found among {listed(table.cells.columns)}; name them "
            f"with {option('species')}, or check {option('separator')}"
        )
    return species


def refuse_other_measurements(species: Sequence[str]) -> None:
    if others := [name for name in species if vocabulary.names_other_measurement(name)]:
        raise DataError(
            f"{listed(others)} may not be species. Name the species with {option('species')}, from "
            f"{listed([name for name in species if name not in others], 30)}; drivers such as "
            f"temperature can go in {option('covariates')}"
        )
