"""The sheets of an xlsx workbook as text, so that one reader serves both."""

import csv
import io
import warnings
from typing import Any

from jaxsl._core.errors import InputError

MAX_CELLS = 50 * 10**6
_MAX_ROWS = 2**20  # This is Excel's own limit.


def _rows(page: Any, source: str) -> list[tuple]:
    """The rows, without the empty cells and rows that end them, which may be formatted."""
    page.reset_dimensions()  # Some writers state a wrong size, which would cut the sheet.
    rows, seen, filled, width = list[tuple](), 0, 0, 0
    for row in page.iter_rows(values_only=True):
        seen, end = seen + len(row), len(row) - row.count(None)
        if row[end:].count(None) < len(row) - end:
            end = max(i for i, cell in enumerate(row, 1) if cell is not None)
        rows.append(row[:end])
        filled, width = filled + bool(end), max(width, end)
        if max(seen, filled * width) > MAX_CELLS or len(rows) > _MAX_ROWS:
            raise InputError(
                f"{source}: sheet {page.title!r} spans more than the limit of {MAX_CELLS:,} cells "
                f"or {_MAX_ROWS:,} rows; delete stray cells, or save it as CSV"
            )
    while rows and not rows[-1]:
        rows.pop()
    return rows


def _text(rows: list[tuple]) -> bytes:
    width = max(map(len, rows), default=0)
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        [" ".join(cell.split()) if isinstance(cell, str) else cell for cell in row]
        + [None] * (width - len(row) if row else 0)
        for row in rows
    )
    return text.getvalue().encode()


def sheets_as_text(content: bytes, source: str, sheet: str | None) -> dict[str, bytes]:
    """The named sheet, or all, tab-separated. A formula gives its stored value."""
    try:
        import openpyxl
    except ImportError:
        raise InputError(f"{source} needs openpyxl: pip install 'jaxsl[excel]'") from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # These concern styles.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            pages = (page for page in book.worksheets if sheet in (None, page.title))
            texts = {page.title: _text(_rows(page, source)) for page in pages}
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A damaged workbook can fail anywhere in the XML parser.
        raise InputError(f"{source} is not a sound workbook ({error}); save it again") from None
    if not texts:
        raise InputError(f"{source} has no sheet {sheet!r}; it has {', '.join(book.sheetnames)}")
    return texts
