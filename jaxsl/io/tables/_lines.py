"""Keep the lines of a table that are whole records, and report the others."""

import dataclasses
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxsl._core.errors import InputError
from jaxsl.io.tables._header import (
    WHITESPACE,
    Header,
    columns_change,
    is_comment,
    is_value,
    names_columns,
    split,
)

_BLOCK = 1 << 19  # bytes
_TALLEST_RECORD = 50  # lines


def listing(items: list, most: int = 5) -> str:
    """The first few items, and how many more there are."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more


def _blocks(content: bytes, start: int) -> Iterator[bytes]:
    """Runs of whole lines, without the last line end. The last line of all comes alone."""
    end = len(content) - content.endswith(b"\n")
    last = max(content.rfind(b"\n", start, end) + 1, start)
    while start < last:
        stop = content.find(b"\n", min(start + _BLOCK, last - 1))
        yield content[start:stop]
        start = stop + 1
    yield content[last:end]


def _counts_before(marks: np.ndarray, places: np.ndarray) -> np.ndarray:
    """How many marks precede each place. Counting 64 at a time keeps up with the parser."""
    bits = np.packbits(marks, bitorder="little")
    words = np.append(bits, np.zeros(8 - len(bits) % 8, np.uint8)).view("<u8")
    beyond = words[places // 64] >> (places % 64).astype(np.uint8)
    return np.cumsum(np.bitwise_count(words))[places // 64] - np.bitwise_count(beyond)


def _tidy_lines(block: bytes, header: Header, names: bytes | None) -> int:
    """The number of lines if each has a cell for every name, or else 0.

    A block that passes is spared the loop over its lines.
    """
    codes, width = np.frombuffer(block, np.uint8), len(header.names)
    if header.separator == WHITESPACE:
        filled = np.append(False, codes > ord(" "))
        marks = filled[1:] > filled[:-1]
    else:
        marks, width = codes == ord(header.separator), width - 1
    ends = np.append(np.flatnonzero(codes == ord("\n")), len(codes))
    whole = (_counts_before(marks, ends) == width * np.arange(1, len(ends) + 1)).all()
    if whole and b'"' in block:  # A separator between quotes parts no cells.
        before = _counts_before(marks, np.flatnonzero(codes == ord('"')) + 1)
        whole = np.array_equal(before[::2], before[1::2])
    commented = b"#" in block and (block[:1] == b"#" or b"\n#" in block)
    return len(ends) if whole and not commented and not (names and names in block) else 0


def _cut_inside_last_number(content: bytes, separator: str) -> bool:
    """Whether a last line with no line end stops inside a quote, or before its last decimals."""
    *before, last = content[-20_000:].decode(errors="replace").split("\n")[-31:]
    ends = [(split(line, separator) or [""])[-1] for line in (*before[1:], last)]
    if last.count('"') % 2:
        return True
    decimals = [len(re.sub(r"^[^.,]*", "", cell)) for cell in ends if is_value(cell)]
    steady = len(decimals) > 10 and len(set(decimals[:-1])) == 1
    return steady and is_value(ends[-1]) and decimals[-1] < decimals[0] and "999" not in ends[-1]


def _one_line_a_record(content: bytes, header: Header) -> bytes:
    """Join the lines that a quoted remark runs over. Blank lines keep the others' numbers."""
    mark = re.escape(header.separator)
    cell = rf' *"(?:[^"]|"")*+" *|[^"{mark}]*+'
    record = re.compile(rf"(?:(?:{cell}){mark}){{{len(header.names) - 1}}}(?:{cell})".encode())
    lines = content.split(b"\n")
    unpaired = [i for i, line in enumerate(lines) if line.count(b'"') % 2]
    for first, last in itertools.pairwise(unpaired):
        if first >= header.first_record and lines[first] and last - first < _TALLEST_RECORD:
            joined = b" ".join(line.removesuffix(b"\r") for line in lines[first : last + 1])
            if record.fullmatch(joined):
                lines[first : last + 1] = [joined] + [b""] * (last - first)
    return b"\n".join(lines)


def _aligned(lines: list[bytes], width: int) -> list[bytes] | None:
    """Fixed-width lines with NaN in their blank cells, if blanks part them into `width` columns."""
    grid = np.array(lines).view(np.uint8).reshape(len(lines), -1)
    edges = np.flatnonzero(np.diff((grid > ord(" ")).any(axis=0), prepend=False, append=False))
    if len(edges) != 2 * width:
        return None
    spans = edges.reshape(-1, 2).tolist()
    return [b" ".join(line[a:b].strip() or b"NaN" for a, b in spans) for line in lines]


class _Stream(io.RawIOBase):
    """Lines as a file. Joining them would copy the whole text."""

    def __init__(self, lines: Iterable[bytes | memoryview]) -> None:
        self._pieces = (memoryview(piece) for line in lines for piece in (line, b"\n"))
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or next(self._pieces, self._rest)
        size = min(len(buffer), len(self._rest))
        buffer[:size], self._rest = self._rest[:size], self._rest[size:]
        return size


