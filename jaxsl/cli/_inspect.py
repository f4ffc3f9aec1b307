"""`jaxsl inspect`: show how files would be read, and write that as a site file."""

import dataclasses
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from jaxsl._core.errors import InputError
from jaxsl._core.text import TextTable
from jaxsl.cli._display import section
from jaxsl.cli._input import DateOrder, KeepFlagged, Period, SiteFile, Verbose
from jaxsl.cli._terminal import echo, note, print_json, with_flags

if TYPE_CHECKING:
    from jaxsl.io.meanings._column import Column
    from jaxsl.io.meanings._survey import Layout, Survey
    from jaxsl.io.tables._site import SiteKeys

_MOST_ROWS = 30  # Beyond these, a variable gets one line for all its columns.


class _Shown(NamedTuple):
    lines: list[str]
    document: dict[str, Any]
    site_text: Callable[[], str]
    refusal: InputError | None = None


def command(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...", help="Files of a tower, a ship or buoy, a sonic or a grid."
        ),
    ],
    site: SiteFile = None,
    date_order: DateOrder = None,
    period: Period = None,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="SITE.toml", help="Write the guess, for editing."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing output.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON document.")] = False,
    keep_flagged: KeepFlagged = False,
    verbose: Verbose = False,
    kind: Annotated[
        str | None,
        typer.Option(metavar="tower|sea|sonic|grid", help="What the files are, if not evident."),
    ] = None,
) -> None:
    """Show each column's variable, height and unit, and write them as a site file to edit."""
    from jaxsl._core.files import refuse_overwrite, write_text
    from jaxsl.cli._kinds import is_grid
    from jaxsl.io.tables._site import load_site

    if output:
        refuse_overwrite([output], [*files, site])
        if output.is_file() and output.stat().st_size and not force:
            raise InputError(f"{output} exists and may hold your edits; --force replaces it")
    options = {"date_order": date_order, "period": period, "keep_flagged": keep_flagged or None}
    settings = load_site(site, options | {"kind": kind})
    gridded = settings.kind == "grid" or (not settings.kind and is_grid(files[0]))
    # The site file is most wanted when the files cannot be read, so every refusal waits.
    shown = _grids(files, settings) if gridded else _tables(files, settings, verbose)
    if output:
        write_text(output, shown.site_text())
    if as_json:
        error = str(shown.refusal) if shown.refusal else None
        print_json({"format": 1, **shown.document, "error": error})
    elif shown.lines:
        echo(with_flags("\n".join(shown.lines)))
    if output:
        note(f"wrote {output}; edit it, then give it to any command with --site")
    elif not shown.refusal:
        note("to correct any of this, add -o site.toml and edit that file")
    if shown.refusal:
        raise shown.refusal


def _tables(files: list[Path], site: "SiteKeys", verbose: bool) -> _Shown:
    from jaxsl.cli._kinds import read_any
    from jaxsl.io.meanings._site_text import site_text
    from jaxsl.io.meanings._survey import layouts

    read = read_any(files, site, verbose)
    lines = [line for each in layouts(read.surveys, verbose) for line in _table(each)]
    if read.site.kind != site.kind:
        lines.insert(0, f"taken for files of kind {read.site.kind}; --kind chooses another")
    document = {"kind": read.site.kind or "tower", "files": [*map(_document, read.surveys)]}
    return _Shown(
        lines + read.notes + [read.summary] * bool(read.summary),
        document | {"notes": read.notes, "records": read.records},
        lambda: site_text(read.surveys, read.site, [*map(str, read.unread)]),
        read.refusal,
    )


def _grids(files: list[Path], site: "SiteKeys") -> _Shown:
    from jaxsl.cli._grid import input_rows, require_packages

    require_packages()
    from jaxsl.grid._choice import Choice, Request
    from jaxsl.grid._files import open_files
    from jaxsl.grid._site import for_files, site_text

    site = for_files(dataclasses.replace(site, kind="grid"), files)
    with open_files(files) as opened:
        try:
            choice = Choice(opened.headers, opened.data_names, Request(site=site))
        except InputError as error:
            text = site_text(opened, site, {}, [str(error)])
            return _Shown([], {"kind": "grid", "inputs": {}, "notes": []}, lambda: text, error)
        text = site_text(opened, site, {r: s.value for r, s in choice.sources.items()}, [])
    rows = input_rows(choice)
    table = str(TextTable(["input", "from", "units", "how"], rows))
    inputs = {role: {"from": name, "units": units, "how": how} for role, name, units, how in rows}
    lines = [section(f"a grid, for the solver {choice.solver}", table), *choice.notes]
    return _Shown(lines, {"kind": "grid", "inputs": inputs, "notes": choice.notes}, lambda: text)


def _document(survey: "Survey") -> dict[str, Any]:
    columns = [
        {
            "name": column.name,
            "variable": None if column.ignored else column.variable,
            "height": None if column.ignored else column.height,
            "unit": None if column.ignored else column.unit or None,
            "assumed": [] if column.ignored else sorted(column.assumed),
            "ignored": column.ignored or None,
            "problem": column.problem or None,
        }
        for column in survey.columns
    ]
    return {
        "source": survey.table.source,
        "rows": survey.rows,
        "time_and_labels": survey.timing.columns,
        "columns": columns,
        "notes": survey.table.notes,
    }


def _row(column: "Column") -> tuple[str, ...]:
    height = f"{column.height:g} m" if isinstance(column.height, int | float) else column.height
    assumed = f"{' and '.join(sorted(column.assumed))} assumed" * bool(column.assumed)
    return (
        column.name,
        column.variable,
        height or "-",
        column.unit or "?",
        column.problem or assumed,
    )


def _table(layout: "Layout") -> list[str]:
    rows = [_row(column) for column in layout.columns if not column.ignored]
    lines = str(TextTable(("column", "variable", "height", "unit", ""), rows)).splitlines()
    by_variable = layout.used() if len(rows) > _MOST_ROWS and not layout.verbose else []
    lines = [] if by_variable else lines
    for text in map(with_flags, by_variable + layout.remarks()):
        lines += textwrap.wrap(text, 98, subsequent_indent="  ", break_on_hyphens=False)
    return [layout.heading(), *(f"  {line}" for line in lines)]
