"""Arguments that may carry the species' names."""

from typing import TYPE_CHECKING, cast

from .._support import checks
from .._support.types import ArrayLike

if TYPE_CHECKING:
    import pandas as pd


def in_species_order(
    values: "ArrayLike | pd.Series | pd.DataFrame", species: tuple[str, ...], name: str
) -> ArrayLike:
    """A pandas Series or DataFrame is matched by name; anything else is taken as it comes."""
    # Told by an attribute, which spares importing pandas.
    if not hasattr(values, "loc"):
        return cast(ArrayLike, values)
    table = cast("pd.DataFrame", values)
    for labels in table.axes:
        checks.same_species(labels, species, name)
    if table.ndim == 1:
        return table.rename(str).loc[list(species)].to_numpy()
    return table.rename(index=str, columns=str).loc[list(species), list(species)].to_numpy()