@dataclasses.dataclass
class _LineSorter:
    """Sorts lines into records, short lines and text, under their numbers in the file.

    An entry of `records` is one line, or a block of as many lines as `counts` says.
    """

    header: Header
    source: str
    headings: set[bytes]
    records: dict[int, bytes | memoryview] = dataclasses.field(default_factory=dict)
    counts: dict[int, int] = dataclasses.field(default_factory=dict)
    short: list[int] = dataclasses.field(default_factory=list)
    texts: list[int] = dataclasses.field(default_factory=list)

    def take(self, number: int, line: bytes) -> None:
        separator, width = self.header.separator, len(self.header.names)
        bare = line.strip()
        if not bare:
            return
        comment = bare[:1] == b"#" and is_comment(bare.decode())
        if comment or bare in self.headings or bare.startswith((b'"TOA5"', b"TOA5,")):
            self.texts.append(number)
            return
        cells = len(bare.split()) if separator == WHITESPACE else line.count(separator.encode()) + 1
        if cells != width or (b'"' in line and line.count(b'"') % 2 == 0):
            parts = split(line.decode(), separator)
            if not any(parts):
                return
            if names_columns(parts):
                raise columns_change(self.source, number)
            if len(parts) != width and sum(map(is_value, parts)) < 2 and not is_value(parts[0]):
                self.texts.append(number)
                return
            if any(parts[width:]):
                raise InputError(
                    f"{self.source}, line {number}: {len(parts)} cells under {width} names; mend "
                    "or delete the line"
                )
            if len(parts) < width:
                self.short.append(number)
            for _ in range(len(parts) - width):
                line = line[: line.rindex(separator.encode())]
        self.records[number] = line

    def text(self) -> bytes:
        return b"\n".join(self.records.values())

    def numbers(self) -> np.ndarray:
        first = np.fromiter(self.records, int, len(self.records))
        counts = np.array([self.counts.get(number, 1) for number in self.records], int)
        return np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


def _settle_short_lines(sorter: _LineSorter, content: bytes, notes: list[str]) -> None:
    records, short, header = sorter.records, sorter.short, sorter.header
    ended, spaced = content.endswith(b"\n"), header.separator == WHITESPACE
    width, last = len(header.names), next(reversed(records), 0)
    # A writer that leaves off empty last cells does so in many lines, and ends none with one.
    trims = len(short) > max(1, 0.01 * len(sorter.numbers()))
    trims = trims and not re.search(f"[{header.separator}]\r?\n".encode(), sorter.text())
    cut = not ended and _cut_inside_last_number(content, header.separator)
    if cut or (short[-1:] == [last] and not (ended and (trims or (spaced and len(short) > 1)))):
        notes.append(f"the last line, {last}, is cut short and was left out")
        records.pop(last, None)
        short = [number for number in short if number != last]
    if short and spaced:
        lines = _aligned(sorter.text().split(b"\n"), width)
        if lines is None:
            raise InputError(
                f"{sorter.source}, line {short[0]}: fewer cells than the {width} names, and spaces "
                "do not show which are missing; write NaN in empty cells"
            )
        sorter.records = dict(zip(sorter.numbers().tolist(), lines, strict=True))
        sorter.counts = {}
    elif short and trims:
        notes.append(f"{len(short)} lines end early; their last cells are taken as missing")
    elif short:
        notes.append(f"left out for having fewer than {width} cells: line {listing(short)}")
        for number in short:
            del records[number]


def _sorted_lines(content: bytes, header: Header, source: str, *, may_join: bool) -> _LineSorter:
    start = 0
    for _ in range(header.first_record):
        start = content.index(b"\n", start) + 1
    heading = [line.strip() for line in content[:start].split(b"\n")]
    names = heading[header.row] if header.row >= 0 else None
    sorter = _LineSorter(header, source, {line for line in heading if line.strip(b' \t,;"')})
    number, offset, settled = header.first_record + 1, start, True
    for block in _blocks(content, start):
        count = _tidy_lines(block, header, names)
        if count and settled:  # A repeated header may run on from the block before.
            sorter.records[number] = memoryview(content)[offset : offset + len(block)]
            sorter.counts[number] = count
        elif not block.isspace():
            for each, line in enumerate(block.split(b"\n"), number):
                if may_join and line.count(b'"') % 2:
                    joined = _one_line_a_record(content, header)
                    return _sorted_lines(joined, header, source, may_join=False)
                sorter.take(each, line.removesuffix(b"\r"))
        number += count or block.count(b"\n") + 1
        offset, settled = offset + len(block) + 1, count > 0
    return sorter


def whole_records(
    content: bytes, header: Header, source: str, notes: list[str]
) -> tuple[io.BufferedReader, np.ndarray]:
    """The lines that are records, and their numbers in the file."""
    sorter = _sorted_lines(content, header, source, may_join=True)
    _settle_short_lines(sorter, content, notes)
    if sorter.texts:
        notes.append(f"left out as comments or repeated headers: line {listing(sorter.texts)}")
    return io.BufferedReader(_Stream(sorter.records.values())), sorter.numbers()
