"""The site file: what files of observations do not say about themselves."""

import dataclasses
import difflib
import fnmatch
import functools
import numbers
import os
import re
import tomllib
from collections.abc import Callable, Container, Iterable, Mapping
from pathlib import Path
from typing import Any

from jaxsl._core.errors import InputError
from jaxsl.io.tables._bytes import as_utf8, read_bytes
from jaxsl.io.tables._units import UNITS

FORMAT = 3  # Format 1 has no patterns among its columns, and format 2 describes only towers.
KINDS = ("tower", "sea", "sonic", "grid")
MAX_SITE_BYTES = 4 * 10**6
MAX_ITEMS = 1000  # This many patterns or missing codes are each tried on every column.
_DEEP_KEY = re.compile(r"""^[ \t\[]*+((?>[\w -]+|"[^"\n]*"|'[^'\n]*')++\.){20}""", re.MULTILINE)
VARIABLES = (*UNITS, "ignore")


@dataclasses.dataclass(frozen=True)
class SiteKeys:
    """The keys of a site file; docs/files.md describes them."""

    z0m: float | None = None
    format: int = FORMAT
    d: float | None = None
    elevation: float | None = None
    period: str | None = None
    features: tuple[str, ...] = ()
    files: Mapping[str, Mapping[str, Any]] = dataclasses.field(default_factory=dict)
    columns: Mapping[str, Mapping[str, Any]] = dataclasses.field(default_factory=dict)
    missing: tuple[float | str, ...] = ()
    height: float | str | None = None
    time: tuple[str, ...] | None = None
    time_format: str | None = None
    date_order: str | None = None
    stamp: str | None = None
    utc_offset: float | None = None
    label: str | None = None
    group: str | None = None
    keep_repeats: bool = False
    keep_flagged: bool = False
    sheet: str | None = None
    names: tuple[str, ...] = ()
    kind: str | None = None
    latitude: float | None = None
    longitude: float | None = None
    sea_depth: float | None = None

    @functools.cached_property
    def spellings(self) -> dict[str, list[str]]:
        """The keys of [columns] under their lower case, and the patterns under "*"."""
        keys: dict[str, list[str]] = {}
        for key in self.columns:
            keys.setdefault(key.lower(), []).append(key)
        return keys | {"*": [key for key in self.columns if self.format > 1 and is_pattern(key)]}

    def with_columns(self, entries: Iterable[tuple[str, Mapping[str, Any]]]) -> "SiteKeys":
        """The same with further keys for some columns."""
        columns = dict(self.columns)
        for name, entry in entries:
            name = name if name in columns else self.spellings.get(name.lower(), [name])[0]
            columns[name] = {**columns.get(name, {}), **entry}
        return dataclasses.replace(self, columns=columns)

    def for_file(self, name: str) -> "SiteKeys":
        """The settings for one file: these, and those under each pattern that its name matches."""
        site = self
        for pattern, keys in self.files.items():
            if matches(name, pattern):
                columns = {**site.columns, **keys.get("columns", {})}
                site = dataclasses.replace(site, **{**keys, "columns": columns})
        return site


def matches(name: str, pattern: str) -> bool:
    """Whether a key of [files] stands for the file of this name."""
    return name == pattern or fnmatch.fnmatch(name.lower(), pattern.lower())


def entry_for(
    site: SiteKeys, name: str, parent: str | None, present: Container[str]
) -> tuple[list[str], dict[str, Any], bool]:
    """The keys of [columns] that mean a column, what they say, and whether one is its own name.

    `parent` is its NetCDF variable. A name overrides patterns, and a later pattern an earlier.
    """
    keys, entry, own = [], dict[str, Any](), list[str]()
    for wanted in filter(None, (name, parent)):
        own += [wanted] if wanted in site.columns else []
        own += [key for key in site.spellings.get(wanted.lower(), ()) if key not in present]
    for key in site.spellings["*"]:
        if key not in present and (found := _pattern(key).fullmatch(name)):
            keys.append(key)
            entry |= _with_star(site.columns[key], (*found.groups(), name)[0])
    if own:
        entry |= site.columns[own[0]]
    return keys + own[:1], entry, bool(own and site.columns[own[0]])


