"""Take a table through the stages that all readers share, and describe what was understood."""

import dataclasses
import difflib
import re

import numpy as np
import pandas as pd

from jaxsl._core.errors import InputError
from jaxsl._core.text import counted
from jaxsl.io.meanings._column import NO_HEIGHT, UNKNOWN_WORD, UNRECOGNISED, Column, in_use
from jaxsl.io.meanings._meaning import Kind, understand
from jaxsl.io.meanings._quality import apply_flags
from jaxsl.io.meanings._sizes import settle_units
from jaxsl.io.tables._lines import listing
from jaxsl.io.tables._site import SiteKeys, entry_for, is_pattern, matches
from jaxsl.io.tables._table import FileTable
from jaxsl.io.tables._times import Timing, read_timing
from jaxsl.io.tables._units import UNITS

_NUMBER = re.compile(r"(?<![\w.@(])\d+(, \d+)*( and \d+ more)?(?![\w.])")


@dataclasses.dataclass
class Survey:
    """What is understood of one source."""

    table: FileTable
    site: SiteKeys
    timing: Timing
    columns: list[Column]
    rows: int

    def unused(self) -> dict[str, tuple[str, str]]:
        """The description and the unit of each column that is left out and may hold a mean."""
        return {
            c.name: (
                " ".join(c.said.get(key, "") for key in ("described", "standard")),
                self.table.units.get(c.name) or c.parsed.unit,
            )
            for c in self.columns
            if c.ignored and c.ignored not in ("not a mean", "a flag or a count")
        }


def judge(table: FileTable, site: SiteKeys, kind: Kind) -> Survey:
    """Times, meanings, units and flags. Nothing is refused yet, so that all can be shown."""
    if site.kind not in (None, kind.name):
        raise InputError(f"the site file is of kind {site.kind}, and this reads {kind.name} files")
    timing = read_timing(table, site)
    columns = understand(table, site, kind, timing.columns)
    settle_units(columns)
    apply_flags(in_use(columns), table, site, kind.bad_flags)
    for column in columns:
        if column.ignored and column.ignored != UNRECOGNISED:
            column.problem = ""
    return Survey(table, site, timing, columns, len(table.frame))


def unused_keys(surveys: list[Survey], site: SiteKeys) -> list[str]:
    """A site file may describe more than these files hold, but a near miss is a typing error."""
    wanted = {key: None for each in surveys for key in each.site.columns}
    found, keys = set(), {}
    for each in surveys if wanted else []:
        names = each.table.frame.columns
        for name in names:
            keys[name] = entry_for(each.site, name, each.table.parents.get(name), names)[0]
            found.update(keys[name])
    absent = [key for key in wanted if key not in found]
    for key in absent:
        if is_pattern(key) and site.format == 1 and len(absent) == len(wanted):
            raise InputError(f"the site file has the pattern {key!r}, which needs format = 2")
        close = difflib.get_close_matches(key, [c for c in keys if not keys[c]], n=1, cutoff=0.8)
        if (close and not is_pattern(key)) or len(absent) == len(wanted):
            cure = (
                f"did you mean {close[0]}?" if close else f"the columns are {listing([*keys], 12)}"
            )
            raise InputError(f"the site names a column {key!r} that no file has; {cure}")
    absent += [p for p in site.files if not any(matches(s.table.source, p) for s in surveys)]
    return [f"in the site file but not found: {listing(absent, 12)}"] if absent else []


def said_once(notes: list[tuple[str, str]]) -> list[str]:
    """Of notes from several sources that differ only in numbers, the sum or else the first."""
    alike: dict[str, list[tuple[str, str]]] = {}
    for source, note in notes:
        alike.setdefault(_NUMBER.sub("#", note), []).append((source, note))
    lines = []
    for each in alike.values():
        heads, _, counts = zip(*(note.rpartition(": ") for _, note in each), strict=True)
        if len(set(heads)) == 1 and all(map(str.isdigit, counts)):
            lines.append(f"{heads[0]}: {sum(map(int, counts))}")
        elif len(sources := dict(each)) == 1:
            lines += [note for _, note in each]
        elif len({*sources.values()}) == 1:
            lines.append(f"{each[0][1]} (in {len(sources)} files)")
        else:
            lines.append(f"{each[0][1]} (in {each[0][0]}, and the like in {len(sources) - 1} more)")
    return lines


