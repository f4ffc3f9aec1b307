"""Write what was understood as a site file, for its owner to correct."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import tomli_w

from jaxsl._core.files import printable
from jaxsl.io.meanings._column import UNRECOGNISED, Column
from jaxsl.io.meanings._survey import Survey
from jaxsl.io.tables._site import FORMAT, SiteKeys, entry_for
from jaxsl.io.tables._units import WINDS

_EXAMPLES = {
    "z0m": "0.03  # roughness length, m",
    "d": "0.0  # displacement height, m; without it, a fit estimates one",
    "elevation": "0  # m above sea level, for the pressure where none is measured",
    "latitude": "45.0  # degrees north, if no column gives it",
    "longitude": "0.0  # degrees east, for the warm layer",
    "sea_depth": "1.0  # of the sea's thermometer, m, for the warm layer",
    "missing": '[-99, "ERR"]  # besides the usual codes',
    "date_order": '"dmy"  # or "mdy", "ymd"',
    "names": '["time", "WS_2m", "WS_10m"]  # for a file with no row of names',
    "time": '["date", "clock"]  # with, say, time_format = "%Y%m%d %H%M"',
    "stamp": '"end"  # or "start", "middle": where in its period a time lies',
}
_PLACED = (*WINDS, "air_temperature")  # At sea, these need a height.
_OF_A_KIND = {
    "tower": ("z0m", "d", "elevation"),
    "sea": ("latitude", "longitude", "sea_depth"),
}


def _value(value: object) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_value, value))}]"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").strip()


def entry_line(name: str, keys: Mapping[str, Any]) -> str:
    """A line of [columns], without the keys that are None."""
    pairs = ", ".join(f"{key} = {_value(v)}" for key, v in keys.items() if v is not None)
    return f"{_value(name)} = {{ {pairs} }}"


def _entry(column: Column, survey: Survey) -> str:
    parent = survey.table.parents.get(column.name)
    entry = entry_for(survey.site, column.name, parent, survey.table.frame.columns)[1]
    keys: dict[str, Any] = {"variable": column.variable or "ignore", "height": column.height}
    # An arbitrary unit would bind the site's other files, in which the column has values.
    unit = None if column.unit_is_arbitrary else column.unit or None
    keys |= {"unit": unit, "scale": column.scale if column.scale != 1 else None}
    keys |= {key: column.said.get(key) for key in ("offset", "missing", "reference_pressure")}
    keys |= {
        key: value for key, value in entry.items() if key in ("flag", "keep", "discard", "neutral")
    }
    line = entry_line(column.name, keys)
    if column.doubt and survey.site.kind == "sea":
        return f'{line}  # TO DO: keep one of {column.doubt}, and make the other "ignore"'
    if (
        survey.site.kind == "sea"
        and not column.ignored
        and column.variable in _PLACED
        and not column.height
    ):
        return f"{line}  # TO DO: set `height`"
    if column.problem:
        return f"{line}  # TO DO: {' '.join(column.problem.split())}"
    if column.ignored and column.variable != "ignore":
        return f"# {line}" + f"  # ignored: {column.ignored}" * (column.ignored != UNRECOGNISED)
    return line + f"  # assumed: {', '.join(sorted(column.assumed))}" * bool(column.assumed)


def _settings(site: SiteKeys, base: SiteKeys) -> list[str]:
    keys = [field.name for field in dataclasses.fields(site) if field.name != "format"]
    changed = {key: getattr(site, key) for key in keys if getattr(site, key) != getattr(base, key)}
    return [f"{key} = {_value(v)}" for key, v in changed.items() if not isinstance(v, Mapping)]


def opening(site: SiteKeys, unread: list[str]) -> list[str]:
    """The lines above [columns]. A tower's file has the format that earlier releases read."""
    newer = site.kind or any(getattr(site, key) is not None for key in _OF_A_KIND["sea"])
    lines = ["# A jaxsl site file. Heights are in m above ground."]
    lines += [f"format = {FORMAT if newer else 2}"]
    lines += [f"# TO DO: {printable(' '.join(cause.split()))}" for cause in unread[:5]]
    return lines + _settings(site, SiteKeys())


def site_text(surveys: list[Survey], site: SiteKeys, unread: list[str]) -> str:
    """TOML that reads these sources as they were just read. Ignored columns are comments.

    `unread` says why other sources gave no table. A file has a section only for what sets it apart.
    """
    lines = opening(site, unread)
    foreign = [
        k for kind, keys in _OF_A_KIND.items() if kind != (site.kind or "tower") for k in keys
    ]
    unset = [key for key in _EXAMPLES if getattr(site, key) in (None, ()) and key not in foreign]
    lines += [f"# {key} = {_EXAMPLES[key]}" for key in unset]
    entries = [
        {c.name: _entry(c, each) for c in sorted(each.columns, key=lambda c: bool(c.ignored))}
        for each in surveys
    ]
    first = {name: line for own in reversed(entries) for name, line in own.items()}
    common = {k: v for k, v in first.items() if all(own.get(k, v) == v for own in entries)}
    lines += ["", "[columns]", *common.values()]
    sections = {each.table.source: (each, own) for each, own in zip(surveys, entries, strict=True)}
    for name, (each, own) in sections.items():
        heading, settings = f"files.{_value(name)}", _settings(each.site, site)
        if (special := [line for key, line in own.items() if key not in common]) or settings:
            lines += ["", f"[{heading}]", *settings, f"[{heading}.columns]", *special]
    return "\n".join([*lines, ""])
