"""Find a table's separator, its row of names and the rows that describe them."""

import collections
import csv
import dataclasses
import itertools
import re

from jaxsl._core.errors import InputError
from jaxsl.io.tables._bytes import check_size
from jaxsl.io.tables._names import parse_name
from jaxsl.io.tables._units import is_unit

WHITESPACE = " "
_MISSING = """nan na n/a n.a. #n/a #na <na> nat null none nil missing m - -- --- – — . ? / // ///
    inf -inf +inf -nan #div/0! #value! #num! #ref! #nv"""
MISSING_WORDS = frozenset(["", *_MISSING.split()])
_NUMBER = re.compile(r"[-+−–]?(\d[\d.,]*|[.,]\d+)([eEdD][-+]?\d+)?")
_DATE = re.compile(r"\d{1,4}[-/.](\d{1,2}|[A-Za-z]{3})[-/.]\d{1,4}")
_CLOCK = re.compile(r"\d{1,2}:\d\d")
_LEGEND = re.compile(r"[#%!\s]*((col\w*\.? ?)?\d{1,3}[.:)]?|\S+ ?[=:]) +[a-z][^;\t]*$", re.I)
_SETTING = re.compile(r"[#\s]*(fields\s*=|\[DATA\])", re.IGNORECASE)
_LENGTH = re.compile(r"\d[\d.,]*\s?(m|cm|ft)", re.IGNORECASE)


@dataclasses.dataclass
class Header:
    """A table's layout. The names are in line `row`, and records start at `first_record`."""

    separator: str
    names: list[str]
    row: int
    first_record: int
    decimal: str = "."
    units: list[str] = dataclasses.field(default_factory=list)
    heights: list[str] = dataclasses.field(default_factory=list)
    remarks: list[list[str]] = dataclasses.field(default_factory=list)


def split(line: str, separator: str) -> list[str]:
    """The cells of one line."""
    if '"' not in line:
        return line.split() if separator == WHITESPACE else [*map(str.strip, line.split(separator))]
    if separator == WHITESPACE:
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def listed(text: str) -> list[str]:
    """The items of a list in a header, such as that after "fields ="."""
    return split(text.strip(), next((mark for mark in ",;|" if mark in text), WHITESPACE))


def _is_legend(lines: list[str], row: int) -> bool:
    """Whether a line is one of those that explain the columns, as "2 Decimal day" or "T = ..."."""
    starts = [_LEGEND.match(line) for line in ["", *lines, ""][row : row + 3]]
    return bool(starts[1] and (starts[0] or starts[2]))


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a date or a time of day."""
    if _NUMBER.fullmatch(cell):
        return True
    return bool(_DATE.match(cell) or _CLOCK.match(cell)) and not re.search(r"[;|\t]|,.*,", cell)


def is_comment(line: str) -> bool:
    """Whether a line starts with #, and not with a spreadsheet's error such as #N/A."""
    return line[:1] == "#" and re.split(r"[,;|\s]", line)[0].lower() not in MISSING_WORDS


def _texts(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell.lower() not in MISSING_WORDS and not is_value(cell)]


def _is_record(cells: list[str]) -> bool:
    values = sum(map(is_value, cells))
    dated = len(cells) > 2 and all(cells) and bool(_DATE.match(cells[0])) and is_value(cells[0])
    return dated or (3 * values >= len(_texts(cells)) and values > 0)


def _separators(lines: list[str]) -> list[str]:
    """The separators that cut the last lines into numbers, the likeliest first."""
    scores = {}
    for separator in ("\t", ";", ",", "|", WHITESPACE):
        rows = [split(line, separator) for line in lines[-20:]]
        values = sum(sum(map(is_value, row)) for row in rows if len(row) > 1)
        scores[separator] = values / (2 if separator == WHITESPACE else 1)
    return sorted((key for key in scores if scores[key]), key=lambda key: -scores[key])


