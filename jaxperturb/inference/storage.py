"""`load_fit`: from a file to a fit of whichever estimator saved it."""

import contextlib
import os

from .._support.errors import DataError
from .._support.paths import local_path
from ..models.base import Model
from .archive import Damaged, NewerFormat, blaming_the_file, read_archive
from .base import Fit
from .registry import estimator_named, name_of_kind


def load_fit(path: str | os.PathLike[str], *, model: Model | None = None) -> Fit:
    """Read a fit that its `.save` wrote. No code is stored in the file, and none is run.

    Args:
        path: The file.
        model: For a `LatentODE` fit of your own model, an instance of that model's class.

    Raises:
        DataError: If the file is damaged, or is not a saved fit.
    """
    path = local_path(path, "path")
    try:
        kind, series, record, arrays = read_archive(path)
        if (method := name_of_kind(kind)) is None:
            raise DataError(
                f"{path} is damaged, or holds a fit of the unknown kind {kind!r:.60}; upgrade "
                "jaxperturb, or pass that estimator to jp.register_estimator"
            )
        # An error in the user's own model is not the file's fault.
        with blaming_the_file() if model is None else contextlib.nullcontext():
            return estimator_named(method).restore(series, record, arrays, model)
    except NewerFormat as error:
        raise DataError(
            f"{path} has format version {error}; upgrade jaxperturb to open it"
        ) from None
    except Damaged as error:
        raise DataError(f"{path} is damaged, or is not a saved fit ({error!s:.200})") from error
