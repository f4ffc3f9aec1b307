"""A text file, a workbook or a DataFrame as a table, whatever its encoding and dialect."""

import dataclasses
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsl._core.errors import InputError
from jaxsl.io.tables._bytes import NETCDF, TOB1, ZIP, as_utf8, check_size, read_bytes
from jaxsl.io.tables._header import MISSING_WORDS, WHITESPACE, find_header
from jaxsl.io.tables._lines import whole_records
from jaxsl.io.tables._names import parse_name
from jaxsl.io.tables._tob1 import read_tob1
from jaxsl.io.tables._workbook import sheets_as_text

MISSING_CODES = (
    *(-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999),
    *(9999, 7999, -7999, 6999, -6999, -8888, -32767, -32768),
)
LABELS = re.compile(r"(run|label|case|profile|id|name)([ _.]?(id|no|nr|number|name))?", re.I)
_HEAD_LINES = 1000  # A wind logger describes its channels in some 600 lines.
_HEAD_BYTES = 1 << 22


@dataclasses.dataclass
class FileTable:
    """A decoded table. Missing-value codes such as -9999 are still in `frame`; see `numbers`.

    Attributes:
        frame: one column for each of the file's, under unique names.
        source: the file's name.
        units: what the units row says of each column.
        notes: what was repaired or left out.
        remarks: what other rows under the names say of each column, such as Avg or Std.
        spelled: the full name of a column that is known by another in `frame`.
        preamble: the text above the names.
        lines: the line or row of the file that each record came from.
        missing: further codes and words that mean a missing value.
        decimal: the decimal mark.
        stated: for each column, what the format states in the terms of a site file.
        said: what the format states of the whole file: kind, stamp, utc_offset, zone, elevation.
        formats: the names of the formats that were recognised.
        parents: the NetCDF variable that each column came from.
    """

    frame: pd.DataFrame
    source: str
    units: dict[str, str] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)
    remarks: dict[str, str] = dataclasses.field(default_factory=dict)
    spelled: dict[str, str] = dataclasses.field(default_factory=dict)
    preamble: str = ""
    lines: np.ndarray | None = None
    missing: Sequence[float | str] = ()
    decimal: str = "."
    stated: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    said: dict[str, str] = dataclasses.field(default_factory=dict)
    formats: list[str] = dataclasses.field(default_factory=list)
    parents: dict[str, str] = dataclasses.field(default_factory=dict)

    def where(self, column: str, row: int) -> str:
        """A cell's place, for a message."""
        place = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.source}, {place}, column {column}"

    def keep(self, rows: np.ndarray) -> None:
        """Keep only the rows where a mask is true."""
        self.frame = self.frame[rows].reset_index(drop=True)
        self.lines = None if self.lines is None else self.lines[rows]

    def numbers(self, column: str, codes: Iterable[float | str] = ()) -> np.ndarray:
        """A column as float64, with NaN for missing codes. Text in it is an InputError."""
        series, codes = self.frame[column], (*self.missing, *codes)
        if series.dtype.kind in "fiu":
            values = series.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
        else:
            index, cells = pd.factorize(series)
            parsed = [self._number(str(cell), codes) for cell in cells]
            if None in parsed:
                bad = parsed.index(None)
                raise InputError(
                    f"{self.where(column, int(np.argmax(index == bad)))}: {str(cells[bad])[:40]!r} "
                    "is not a number; correct it, or list it under `missing` in a site file"
                )
            values = np.array([*parsed, np.nan])[index]
        given = [code for code in codes if not isinstance(code, str)]
        # In single precision, since a code such as -999.9 may have been stored so.
        marks = np.array([*MISSING_CODES, *given], dtype=np.float32)
        least = 0.999 * np.abs(marks).min()
        large = np.flatnonzero((values >= least) | (values <= -least))
        suspects = np.clip(values[large], -1e30, 1e30)
        coded = np.isin(suspects.astype(np.float32), marks) | (abs(suspects) == 1e30)
        values[large[coded]] = np.nan
        return values

    def holds_numbers(self, column: str) -> bool:
        """Whether a column has numbers, however they are typed, and not only words."""
        series = self.frame[column]
        cells = () if series.dtype.kind in "fiu" else series.dropna().unique()[:100]
        parsed = [self._number(str(cell), self.missing) for cell in cells]
        return bool(
            None not in parsed
            or 2 * parsed.count(None) < np.isfinite(np.array(parsed, float)).sum()
        )

    def _number(self, cell: str, codes: Iterable[float | str]) -> float | None:
        cell = unicodedata.normalize("NFKC", cell).strip().lstrip("'").lower()
        cell = re.sub(r"^[−–‐‑‒](?=[\d.,])|(?<=e)−", "-", cell)
        words = (str(word).lower() for word in codes)
        if cell in MISSING_WORDS or cell == "mm" or set(cell) == {"*"} or cell in words:
            return np.nan
        thousands = "," if self.decimal == "." else "."
        if grouped := re.fullmatch(
            rf"[-+]?[1-9]\d{{0,2}}([{thousands} ']\d{{3}})+([.,]\d*)?", cell
        ):
            if not grouped[2] and grouped[1][0] in ".," and cell[1:] not in ("9,999", "9.999"):
                return None  # 1,013 could be a thousand or one.
            cell = re.sub(f"[{thousands} ']", "", cell)
        cell = cell.replace(",", ".").replace("d", "e")
        return float(cell) if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", cell) else None


def _unique(names: Iterable[str]) -> list[str]:
    seen: dict[str, None] = {}
    for position, given in enumerate(names, 1):
        name = " ".join("".join(c if c.isprintable() else " " for c in given).split())
        name = name or f"column {position}"
        seen[name if name not in seen else f"{name} (column {position})"] = None
    return list(seen)