def _fitted(names: list[str], line: str, records: list[list[str]], separator: str) -> list[str]:
    """The names, one for each cell of a record; nothing if the two cannot be matched."""
    width = collections.Counter(map(len, records)).most_common(1)[0][0]
    record = next(cells for cells in records if len(cells) == width)
    numbered = all(cells[0].isdigit() for cells in records)  # R leaves row numbers unnamed.
    if separator != WHITESPACE:
        filled = sorted(max(i for i, cell in enumerate(cells) if cell) + 1 for cells in records)
        if filled[len(filled) // 2] <= len(names) and (width <= len(names) or not record[-1]):
            return names
        first = [cells[0] for cells in records]
        counts_rows = first == [str(row + 1) for row in range(len(first))]
        return ["", *names] if width == len(names) + 1 and counts_rows and '"' in line else []
    for cells in (names, re.split(r"\s{2,}|\t", line.strip().lstrip("#%! "))):
        if len(cells) in (width, max(map(len, records))):
            return cells
        for i in range(min(width - 1, len(cells))):
            stamp = _DATE.fullmatch(record[i]) and _CLOCK.match(record[i + 1])
            if stamp and len(cells) + 1 == max(map(len, records)):
                return [*cells[: i + 1], "", *cells[i + 1 :]]
    return ["", *names] if width == len(names) + 1 and numbered and '"' in line else []


def _describe(header: Header, cells: list[str], above: bool) -> None:
    """File a row beside the names as units, heights or remarks such as Avg and Std."""
    filled = [cell for cell in cells if cell]
    if header.separator == WHITESPACE:  # Blank cells above the time leave no trace.
        cells = [""] * (len(header.names) - len(cells)) + cells
    if _names_heights(cells):
        unit = parse_name(cells[0]).unit or "m"
        header.heights = [f"{c} {unit}" if _NUMBER.fullmatch(c) else "" for c in cells]
    elif 2 * sum(bool(_LENGTH.fullmatch(cell)) for cell in filled) >= len(filled) > 1:
        header.heights = [cell if _LENGTH.fullmatch(cell) else "" for cell in cells]
    elif not header.units and sum(map(is_unit, filled)) >= max(1 + above, 0.2 * len(filled)):
        if len(cells) > len(header.names) and header.separator == WHITESPACE:
            cells = re.findall(r"\[[^\]]*\]|\([^)]*\)|(?:deg |m )?\S+", " ".join(cells))
            cells = ([""] * len(header.names) + cells)[-len(header.names) :]
        header.units = cells
    elif not above and len(filled) > 1:
        header.remarks.append(cells)
    elif len(filled) > 1 and {"mean", "means", "avg", "average"} & {c.lower() for c in filled}:
        header.remarks.append(_merged(cells))  # Each statistic heads a group of columns.
    if header.heights:
        merged = zip(header.names, _merged(header.names), header.heights, strict=False)
        header.names[: len(header.heights)] = [wide if z else own for own, wide, z in merged]


def _merged(cells: list[str]) -> list[str]:
    """A spreadsheet writes merged cells as one value and then blanks."""
    return list(itertools.accumulate(cells, lambda before, cell: cell or before, initial=""))[1:]


def names_columns(cells: list[str]) -> bool:
    """Whether a row is plainly one of names."""
    known = [parse_name(cell) for cell in cells]
    placed = sum(bool(name.variable and name.digits and not name.unknown) for name in known)
    return placed > 1 and not any(map(is_value, cells))


def columns_change(source: str, line: int) -> InputError:
    """The error for a file that goes on under other names."""
    return InputError(
        f"{source}, line {line}: the columns change here; split the file there and give both parts"
    )


def _names_heights(cells: list[str]) -> bool:
    if len(cells) < 3 or parse_name(cells[0]).variable != "height":
        return False
    return all(cell.lower() in MISSING_WORDS or _NUMBER.fullmatch(cell) for cell in cells[1:])


def _is_record_of_gaps(cells: list[str], header: Header) -> bool:
    """Whether a row under the names is a record after all, though it has few numbers or none."""
    if len(cells) != len(header.names) or any(is_unit(cell) for cell in _texts(cells)):
        return False
    gaps = sum(cell.lower() in MISSING_WORDS and len(cell.strip("-")) > 1 for cell in cells)
    return is_value(cells[0]) or (len(_texts(cells)) < 2 and gaps > 1)


def _first_rows(lines: list[str], separator: str, source: str) -> tuple[list, list[bool]]:
    """The cells of each line and whether it is a record, until the records have surely begun."""
    rows, is_record, run = [], [], 0
    width = len(split(lines[len(lines) * 9 // 10], separator))
    for line in lines:
        cells = split(
            line.lstrip("#%! ") if is_comment(line) or line[:1] in "%!" else line, separator
        )
        check_size(source, columns=len(cells))
        numeric = len(cells) > 1 and _is_record(cells) and not _names_heights(cells)
        rows.append(cells)
        is_record.append(numeric and not is_comment(line))
        run = run + 1 if is_record[-1] and len(cells) == width else 0
        if run == 30:
            break
    return rows, is_record


def _decimal_mark(lines: list[str], separator: str) -> str:
    lines = lines[:: len(lines) // 40 + 1]
    cells = [cell for line in lines for cell in split(line, separator) if _NUMBER.fullmatch(cell)]
    marks = [cell.rfind(".") - cell.rfind(",") for cell in cells if cell.count(".") < 2]
    return "," if sum(mark < 0 for mark in marks) > sum(mark > 0 for mark in marks) else "."


def _header_with(lines: list[str], separator: str, source: str) -> Header | None:
    rows, is_record = _first_rows(lines, separator, source)
    best, best_score = None, (0, 0)
    for row, cells in enumerate(rows):
        texts = _texts(cells)
        if len(texts) < 2 or 2 * len(texts) < sum(map(bool, cells)) or cells[0].upper() == "TOA5":
            continue
        if _is_legend(lines, row):
            continue
        known = [parse_name(cell) for cell in texts if not is_unit(cell) or len(cell) == 1]
        score = (sum(bool(name.variable and not name.unknown) for name in known), len(set(texts)))
        first = next((i for i in range(row + 1, len(rows)) if is_record[i]), None)
        if first is None or score <= best_score or (is_record[row] and not score[0]):
            continue
        if is_record[row] and is_record[row - 1] and best:
            continue  # This is a record of a long table, which names its variable.
        records = [rows[i] for i in range(first, len(rows)) if is_record[i]][:50]
        if names := _fitted(cells, lines[row], records, separator):
            best, best_score = Header(separator, names, row, first), score
    if best is None:
        return None
    for row in range(best.row - 1):
        if names_columns(rows[row]) and any(is_record[row + 1 : min(row + 4, best.row)]):
            raise columns_change(source, best.row + 1)
    for row in range(best.row + 1, best.first_record):
        if not is_comment(lines[row]) and _is_record_of_gaps(rows[row], best):
            best.first_record = row
            break
        if any(rows[row]):
            _describe(best, rows[row], above=False)
    while rows[best.first_record - 1] == [""] * len(best.names):
        best.first_record -= 1
    for row in range(max(best.row - 2, 0), best.row):
        if len(rows[row]) == len(best.names) and rows[row][0].upper() != "TOA5":
            _describe(best, rows[row], above=True)
    return best


def find_header(lines: list[str], source: str, names: list[str] | None = None) -> Header:
    """The layout of a table that starts with these lines. `names` serves a file with no header."""
    filled = [line for line in lines if line.strip(' \t,;"')]
    if not filled:
        raise InputError(f"{source} is empty; it needs a row of column names and rows of numbers")
    check_size(source, columns=max(line.count(s) + 1 for line in filled[:5] for s in ",;\t"))
    declared = (re.match(r"[#\s]*fields\s*=(.*)", line, re.IGNORECASE) for line in filled)
    names = names or next((listed(found[1]) for found in declared if found), None)
    if names:  # Lists of numbers in a header of "key = value" lines are no records.
        end = max((row for row, line in enumerate(lines) if _SETTING.match(line)), default=-1)
        lines = ["" if row <= end or is_comment(line) else line for row, line in enumerate(lines)]
        filled = [line for line in lines if line.strip()] or [""]
    separators = _separators(filled)
    last = [cell.upper() for cell in split(filled[-1], (separators or ",")[0])]
    if not separators or ("TOA5" in filled[0][:6] and len(filled) < 5 and not _is_record(last)):
        raise InputError(
            f"{source} has no rows of numbers; it needs a row of column names and then records, "
            "separated by commas, semicolons, tabs or spaces"
        )
    for separator in separators:
        if names:
            rows = [split(line, separator) for line in lines]
            fits = (i for i, r in enumerate(rows) if len(r) == len(names) and _is_record(r))
            first = next(fits, None)
            header = None if first is None else Header(separator, list(names), -1, first)
        else:
            header = _header_with(lines, separator, source)
        if header:
            header.decimal = _decimal_mark(lines[header.first_record :], separator)
            return header
    raise InputError(
        f"{source}: no row of names matches its records, which have "
        f"{len(split(filled[-1], separators[0]))} cells; put a name above each column (decimal "
        "commas need semicolons between cells), or list them as `names` in a site file"
    )
