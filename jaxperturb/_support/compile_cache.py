"""Compiled programs, kept between runs.

JAX's own store writes in place and never replaces an entry, so one that a killed command cut short
would warn on every later run. This one takes its place, and needs no lock.
"""

import atexit
import contextlib
import hashlib
import os
import re
import uuid
from pathlib import Path

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

_LIMIT_BYTES = 256 * 2**20
# JAX's key, then the ending of JAX's own files, of ours, or of one of ours that is being written.
_ENTRY = re.compile(r".+-[0-9a-f]{64}-(cache|atime|checked(\.[0-9a-f]{32})?)")
_DIGEST_BYTES = hashlib.sha256().digest_size


class CompileCache:
    """A file per program: a checksum, then JAX's bytes. Its modification time is its last use."""

    def __init__(self, folder: Path) -> None:
        self._path = folder  # JAX's interface fixes this name.

    def get(self, key: str) -> bytes | None:
        entry = self._path / f"{key}-checked"
        try:
            content = entry.read_bytes()
        except OSError:
            return None
        digest, value = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if hashlib.sha256(value).digest() != digest:
            return None  # JAX then compiles the program, and `put` replaces the entry.
        with contextlib.suppress(OSError):
            os.utime(entry)
        return value

    def put(self, key: str, value: bytes) -> None:
        entry = self._path / f"{key}-checked"
        partial = self._path / f"{entry.name}.{uuid.uuid4().hex}"
        try:
            partial.write_bytes(hashlib.sha256(value).digest() + value)
            os.replace(partial, entry)
        except OSError:
            # A full or read-only disk costs only the next command's time.
            with contextlib.suppress(OSError):
                partial.unlink()

    def trim(self, limit: int) -> None:
        """Delete the least recently used entries until the rest fit in `limit` bytes."""
        entries: list[tuple[int, int, str]] = []
        # Another command may delete any file at any time.
        with contextlib.suppress(OSError), os.scandir(self._path) as files:
            for file in files:
                with contextlib.suppress(OSError):
                    if _ENTRY.fullmatch(file.name) and file.is_file(follow_symlinks=False):
                        facts = file.stat()
                        entries.append((facts.st_mtime_ns, facts.st_size, file.path))
        total = 0
        for _, size, path in sorted(entries, reverse=True):
            total += size
            if total > limit:
                with contextlib.suppress(OSError):
                    os.unlink(path)


def _install(folder: Path) -> CompileCache | None:
    """None if this JAX has moved the private hook that is used here."""
    try:
        from jax._src import compilation_cache

        usual = compilation_cache.get_file_cache
    except (ImportError, AttributeError):
        return None
    cache = CompileCache(folder)
    compilation_cache.get_file_cache = lambda path: (
        (cache, path) if path == str(folder) else usual(path)
    )
    return cache


def keep_compiled_programs(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that a restarted notebook or script need not compile.

    This sets JAX's compilation cache for the whole process. The least recently used programs are
    deleted once the folder holds 256 MB. Use a folder that nobody else can write to, since its
    contents are run.

    Args:
        folder: By default `jaxperturb` in your cache folder. If you have already given JAX a
            folder of its own, that is used, and left to JAX.

    Returns:
        The folder.
    """
    settings = jax.config.values
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if folder is None and (chosen := settings["jax_compilation_cache_dir"]) is not None:
        return Path(chosen)
    usual = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "jaxperturb"
    path = Path(usual if folder is None else folder).expanduser().absolute()
    path.mkdir(parents=True, exist_ok=True, mode=0o700)
    if (cache := _install(path)) is not None:
        limit = settings.get("jax_compilation_cache_max_size", -1)
        atexit.register(cache.trim, _LIMIT_BYTES if limit < 0 else limit)
    jax.config.update("jax_compilation_cache_dir", str(path))
    # JAX looks for a folder only once, at its first compilation.
    reset_cache()
    return path
