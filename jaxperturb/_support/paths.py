"""Paths as users type them."""

import os
import re
from pathlib import Path

from .errors import DataError

# `Path` folds a URL's two slashes into one, and a single letter is a Windows drive.
_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+(::|:[/\\])")


def local_path(path: str | os.PathLike[str], name: str) -> Path:
    """Expand `~`, and refuse a URL, either of which would otherwise become a folder's name."""
    text = os.fspath(path)
    if _URL.match(text):
        raise DataError(
            f"{name} must be a path on a local or mounted disk, not the URL {text}; "
            "work in a local folder, and copy it there afterwards"
        )
    return Path(os.path.expanduser(text))
