"""A file's bytes: unpacked, within the size limit, and as UTF-8 text."""

import bz2
import codecs
import gzip
import io
import lzma
import math
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxsl._core.errors import InputError

# Ten years of one-minute records with 100 columns take about 4 GB.
MAX_BYTES = 16 * 10**9
MAX_COLUMNS = 10_000
# Real tables pack 3 to 30 times. Up to the bytes of its kind, a file may pack any number of times.
MAX_PACKING = 200
SMALL = {"text": 256 * 10**6, "NetCDF": 64 * 10**6, "workbook": 8 * 10**6}
TOB1 = b'"TOB1"'
NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
ZIP = b"PK\x03\x04"
_PACKED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    **{f"BZh{level}1AY".encode(): bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = bytes(set(range(32)) - set(b"\t\n\r\x0c\x1a"))
_WINDOWS = {chr(0xDC00 + i): bytes([i]).decode("cp1252", "replace") for i in range(128, 256)}
_PEEK = 4096
_BLOCK = 1 << 17


def check_size(
    source: str, size: float = 0, columns: int = 0, packed: float = math.inf, kind: str = "text"
) -> None:
    """Refuse what is past the limits. `packed` is the number of bytes that `size` takes on disk."""
    if size > max(SMALL[kind], MAX_PACKING * packed):
        raise InputError(
            f"{source} holds more than the limit of {MAX_PACKING} times its own size; if it is "
            "sound, unpack it or keep the part that has data"
        )
    if size > MAX_BYTES:
        raise InputError(
            f"{source} holds more than the limit of {MAX_BYTES / 1e9:g} GB; split it by time"
        )
    if columns > MAX_COLUMNS:
        raise InputError(
            f"{source} has {columns} columns and the limit is {MAX_COLUMNS}; keep the ones you "
            "need, with one record in each row"
        )


def first_bytes(path: Path) -> bytes:
    """The start of a regular file, which tells its format. A pipe cannot be read twice."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; name the files in it, as in {path / '*.csv'}")
    if not path.exists():
        raise InputError(f"{path} does not exist; check the name and the folder")
    if not path.is_file():
        return b""
    check_size(path.name, path.stat().st_size)
    with path.open("rb") as file:
        return file.read(_PEEK)


def read_bytes(path: Path) -> bytes:
    """The content of a file or a pipe, or of the one file packed in it."""
    start = first_bytes(path)
    opener = next((opener for mark, opener in _PACKED.items() if start.startswith(mark)), None)
    try:
        if start.startswith(ZIP):
            return _unzipped(path)
        if start and not opener:
            _refuse_binary(start, path.name)
            return path.read_bytes()
        with path.open("rb") as raw, opener(raw) if opener else raw as file:
            content = io.BytesIO()
            while block := file.read(1 << 24):
                if not content.tell() and not block.startswith((ZIP, *NETCDF)):
                    _refuse_binary(block[:_PEEK], path.name)
                content.write(block)
                check_size(path.name, content.tell(), packed=raw.tell() if opener else math.inf)
            return content.getvalue()
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile, zipfile.BadZipFile) as error:
        raise InputError(f"{path.name} is damaged or cut short ({error}); copy it again") from None


def _unzipped(path: Path) -> bytes:
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
        names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
        kind = "workbook" if "xl/workbook.xml" in names else "text"
        check_size(path.name, size, packed=path.stat().st_size, kind=kind)
        if kind == "workbook":
            return path.read_bytes()
        if any(name.endswith(".metadata") for name in names):  # This is LI-COR's .ghg.
            names = [n for n in names if re.fullmatch(r"[^/]*(?<!biomet)(?<!li7700)\.data", n)]
        if len(names) != 1 or archive.getinfo(names[0]).flag_bits & 1:
            raise InputError(
                f"{path.name} is neither an xlsx workbook nor a plain archive of one table; "
                "unpack it, or save it as CSV"
            )
        return archive.read(names[0])


def _wide_encoding(start: bytes) -> str | None:
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if not marked and max(even, odd) > 0.4 * len(start) and min(even, odd) < 0.02 * len(start):
        return "utf-16-le" if odd > even else "utf-16-be"
    return marked


def _refuse_binary(start: bytes, source: str) -> None:
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{source} is an old or encrypted Excel workbook; save it as xlsx or CSV")
    if start.startswith(TOB1):
        return
    if start.lstrip(b'"').startswith((b"TOB2", b"TOB3")):
        raise InputError(f"{source} is a binary Campbell file; convert it to TOA5 with CardConvert")
    start = start.rstrip(b"\0") or start
    controls = len(start) - len(start.translate(None, _CONTROL))
    if controls > 0.05 * len(start) and not _wide_encoding(start):
        raise InputError(f"{source} is not a text table, xlsx or NetCDF; export it as CSV")


def _with_line_feeds(content: bytes) -> bytes:
    """Text with LF for each lone CR. Pure CR LF is left as it is, which spares a copy."""
    codes = np.frombuffer(content, np.uint8)
    for start in range(0, len(codes), _BLOCK):
        block = codes[start : start + _BLOCK + 1]
        if ((block[:-1] == ord("\r")) & (block[1:] != ord("\n"))).any():
            return re.sub(rb"\r+\n|\r", b"\n", content)
    return content


def _cleaned(content: bytes, notes: list[str]) -> bytes:
    """Text that is not all ASCII as UTF-8, without marks and odd spaces."""
    try:
        content.decode()
    except UnicodeDecodeError:
        # Byte by byte, since a file edited on two systems holds both encodings.
        text = content.decode(errors="surrogateescape")
        content = re.sub("[\udc80-\udcff]", lambda stray: _WINDOWS[stray[0]], text).encode()
        notes.append("not UTF-8, so read as Latin-1 (Windows-1252)")
    for odd, usual in {"\ufeff": b"", "\u200b": b"", "\xa0": b" ", "\u202f": b" "}.items():
        content = content.replace(odd.encode(), usual)
    return content


def as_utf8(content: bytes, source: str, notes: list[str]) -> bytes:
    """Text in any usual encoding as UTF-8, with LF or CR LF for each line end."""
    _refuse_binary(content[:_PEEK], source)
    if encoding := _wide_encoding(content[:_PEEK]):
        content = content.decode(encoding, errors="replace").encode()
    if not content.isascii():  # As a rule only the header holds other letters.
        cut = content.find(b"\n", _BLOCK) + 1
        cut = cut if np.frombuffer(content, np.uint8)[cut:].max(initial=0) < 128 else len(content)
        content = b"".join([_cleaned(content[:cut], notes), memoryview(content)[cut:]])
    if b"\r" in content:
        content = _with_line_feeds(content)
    if b"\0" in content:
        notes.append("NUL bytes, as a power cut leaves, were removed")
        content = content.replace(b"\0", b"")
    return content.removesuffix(b"\x1a")