def table_of_frame(frame: pd.DataFrame, source: str = "DataFrame") -> FileTable:
    """A DataFrame as a table. Its index counts as columns, and `attrs["units"]` as a units row."""
    check_size(source, columns=frame.shape[1])
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp().rename_axis("time_start")
    if any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex):
        levels = enumerate(name or "time" for name in frame.index.names)
        columns = [
            pd.Series(frame.index.get_level_values(i), name=name)
            for i, name in levels
            if name not in list(frame.columns)
        ]
    else:
        columns = []
    columns += [frame.iloc[:, i].reset_index(drop=True) for i in range(frame.shape[1])]
    parts = [c.name if isinstance(c.name, tuple) else (c.name,) for c in columns]
    spelled = [" ".join(map(str, part)).strip() for part in parts]
    if frame.empty:
        raise InputError(f"{source} is empty; it needs a row for each record")
    names = _unique(spelled)
    units = frame.attrs.get("units")
    return FileTable(
        pd.DataFrame(dict(zip(names, columns, strict=True)), copy=False),
        source,
        units=dict(units) if isinstance(units, dict) else {},
        spelled=dict(zip(names, spelled, strict=True)),
    )


def _table_of_text(
    content: bytes, source: str, notes: list[str], names: list[str] | None, missing: Sequence
) -> FileTable:
    lines = content[:_HEAD_BYTES].decode(errors="replace").split("\n", _HEAD_LINES)
    lines = [line.removesuffix("\r") for line in lines[:_HEAD_LINES]]
    for word in (word for word in missing if isinstance(word, str) and word.strip()):
        cell = re.compile(rf'(?<![^,;|\s"]){re.escape(word)}(?![^,;|\s"])', re.IGNORECASE)
        lines = [cell.sub("NaN", line) if len(cell.findall(line)) > 1 else line for line in lines]
    header = find_header(lines, source, names)
    heights = header.heights + [""] * len(header.names)
    spelled = [f"{name} {z}".strip() for name, z in zip(header.names, heights, strict=False)]
    columns = _unique(spelled)
    stream, numbers = whole_records(content, header, source, notes)
    if not len(numbers):
        raise InputError(f"{source} has no whole record under its names; check that it is complete")
    padded = any(f"{header.separator} " in line for line in lines[header.first_record :])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # `numbers` reads mixed columns
            warnings.simplefilter("error", pd.errors.ParserWarning)
            frame = pd.read_csv(
                stream,
                sep=r"\s+" if header.separator == WHITESPACE else header.separator,
                names=columns,
                index_col=False,
                decimal=header.decimal,
                na_values=["NAN", "Nan", "-NAN"],
                skipinitialspace=padded,
                dtype={name: str for name in columns if LABELS.fullmatch(name)},
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        line = re.search(r"(?:line|row) (\d+)", str(error))
        near = f", near line {numbers[min(int(line[1]), len(numbers)) - 1]}" if line else ""
        if "out of memory" in str(error):
            raise MemoryError from None
        raise InputError(
            f"{source}{near}: a quote is left open or a line has too many cells; mend or delete it"
        ) from None
    if len(frame) != len(numbers):
        notes.append(
            f"quoted text runs over line ends: {len(numbers)} lines gave {len(frame)} rows"
        )
    return FileTable(
        frame,
        source,
        units={name: unit for name, unit in zip(columns, header.units, strict=False) if unit},
        notes=notes,
        remarks={
            name: " ".join(row[i] for row in header.remarks if i < len(row))
            for i, name in enumerate(columns)
        },
        spelled=dict(zip(columns, spelled, strict=True)),
        preamble="\n".join(lines[: header.first_record if header.row < 0 else header.row]),
        lines=numbers if len(frame) == len(numbers) else None,
        decimal=header.decimal,
    )


def _table_of_workbook(content: bytes, source: str, sheet: str | None, *layout: Any) -> FileTable:
    """The named sheet, or the one with the most columns that are understood."""
    texts = sheets_as_text(content, source, sheet)
    tables, errors = {}, []
    for title, text_of_sheet in texts.items():
        try:
            tables[title] = _table_of_text(text_of_sheet, source, [], *layout)
        except InputError as error:
            errors.append(error)
    if not tables:
        raise errors[0]
    title = max(tables, key=lambda t: sum(bool(parse_name(c).variable) for c in tables[t].spelled))
    if len(texts) > 1:
        tables[title].notes.append(
            f"read sheet {title!r} of {', '.join(texts)}; `sheet` in a site file chooses another"
        )
    return tables[title]


def read_table(
    path: str | Path,
    *,
    missing: Sequence[float | str] = (),
    sheet: str | None = None,
    names: list[str] | None = None,
) -> FileTable:
    """Read delimited text, packed or not, TOB1 or xlsx. `names` serves a headless file."""
    path = Path(path)
    content, notes = read_bytes(path), list[str]()
    if content.startswith(NETCDF):
        raise InputError(f"{path.name} is NetCDF inside an archive or a pipe; unpack it to a file")
    if content.startswith(ZIP):
        table = _table_of_workbook(content, path.name, sheet, names, missing)
    elif content.startswith(TOB1):
        frame, (logger, _, units, statistics, _) = read_tob1(content, path.name, notes)
        table = table_of_frame(frame, path.name)
        table.preamble, table.notes = ",".join(logger), notes
        table.units = dict(zip(table.frame.columns, units, strict=True))
        table.remarks = dict(zip(table.frame.columns, statistics, strict=True))
    else:
        content = as_utf8(content, path.name, notes)
        table = _table_of_text(content, path.name, notes, names, missing)
    table.missing = missing
    return table
