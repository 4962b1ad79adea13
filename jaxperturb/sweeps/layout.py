"""Where a store goes on disk, and what its parts are called there."""

import os
import re
import shutil
import tempfile
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .._support.errors import DataError, warn
from .._support.paths import local_path

# What some common file system, or Zarr itself, does not allow in a name.
_FORBIDDEN = re.compile(r'[\\/:*?"<>|\x00-\x1f]|[. ]$|^_(?=_)|^$')
_DEVICES = {"con", "prn", "aux", "nul", *(f"{p}{i}" for p in ("com", "lpt") for i in range(1, 10))}


def portable_names(names: Iterable[str], reserved: Iterable[str] = ()) -> dict[str, str]:
    """A folder name for each name, distinct even on a disk that ignores case and accents' forms."""

    def folded(name: str) -> str:
        return unicodedata.normalize("NFC", name).casefold()

    taken, folders = {*reserved, "zarr.json", *_DEVICES}, {}
    # The mask keeps its own name whatever the outputs are called.
    for name in sorted(names, key=lambda name: name != "ok"):
        stem = folder = _FORBIDDEN.sub("-", name)
        repeats = 1
        while folded(folder) in taken:
            repeats += 1
            folder = f"{stem}-{repeats}"
        taken.add(folded(folder))
        folders[name] = folder
    return folders


def store_path(store: str | os.PathLike[str]) -> Path:
    literal = Path(store)
    # A store of format 1 may lie in a folder that is really called "~" or "s3:".
    misplaced = (literal / "zarr.json").exists()
    try:
        path = local_path(store, "store")
    except DataError:
        if not misplaced:
            raise
        path = None
    if path is None or (misplaced and not path.exists()):
        warn(f"the store {store} lies at {literal.absolute()}, and is used there; move it")
        path = literal
    return path.resolve()


def is_vacant(path: Path) -> bool:
    try:
        return not any(path.iterdir())
    except FileNotFoundError:
        return True
    except NotADirectoryError:
        return False


@contextmanager
def created_at_once(path: Path) -> Iterator[Path]:
    """A folder to fill, which then moves to `path`, so that it is never seen half made.

    If another job gets there first, its folder stays.
    """
    advice = f"{path} cannot itself become a store; name a new folder inside it"
    if path == Path.cwd():
        raise DataError(advice)
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=f".{path.name}.", dir=path.parent))
    try:
        yield scratch / "store"
        with suppress(OSError):
            path.rmdir()  # Windows does not rename onto an empty folder.
        try:
            os.rename(scratch / "store", path)
        except OSError as error:
            if is_vacant(path):
                raise DataError(f"{advice} ({error.strerror})") from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
