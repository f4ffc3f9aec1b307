"""Campbell's binary TOB1 files: five lines of text, and then records of a fixed size."""

import re

import numpy as np
import pandas as pd

from jaxsl._core.errors import InputError
from jaxsl.io.tables._bytes import check_size
from jaxsl.io.tables._header import split

_TYPES = {
    **{"IEEE4": "<f4", "IEEE4L": "<f4", "IEEE4B": ">f4", "IEEE8": "<f8", "IEEE8B": ">f8"},
    **{"FP2": ">u2", "ULONG": "<u4", "LONG": "<i4", "UINT2": ">u2", "UINT4": ">u4", "INT4": ">i4"},
    **{"BOOL": "u1", "BOOL8": "u1", "BOOL2": ">u2", "BOOL4": ">u4", "SECNANO": "V8", "NSEC": "V8"},
}
_EPOCH = np.datetime64("1990-01-01", "ns")


def _from_fp2(words: np.ndarray) -> np.ndarray:
    """One bit of sign, two of decimal places and 13 of digits. Digits past 7999 are codes."""
    digits = (words & 0x1FFF).astype(float)
    values = np.where(words >> 15, -digits, digits) / 10.0 ** (words >> 13 & 3)
    return np.where(digits > 7999, np.nan, values)


def _decoded(field: np.ndarray, kind: str) -> np.ndarray:
    if kind == "FP2":
        return _from_fp2(field)
    if field.dtype.kind == "S":
        return np.char.decode(field, "latin-1")
    with np.errstate(invalid="ignore"):  # A logger's NaN may be of the signalling kind.
        return np.full(len(field), np.nan) if field.dtype.kind == "V" else field.astype(float)


def read_tob1(
    content: bytes, source: str, notes: list[str]
) -> tuple[pd.DataFrame, list[list[str]]]:
    """The records, and the cells of the header's lines: the logger, names, units and statistics."""
    head = re.match(rb"([^\n]*\n){5}", content)
    rows = [split(line, ",") for line in head[0].decode("latin-1").split("\n")[:5]] if head else []
    kinds = [kind.upper() for kind in rows[4]] if rows else []
    types = [_TYPES.get(kind) or re.sub(r"ASCII\(([1-9]\d{0,4})\)", r"S\1", kind) for kind in kinds]
    known = all(kind in _TYPES or kind != each for kind, each in zip(kinds, types, strict=True))
    if not (head and known and len({len(row) for row in rows[1:]}) == 1):
        raise InputError(
            f"{source} has a TOB1 header that is damaged or has unknown types; convert it to TOA5 "
            "with CardConvert"
        )
    check_size(source, columns=len(kinds))
    record = np.dtype([(str(i), each) for i, each in enumerate(types)])
    count, rest = divmod(len(content) - head.end(), record.itemsize)
    if rest:
        notes.append("the last record is cut short and was left out")
    records = np.frombuffer(content, record, count, head.end())
    frame = pd.DataFrame({i: _decoded(records[str(i)], kind) for i, kind in enumerate(kinds)})
    if rows[1][:2] == ["SECONDS", "NANOSECONDS"]:
        elapsed = records["0"].astype(np.int64) * 10**9 + records["1"].astype(np.int64)
        frame[1] = _EPOCH + elapsed.astype("m8[ns]")
        frame, rows = frame.drop(columns=0), [rows[0], *(row[1:] for row in rows[1:])]
        rows[1][0], rows[2][0] = "TIMESTAMP", ""
    return frame.set_axis(rows[1], axis=1), rows
