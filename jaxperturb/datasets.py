"""Published data sets. They are other people's work: cite them as `.citation` says."""

import dataclasses
import hashlib
import os
from pathlib import Path
from typing import NamedTuple

from jaxtyping import Array

from ._support import checks
from ._support.errors import DataError
from .community.deciles import read_deciles
from .data.reader import read_series
from .data.series import TimeSeries

__all__ = ["Dataset", "load", "names"]

_HOST = "https://raw.githubusercontent.com"
_CORRELATIONS = (
    "lucaspdmedeiros/species-correlated-responses/1cfba68eaa0d6ac8bf2262a9c6f38c40577edfdc"
    "/data/empirical_time_series"
)
_RANKING = (
    "lucaspdmedeiros/ranking-species-sensitivity/afece7e679b2b64899e4d2674e333b4dd486e120"
    "/data/empirical_time_series"
)
_REACTIVITY = "ismael-lajaaiti/species-reactivity/49f6641e3d80fc5911897df92adefee084b3dcda/data"
_BLASIUS = "Blasius et al. (2020), Nature 577:226"
_GRASSLAND = "van Ruijven and Berendse (2009), as processed by Barbier et al. (2021)"


class _Source(NamedTuple):
    local: str
    remote: str
    sha256: str
    citation: str


_SOURCES = {
    "becks_2005": _Source(
        "series/becks_2005_panel_g.csv",
        _CORRELATIONS,
        "a7552037a89b0cb31ee1a1d533ed7f1abfaf717607b5369fe102e1c44bb25e1c",
        "Becks et al. (2005), Nature 435:1226",
    ),
    "beninca_2009": _Source(
        "series/beninca_2009.csv",
        _RANKING,
        "6d6b1bff9736c5fa88b8659f80ec5e6cf3d612b2269bc1c0c44514482d34da2c",
        "Benincà et al. (2009), Ecology Letters 12:1367",
    ),
    "beninca_2015": _Source(
        "series/beninca_2015.csv",
        _RANKING,
        "d2c26bf342bab0c8d2af77f899e6d1f5e8b226663d290e17c3c826fa18cf2521",
        "Benincà et al. (2015), PNAS 112:6389",
    ),
    "blasius_2020": _Source(
        "series/blasius_2020_C1.csv",
        _CORRELATIONS,
        "e47a5564fa3cfdc57d3e064ec10d7a90f9d70098caab795e6bf662c02587e871",
        _BLASIUS,
    ),
    "blasius_2020_interpolated": _Source(
        "series/blasius_2020_C1_interpolated.csv",
        _CORRELATIONS,
        "cd84801638b6c8f9c1ab1437c6ba64db7e6c4dbefb5071ca2f11631bed3f9667",
        _BLASIUS + ", as interpolated by Medeiros and Saavedra (2023)",
    ),
    "grassland_capacities": _Source(
        "grassland/carrying_capacity.csv",
        _REACTIVITY,
        "b0e52d26745aa794f1545f9103b77df860e0c0a0ba973fde53a1e223283587ad",
        _GRASSLAND,
    ),
    "grassland_interactions": _Source(
        "grassland/interactions.csv",
        _REACTIVITY,
        "9469dafbdf834a2764ce2c610214dcff0261abadf589b2810fe8248094931de5",
        _GRASSLAND,
    ),
}


@dataclasses.dataclass(frozen=True)
class Dataset:
    """A data set and its credit.

    Attributes:
        data: A `TimeSeries`; or for the grassland tables, deciles for `jp.community`.
        citation: Who collected it.
        path: The file that it was read from.
    """

    data: TimeSeries | Array
    citation: str
    path: Path


def names() -> tuple[str, ...]:
    """The names that `load` takes."""
    return tuple(_SOURCES)


def _download(source: _Source) -> Path:
    import pooch

    url = f"{_HOST}/{source.remote}/{Path(source.local).name}"
    try:
        return Path(
            pooch.retrieve(
                url,
                f"sha256:{source.sha256}",
                Path(source.local).name,
                pooch.os_cache("jaxperturb") / "data",
            )
        )
    except ValueError:
        raise DataError(
            f"the download from {url} does not have the expected checksum, and was discarded"
        ) from None
    except OSError as error:
        raise DataError(
            f"could not download {url}. Try again online; or save that file as {source.local} in a "
            "folder of your own, and set the environment variable JAXPERTURB_DATA to that folder"
        ) from error


def load(name: str) -> Dataset:
    """Read a data set from the folder `JAXPERTURB_DATA` if set, or else download it once.

    Args:
        name: One of `names()`.
    """
    checks.one_of(name, "name", _SOURCES)
    source, folder = _SOURCES[name], os.environ.get("JAXPERTURB_DATA")
    path = Path(folder) / source.local if folder else _download(source)
    if not path.is_file():
        raise DataError(
            f"{path} does not exist; put the file there, or unset JAXPERTURB_DATA to download it"
        )
    if hashlib.sha256(path.read_bytes()).hexdigest() != source.sha256:
        raise DataError(
            f"{path} is not the published file; read your own version with jp.read_series"
        )
    data = read_deciles(path) if name.startswith("grassland") else read_series(path)
    return Dataset(data=data, citation=source.citation, path=path)
