"""From a path to bytes, and from bytes to text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path

from .._support.errors import DataError
from .formats import MAX_BYTES, option

_COMPRESSED = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY&SY": bz2.open, rb"\xfd7zXZ\x00": lzma.open}
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# UTF-32's little-endian mark begins with UTF-16's, so it has to come first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def check_size(size: int, what: str) -> None:
    if size > MAX_BYTES:
        raise DataError(
            f"{what} is over the limit of {MAX_BYTES // 2**20} MB; split it, or keep only the "
            "columns you need"
        )


def is_workbook(content: bytes) -> bool:
    return content.startswith((_ZIP, _OLD_EXCEL))


def is_r_data(content: bytes) -> bool:
    return re.match(rb"RD[XAB][23]\r?\n|X\n\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n", content) is not None


def _unzipped(content: bytes) -> bytes:
    """The one file in a zip archive. A workbook is an archive too, and is left as it is."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [
            m
            for m in archive.infolist()
            if not m.is_dir() and not m.filename.startswith("__MACOSX")
        ]
        check_size(sum(member.file_size for member in members), "the decompressed file")
        if any(member.filename.startswith(("xl/", "content.xml")) for member in members):
            return content
        if len(members) != 1:
            raise DataError("this is an archive of several files; unpack the table first")
        inner = archive.read(members[0])
    if inner.startswith(_ZIP):
        raise DataError("this archive holds a workbook or another archive; unpack it first")
    return inner


def read_bytes(path: Path) -> bytes:
    try:
        check_size(path.stat().st_size, "the file")
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}") from None
    try:
        for magic, opener in _COMPRESSED.items():
            if re.match(magic, content):
                with opener(io.BytesIO(content)) as file:
                    content = file.read(MAX_BYTES + 1)
                break
        check_size(len(content), "the decompressed file")
        content = _unzipped(content) if content.startswith(_ZIP) else content
    except (
        OSError,
        EOFError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise DataError(f"{path} is damaged or encrypted: {error}") from None
    return content


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Digits in UTF-16 leave every other byte zero.
    even, odd = content[0:400:2].count(0), content[1:400:2].count(0)
    if max(even, odd) > len(content[:400]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _guessed_encoding(content: bytes) -> str:
    from charset_normalizer import from_bytes

    unusual = b"\n".join(line for line in content.splitlines() if not line.isascii())[:100_000]
    matches = from_bytes(unusual)
    # A few accents fit many code pages equally well; Western Windows is then by far the likeliest.
    western = from_bytes(unusual, cp_isolation=["cp1252"]).best()
    best = matches.best()
    sparse = sum(byte > 127 for byte in unusual) < 0.25 * sum(
        chr(byte).isalpha() for byte in unusual
    )
    return "cp1252" if best is None or (western is not None and sparse) else best.encoding


def _refuse_damaged_utf8(content: bytes, error: UnicodeDecodeError) -> None:
    """Reading UTF-8 with a stray byte as a code page would garble every accent in it."""
    text = content[:2_000_000].decode(errors="replace")
    stray = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) - stray > stray:
        line = content.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"line {line} has a byte that is not UTF-8; correct it, or set {option('encoding')}"
        )


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or _marked_encoding(content)
    if encoding is None and b"\0" in content.rstrip(b"\0"):
        raise DataError("this is not a text table, a workbook, R data or a Parquet file")
    try:
        try:
            text = content.decode(encoding or "utf-8")
        except UnicodeDecodeError as error:
            if encoding:
                raise
            _refuse_damaged_utf8(content, error)
            encoding = _guessed_encoding(content)
            text = content.decode(encoding)
            notes.append(
                f"The text is not UTF-8 and was read as {encoding}; if names look wrong, set "
                f"{option('encoding')}."
            )
    except (UnicodeError, LookupError) as error:
        raise DataError(
            f"the file cannot be read as {encoding} ({error}); set {option('encoding')}"
        ) from None
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").rstrip("\x1a\0")