@functools.lru_cache(maxsize=1024)
def _pattern(key: str) -> re.Pattern[str]:
    """Its first star is a group. Later ones never step back, so many of them cost no more."""
    parts = [re.escape(part).replace(r"\?", ".") for part in key.split("*")]
    later = [f"(?>.*?{part})" for part in parts[2:-1]] + [f".*{part}" for part in parts[2:][-1:]]
    return re.compile("(.*)".join(parts[:2]) + "".join(later), re.IGNORECASE)


def is_pattern(key: str) -> bool:
    """Whether a key of [columns] has wildcards. The star of u* is part of a name."""
    return bool(re.search(r"\?|(?<!^u)\*", key, re.IGNORECASE))


def _with_star(said: Mapping[str, Any], text: str) -> dict[str, Any]:
    """A pattern's keys, where * in the name of a flag or of heights is what its own * matched."""
    columns = (key for key in ("flag", "height") if _text(said.get(key)))
    return {**said, **{key: said[key].replace("*", text) for key in columns}}


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of a message about a word that is none of the choices."""
    choices = list(choices)
    close = difflib.get_close_matches(word, choices, n=1)
    return f"did you mean {close[0]}?" if close else f"choose from {', '.join(choices[:30])}"


def _number(value: Any) -> bool:
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return is_real and abs(value) < 1e300


def _text(value: object) -> bool:
    return isinstance(value, str)


_Rule = tuple[Callable[[Any], bool], str]
_HEIGHT: _Rule = (
    lambda v: _text(v) or (_number(v) and v > 0),
    "a height above 0 in m, or the name of a column of heights",
)
_VALUES: _Rule = (lambda v: _number(v) or _text(v), "numbers or words")
_SWITCH: _Rule = (lambda v: isinstance(v, bool), "true or false")
_COLUMN_RULES: dict[str, _Rule] = {
    "variable": (lambda v: v in VARIABLES, f"one of {', '.join(VARIABLES)}"),
    "height": _HEIGHT,
    "unit": (_text, 'a unit such as "m/s"'),
    "scale": (lambda v: _number(v) and v != 0, "a number other than 0"),
    "offset": (_number, "a number"),
    "missing": _VALUES,
    "flag": (_text, "the name of a column"),
    "keep": _VALUES,
    "discard": _VALUES,
    "neutral": _SWITCH,
    "reference_pressure": (lambda v: _number(v) and (v == 0 or 400 < v < 1100), "hPa, or 0"),
}
_FILE_RULES: dict[str, _Rule] = {
    "columns": (lambda v: isinstance(v, Mapping), "a table of columns"),
    "missing": _VALUES,
    "height": _HEIGHT,
    "time": (_text, "names of columns"),
    "time_format": (_text, 'a format such as "%d.%m.%Y %H:%M"'),
    "date_order": (lambda v: v in ("dmy", "mdy", "ymd"), "dmy, mdy or ymd"),
    "stamp": (lambda v: v in ("start", "middle", "end"), "start, middle or end"),
    "utc_offset": (lambda v: _number(v) and abs(v) <= 24, "hours east of UTC"),
    "label": (_text, "the name of a column"),
    "group": (_text, "the name of a column"),
    "keep_repeats": _SWITCH,
    "keep_flagged": _SWITCH,
    "sheet": (_text, "the name of a sheet"),
    "names": (_text, "names of columns"),
}
_SITE_RULES: dict[str, _Rule] = _FILE_RULES | {
    "z0m": (lambda v: _number(v) and v > 0, "a length above 0 in m"),
    "d": (lambda v: _number(v) and v >= 0, "a length of 0 or more in m"),
    "elevation": (lambda v: _number(v) and -500 < v < 9000, "m above sea level"),
    "kind": (lambda v: v in KINDS, f"one of {', '.join(KINDS)}"),
    "latitude": (lambda v: _number(v) and abs(v) <= 90, "degrees north"),
    "longitude": (lambda v: _number(v) and abs(v) <= 360, "degrees east"),
    "sea_depth": (lambda v: _number(v) and 0 <= v <= 100, "m under the surface"),
    "period": (_text, 'a duration such as "30min"'),
    "features": (_text, "names of columns"),
    "files": (lambda v: isinstance(v, Mapping), "a table of file names"),
}
_LISTS = ("missing", "time", "names", "features", "keep", "discard")


def _builtin(value: Any) -> Any:
    """A NumPy or JAX scalar as Python's."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def _checked(keys: Any, rules: dict[str, _Rule], where: str) -> dict[str, Any]:
    if not isinstance(keys, Mapping):
        raise InputError(f"{where} must be a table with keys among {', '.join(rules)}")
    checked: dict[str, Any] = {}
    for key, value in keys.items():
        if key not in rules and rules is _COLUMN_RULES and isinstance(value, Mapping):
            raise InputError(f'{where}: put a name with a dot in quotes, as in "U_0.5m"')
        if key not in rules:
            raise InputError(f"{where}: unknown key {key!r}; {suggestion(str(key), rules)}")
        if value is None:
            continue
        accepts, expected = rules[key]
        many = key in _LISTS and isinstance(value, Iterable) and not _text(value)
        items = tuple(_builtin(v) for v in (value if many else [value]))
        patterns = (
            [*filter(is_pattern, map(str, value))] if key == "columns" and accepts(value) else ()
        )
        if len(patterns) > MAX_ITEMS or (key == "missing" and len(items) > MAX_ITEMS):
            raise InputError(f"{where}: {key} is past the limit of {MAX_ITEMS} patterns or codes")
        if not all(map(accepts, items)):
            raise InputError(f"{where}: {key} is {repr(value)[:200]}; it must be {expected}")
        checked[key] = items if key in _LISTS else items[0]
    if checked.keys() >= {"keep", "discard"}:
        raise InputError(f"{where} has both keep and discard; give one")
    for key, inner in (("columns", _COLUMN_RULES), ("files", _FILE_RULES)):
        if key in checked:
            checked[key] = {
                str(name): _checked(entry, inner, f'{where}, {key}."{name}"')
                for name, entry in checked[key].items()
            }
    return checked


