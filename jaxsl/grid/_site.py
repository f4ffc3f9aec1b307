"""What a site file and quality flags say of a grid's variables."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxsl._core.errors import InputError
from jaxsl.grid._files import Files
from jaxsl.grid._roles import ROLES
from jaxsl.io.meanings._needs import HEIGHT_OF, variable_of
from jaxsl.io.meanings._site_text import entry_line, opening
from jaxsl.io.tables._cf import REJECTING, fails, flag_tests, flags_of
from jaxsl.io.tables._site import SiteKeys, entry_for, is_pattern, suggestion

_ROLE_OF = {variable_of(role): role for role in ROLES if role not in HEIGHT_OF.values()}


def entries_of(site: SiteKeys, headers: Mapping[str, xr.DataArray]) -> dict[str, dict[str, Any]]:
    """The keys that a site file gives each variable."""
    if site.kind not in (None, "grid"):
        raise InputError(f"the site file is of kind {site.kind}, and this reads grid files")
    found = {name: entry_for(site, name, None, headers) for name in headers}
    met = {key for keys, _, _ in found.values() for key in keys}
    flags = [entry["flag"] for _, entry, _ in found.values() if "flag" in entry]
    wanted = [key for key in site.columns if key not in met and not is_pattern(key)]
    if absent := wanted + [flag for flag in flags if flag not in headers]:
        cure = suggestion(absent[0], headers)
        raise InputError(f"the site names a variable {absent[0]!r} that no file has; {cure}")
    entries = {name: entry for name, (_, entry, _) in found.items() if entry}
    for name in headers if site.missing else ():
        own = entries.setdefault(name, {})
        own["missing"] = (*site.missing, *own.get("missing", ()))
    return entries


def for_files(site: SiteKeys, paths: Sequence[Path]) -> SiteKeys:
    """The settings of all these files together. A variable is read in one way in all of them."""
    each = [site.for_file(path.name) for path in paths]
    merged = functools.reduce(SiteKeys.for_file, (path.name for path in paths), site)
    for own in each:
        for name, entry in own.columns.items():
            if entry != merged.columns[name]:
                raise InputError(f"the site file reads {name} in two ways; run those files apart")
    return merged


def roles_in(entries: Mapping[str, Mapping[str, Any]]) -> dict[str, str]:
    """The roles that a site file gives to variables, as `--use` would."""
    use: dict[str, str] = {}
    for name, entry in entries.items():
        if entry.get("variable", "ignore") in ("ignore", "height"):
            continue
        if (role := _ROLE_OF.get(entry["variable"])) is None:
            raise InputError(f"no solver on a grid takes {name} as {entry['variable']}; ignore it")
        if use.setdefault(role, name) != name:
            raise InputError(f"the site makes both {use[role]} and {name} {role}; keep one")
    return use


def flags_for(name: str, headers: Mapping[str, xr.DataArray], entry: Mapping) -> dict[str, list]:
    """The variables that flag one, each with its CF tests unless the site file has a rule."""
    if "flag" in entry:
        return {entry["flag"]: []}
    own = [flag for flag in flags_of(name, headers[name].attrs) if flag in headers]
    own = [f for f in own if {*headers[f].dims} <= {*headers[name].dims}]
    tests = {f: flag_tests(headers[f].attrs, {}) for f in own if headers[f].dtype.kind in "fiu"}
    return {f: each for f, each in tests.items() if any(REJECTING.search(t[2]) for t in each)}


def _among(values: xr.Variable, listed: Any) -> xr.Variable:
    return xr.DataArray(values).isin(listed).variable


def corrected(
    files: Files, name: str, entry: Mapping, flags: dict[str, list], chunks: dict[Hashable, int]
) -> xr.DataArray:
    """A variable, lazy, without its missing codes and flagged values, and scaled."""
    field = files.field(name, chunks)
    values = field.variable
    if codes := [code for code in entry.get("missing", ()) if not isinstance(code, str)]:
        values = values.where(~_among(values.astype("f4"), np.array(codes, "f4")))
    for flag, tests in flags.items():
        marks = files.field(flag, chunks).variable
        if tests:
            bad = marks.copy(data=marks.data.map_blocks(fails, tests, dtype=bool))
        else:
            listed = _among(marks, entry.get("discard", entry.get("keep", [0])))
            bad = listed if "discard" in entry else ~listed & marks.notnull()
        values = values.where(~bad)
    if entry.keys() & {"scale", "offset"}:
        values = values * entry.get("scale", 1) + entry.get("offset", 0)
    return field.copy(data=values.data)


def site_text(
    files: Files, site: SiteKeys, sources: Mapping[str, str | float], unread: list[str]
) -> str:
    """TOML that gives each role its source again. The other variables are comments."""
    lines, entries = [*opening(site, unread), "", "[columns]"], entries_of(site, files.headers)
    roles = {name: role for role, name in sources.items()}
    for name in files.data_names:
        units = str(files.headers[name].attrs.get("units", "")) or None
        keys = {"variable": variable_of(roles.get(name, "ignore")), "unit": units}
        if name in entries and name not in roles:
            del keys["variable"]
        line = entry_line(name, keys | entries.get(name, {}))
        lines.append(line if name in roles or name in entries else f"# {line}")
    return "\n".join([*lines, ""])
