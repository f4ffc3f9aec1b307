"""Any source as a table of records."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsl._core.errors import InputError
from jaxsl._core.files import printable
from jaxsl.io.tables._bytes import NETCDF, first_bytes
from jaxsl.io.tables._formats import apply_formats
from jaxsl.io.tables._netcdf import read_netcdf, table_of_dataset
from jaxsl.io.tables._site import SiteKeys
from jaxsl.io.tables._table import FileTable, read_table, table_of_frame

_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|avg|min(imum)?|max(imum)?|std)\W*", re.I)


def source_name(source: Any, number: int | None) -> str:
    """A file's name, or the kind of an object with its place among several."""
    if isinstance(source, str | os.PathLike):
        return printable(Path(source).name)
    return type(source).__name__ + ("" if number is None else f" {number}")


def _table(source: Any, name: str, site: SiteKeys) -> FileTable:
    if isinstance(source, pd.DataFrame):
        return table_of_frame(source, name)
    if hasattr(source, "to_dataset") and not hasattr(source, "data_vars"):
        source = source.to_dataset(name=source.name or "values")
    if hasattr(source, "data_vars"):
        return table_of_dataset(source, name)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"cannot read a {name}; give a path, a DataFrame or an xarray Dataset")
    path = Path(source).expanduser()
    if first_bytes(path).startswith(NETCDF):
        return read_netcdf(path)
    return read_table(path, missing=site.missing, sheet=site.sheet, names=list(site.names) or None)


def _drop_rows_that_are_no_records(table: FileTable) -> None:
    """Rows of nothing, which spreadsheets add, and a closing row of totals or means."""
    frame = table.frame
    worded = [name for name in frame if frame[name].dtype.kind not in "fiuMm"]
    keep = np.ones(len(frame), bool)
    if all(frame[name].hasnans for name in frame if name not in worded):
        keep = frame.notna().any(axis=1).to_numpy().copy()
        keyed = worded or any(re.search("time|date|day|year", str(name), re.I) for name in frame)
        if not keyed:  # Nothing tells a blank row from a record with every value missing.
            keep[: len(keep) - np.argmax(keep[::-1]) if table.lines is not None else None] = True
    for row in range(len(frame) - 1, max(len(frame) - 8, 0), -1):
        cells = [str(frame[name].iloc[row]).strip() for name in worded[:2]]
        above = [str(frame[name].iloc[0]).strip() for name in worded[:2]]
        if any(
            _SUMMARY.fullmatch(c) and not _SUMMARY.fullmatch(a)
            for c, a in zip(cells, above, strict=True)
        ):
            table.notes.append(f"a closing row of statistics was left out: {' '.join(cells)}")
            keep[row] = False
    if not keep.any():
        raise InputError(f"{table.source} is empty under its names; it needs rows of numbers")
    if not keep.all():
        table.keep(keep)


def open_table(source: Any, name: str, site: SiteKeys) -> FileTable:
    """The records of a file, a DataFrame or a Dataset."""
    try:
        table = _table(source, name, site)
    except MemoryError:
        raise InputError(f"{name} does not fit in the memory; split it by time") from None
    table.source, table.missing = name, site.missing
    apply_formats(table)
    _drop_rows_that_are_no_records(table)
    return table