def _parsed(path: Path) -> dict[str, Any]:
    size = path.stat().st_size if path.is_file() else 0
    content = read_bytes(path) if size <= MAX_SITE_BYTES else b""
    if max(size, len(content)) > MAX_SITE_BYTES:
        raise InputError(
            f"{path.name} is over the limit of {MAX_SITE_BYTES / 1e6:g} MB for a site file; check "
            "that it is one"
        )
    text, cause = as_utf8(content, path.name, []).decode(errors="replace"), "it nests too deeply"
    try:
        if not _DEEP_KEY.search(text):
            return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        cause = str(error) if isinstance(error, ValueError) else cause
    raise InputError(
        f"{path.name} is not valid TOML: {cause}; `jaxsl inspect FILE -o` writes one to edit"
    )


def load_site(
    site: str | os.PathLike | Mapping[str, Any] | None, options: Mapping[str, Any]
) -> SiteKeys:
    """Check a site file, or a mapping with its keys. `options` override it."""
    where, keys = "site", dict(site) if isinstance(site, Mapping) else {}
    if not isinstance(site, str | os.PathLike | Mapping | None):
        raise InputError(
            f"`site=` takes a site file's path or a mapping of its keys, and not a "
            f"{type(site).__name__}; give a roughness as `z0m=` and a displacement as `d=`"
        )
    if site is not None and not isinstance(site, Mapping):
        where, keys = Path(site).name, _parsed(Path(site))
    if (version := keys.pop("format", FORMAT)) not in range(1, FORMAT + 1):
        newer = _number(version) and version > FORMAT
        cure = "upgrade jaxsl" if newer else f"write format = {FORMAT}, without quotes"
        raise InputError(
            f"{where} has format {version!r} and this jaxsl reads formats 1 to {FORMAT}; {cure}"
        )
    keys, given = _checked(keys, _SITE_RULES, where), _checked(options, _SITE_RULES, "options")
    columns = keys.get("columns", {})
    for name, entry in given.get("columns", {}).items():
        columns[name] = columns.get(name, {}) | entry
    version = FORMAT if any(map(is_pattern, given.get("columns", ()))) else version
    return SiteKeys(**{**keys, **given, "columns": columns, "format": version})