@dataclasses.dataclass
class Layout:
    """Sources that share most of their columns, described as one."""

    surveys: list[Survey]
    verbose: bool

    @property
    def columns(self) -> list[Column]:
        """Each column once for each way in which it is understood."""
        every = (column for survey in self.surveys for column in survey.columns)
        return [*{(c.name, c.variable, c.height, c.unit, c.ignored): c for c in every}.values()]

    def heading(self) -> str:
        """The sources, their rows and times, and their formats."""
        names = [survey.table.source for survey in self.surveys]
        source = f"{len(names)} files, {names[0]} to {names[-1]}" if names[1:] else names[0]
        parts = [f"{source}: {counted(sum(survey.rows for survey in self.surveys), 'row')}"]
        times = [s.timing.times for s in self.surveys if s.timing.times is not None]
        if times and not np.isnat(known := np.concatenate(times)).all():
            ends = (np.nanmin(known), np.nanmax(known))
            parts.append(" to ".join(f"{pd.Timestamp(end):%Y-%m-%d %H:%M}" for end in ends))
        for survey in self.surveys:
            formats = ", ".join(survey.table.formats)
            parts += survey.timing.said + [f"read as {formats}"] * bool(formats)
        return "; ".join(dict.fromkeys(parts))

    def used(self) -> list[str]:
        """A line for each variable."""
        groups: dict[tuple, list[Column]] = {}
        for column in sorted(in_use(self.columns), key=lambda c: [*UNITS].index(c.variable)):
            key = (column.variable, column.unit, *sorted(column.assumed), column.height is None)
            groups.setdefault(key, []).append(column)
        lines = []
        for columns in groups.values():
            first = columns[0]
            what, unit, height = (
                " (assumed)" * (key in first.assumed) for key in ("variable", "unit", "height")
            )
            line = f"{first.variable.replace('_', ' ')}{what}, {first.unit or '?'}{unit}: "
            line += ", ".join(column.name for column in columns)
            if first.height is not None:
                z = [c.height if isinstance(c.height, str) else f"{c.height:g}" for c in columns]
                line += f" at {', '.join(z)}{' m' * (not isinstance(first.height, str))}{height}"
            lines.append(line)
        return lines

    def remarks(self) -> list[str]:
        """What was ignored, under each reason, and what was repaired."""
        reasons: dict[str, list[str]] = {}
        for column in self.columns:
            if column.ignored:
                reasons.setdefault(column.ignored, []).append(column.name)
        most = 10_000 if self.verbose else 12 if sum(map(len, reasons.values())) < 60 else 3
        lines = [f"ignored, {why}: {listing(names, most)}" for why, names in reasons.items()]
        if reasons.keys() & {UNRECOGNISED, UNKNOWN_WORD, NO_HEIGHT}:
            lines.append("a column's `variable` and `height` in a site file bring it in")
        if any(len(names) > most for names in reasons.values()):
            lines.append("`verbose=True` lists every column and file")
        return lines + said_once([(s.table.source, n) for s in self.surveys for n in s.table.notes])


def layouts(surveys: list[Survey], verbose: bool) -> list[Layout]:
    """The sources in groups of one layout, or each alone."""
    found: list[tuple[set[str], Layout]] = []
    for survey in surveys:
        own = {column.name for column in survey.columns}
        like = (each for names, each in found if 2 * len(own & names) > len(own | names))
        if not verbose and (layout := next(like, None)):
            layout.surveys.append(survey)
        else:
            found.append((own, Layout([survey], verbose)))
    return [layout for _, layout in found]


def describe(surveys: list[Survey], verbose: bool) -> list[str]:
    """A few lines for each layout."""
    lines = []
    for layout in layouts(surveys, verbose):
        lines += [layout.heading(), *(f"  {line}" for line in layout.used() + layout.remarks())]
    return lines
