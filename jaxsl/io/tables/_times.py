"""Find the columns of a table that say when each record was taken and what it is called."""

import dataclasses
import datetime
import re
import zoneinfo

import numpy as np
import pandas as pd

from jaxsl._core.errors import InputError
from jaxsl.io.tables import _dates
from jaxsl.io.tables._dates import Stamps, Unreadable, seconds
from jaxsl.io.tables._header import is_value
from jaxsl.io.tables._names import plain
from jaxsl.io.tables._site import SiteKeys, suggestion
from jaxsl.io.tables._table import LABELS, FileTable

_ZONE = "(utc|gmt|local|lst|lt|[a-z]{1,3}[sde]t)?"
_STAMPS = {
    "start": "start starting begin beginning",
    "middle": "mid middle midpoint centre center",
    "end": "end ending",
}
_PLACES = re.compile(r"(site|station|tower|mast)([ _.]?(id|name|code))?", re.IGNORECASE)
_SECONDS = re.compile(r"(?i:sec(ond)?s?)|ss")  # With a capital, Ss is a salinity.
_ROLES = {
    role: re.compile(f"{_ZONE}({pattern}){_ZONE}")
    for role, pattern in {
        "stamp": "(start|end)?(timestamp|datetime|dateandtime|tmstamp|datumzeit|datumuhrzeit|"
        "zeitstempel|dateheure|fechahora|validtime|epoch|unixtime)(start|end|begin)?",
        "date": "(start|end)?(date|datum|fecha|yyyymmdd)(start|end)?",
        "clock": "(start|end)?(time|zeit|uhrzeit|heure|hora|tid|tijd|timeofday)(start|end)?",
        "year": "year|yr|yyyy|yy|jahr",
        "month": "month|mon|mo|monat",
        "day": "day|dy|dom|dayofmonth|tag",
        "doy": r"doy|jd|jday|julianday|decimalday|decday|yday|dayof(year|\d{4})",
        "hour": "hour|hh|hr|hhmm|hrmin|hourminute|stunde",
        "minute": "minute|min|mn|mm|mi",
    }.items()
}


@dataclasses.dataclass
class Timing:
    """What identifies the records of one table."""

    columns: list[str] = dataclasses.field(default_factory=list)
    times: np.ndarray | None = None
    stamp: str | None = None  # the place of each time in its averaging period
    utc_offset: float | None = None
    undecided: str = ""  # why the order of day and month is not known
    counter: np.ndarray | None = None  # tells records apart where there are no full times
    labels: np.ndarray | None = None
    groups: np.ndarray | None = None
    said: list[str] = dataclasses.field(default_factory=list)

    def select(self, rows: np.ndarray) -> "Timing":
        """The same for some records."""
        arrays = {k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return dataclasses.replace(self, **arrays)

    def keys(self) -> np.ndarray | None:
        """A number for each record, shared by those with one time and label; None without both."""
        parts = [part for part in (self.times, self.counter, self.labels) if part is not None]
        keys = None
        for part in parts:
            index, distinct = pd.factorize(part, use_na_sentinel=False)
            keys = index if keys is None else pd.factorize(keys * len(distinct) + index)[0]
        return keys


def column_named(table: FileTable, name: str, purpose: str) -> str:
    """The column that a site file means, in any letter case."""
    columns = list(table.frame.columns)
    found = [c for c in columns if c == name] or [c for c in columns if c.lower() == name.lower()]
    if not found:
        raise InputError(
            f"{table.source} has no column {name!r} for {purpose}; {suggestion(name, columns)}"
        )
    return found[0]


def cell_texts(column: pd.Series) -> np.ndarray:
    """A column as text, empty where missing, and with whole numbers written as such."""
    if column.dtype.kind == "f" and not (column % 1).any():
        column = column.astype("Int64")
    index, distinct = pd.factorize(column)
    return np.array([*(str(value).strip() for value in distinct), ""])[index]


def _roles(table: FileTable, names: list[str]) -> dict[str, str]:
    roles: dict[str, str] = {}
    for name in sorted(names, key=lambda name: "end" in name.lower()):
        bare = re.sub(r"[(\[].*?[)\]]|[^a-z0-9]", "", plain(name))
        role = next((role for role, pattern in _ROLES.items() if pattern.fullmatch(bare)), "")
        if role and (_first_text(table.frame[name]) or table.frame[name].notna().any()):
            roles.setdefault(role, name)
    # These count only beside a year, since mm is also a minute and dd a direction.
    for short, role in (("mm", "month"), ("dd", "day")):
        found = [name for name in names if name.lower() == short]
        if found and "year" in roles and "doy" not in roles and role not in roles:
            roles[role] = name = min(found)
            if roles.get("minute") == name:
                others = [n for n in names if n != name and _ROLES["minute"].match(n.lower()[:3])]
                roles = {k: v for k, v in roles.items() if k != "minute"}
                roles |= {"minute": others[0]} if others else {}
    return roles


def _first_text(column: pd.Series) -> str:
    if column.dtype.kind in "fiub":
        return ""
    head = column.iloc[:100].dropna()
    return str(next(iter(head if len(head) else column.dropna()), "")).strip()


def _is_clock(column: pd.Series) -> bool:
    return bool(re.fullmatch(r"\d\d?[:h][\d:.,]+\s*[a-zA-Z.]*([-+][\d:]+)?", _first_text(column)))


def _has_dates(column: pd.Series) -> bool:
    text = _first_text(column)
    if re.fullmatch(r"[-+]?([\d.]+,|[\d,]+\.)\d+", text):  # 1.013,2
        return False
    in_figures = is_value(text) and len(re.findall(r"\d+", text)) > 2
    return column.dtype.kind == "M" or in_figures or bool(_dates.IN_WORDS.match(text))


def _stamps(table: FileTable, name: str, site: SiteKeys) -> Stamps | None:
    column = table.frame[name]
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        utc = column.dt.tz_convert(None).dt.as_unit("ns")
        offset = (column.dt.tz_localize(None) - utc).dropna().iloc[0]
        return Stamps((utc + offset).to_numpy(), offset.total_seconds() / 3600)
    if column.dtype.kind == "M":
        return Stamps(column.dt.as_unit("ns").to_numpy())
    if column.dtype.kind in "fiu" or re.fullmatch(r"[\d]+([.,]\d+)?", _first_text(column)):
        return _dates.from_numbers(table.numbers(name), name)
    if column.dtype.kind == "m" or _is_clock(column):
        return None
    try:
        return _dates.timestamps(column, _first_text(column), site.date_order)
    except Unreadable:
        if _has_dates(column) or site.time:
            raise
        return None


def _time_of_day(
    table: FileTable, roles: dict[str, str]
) -> tuple[list[str], np.ndarray, np.ndarray]:
    name = roles.get("clock") or roles["hour"]
    column, no_zone = table.frame[name], np.full(len(table.frame), np.nan)
    if column.dtype.kind == "m":
        return [name], column.to_numpy(), no_zone
    if _is_clock(column):
        index, distinct = pd.factorize(column.fillna("").astype(str))
        return [name], *_dates.clocks(index, list(distinct))
    hours, minutes = table.numbers(name), roles.get("minute")
    # One hour of 25 among 1, 2, 3 is a mistake, where 0, 30, 100 count hours and minutes.
    in_hours = name == roles.get("hour") and np.nanmax(hours) < 100 and (hours % 5 > 0).any()
    if np.nanmax(hours) > 24 and not in_hours:
        clock = hours * (100 if np.nanmax(hours) < 1e4 else 1)
        elapsed = _dates.since_midnight(clock // 1e4, clock // 100 % 100, clock % 100)
        return *_with_seconds(table, [name], np.round(elapsed)), no_zone
    _dates.since_midnight(hours, 0, 0)
    used = [name, minutes] if minutes else [name]
    try:
        elapsed = _dates.since_midnight(hours, table.numbers(minutes) if minutes else 0, 0)
    except Unreadable as error:
        raise _not_a_time(table, used[-1], error) from None
    return *_with_seconds(table, used, np.round(elapsed)), no_zone


def _with_seconds(
    table: FileTable, used: list[str], elapsed: np.ndarray
) -> tuple[list[str], np.ndarray]:
    """Add the seconds of a column that follows whole minutes."""
    names = [*table.frame.columns, ""]
    after = names[names.index(used[-1]) + 1]
    if _SECONDS.fullmatch(after) and not (np.nan_to_num(elapsed) % 60).any():
        own = table.numbers(after)
        if not ((own < 0) | (own >= 61)).any():
            return [*used, after], seconds(elapsed + own)
    return used, seconds(elapsed)


def _not_a_time(table: FileTable, name: str, error: Unreadable) -> InputError:
    cause = error.cause or (
        "is not a date or time like those above it; correct it, or set `date_order=`, or "
        "`time_format` in a site file"
    )
    cell = str(table.frame[name][error.row])[:40]
    return InputError(f"{table.where(name, error.row)}: {cell!r} {cause}")


def _as_written(table: FileTable, names: list[str], form: str) -> list[np.ndarray]:
    """The texts of these columns, with the zeros that were lost where they were read as numbers."""
    parts = [cell_texts(table.frame[name]) for name in names]
    shapes = datetime.datetime(2001, 11, 11, 11, 11, 11).strftime(form).split()
    for i, (name, shape) in enumerate(zip(names, shapes, strict=False)):
        if table.frame[name].dtype.kind in "fiu" and re.fullmatch(r"\d+(\.\d+)?", shape):
            style = f"0{len(shape)}.{len(shape.partition('.')[2])}f"
            exact = "." in shape or not (table.frame[name] % 1).any()
            parts[i] = (
                np.array([t and format(float(t), style) for t in parts[i]]) if exact else parts[i]
            )
    return parts


def _clock_by_its_values(table: FileTable, days: np.ndarray) -> dict[str, str]:
    """Where dates repeat, the first column of times of day that tells their records apart."""
    dates = len(pd.unique(days))
    for name, column in table.frame.items():
        # Named after its zone, it may hold numbers such as 1330.
        is_zone = re.fullmatch("utc|gmt|local|lst|(ak|[ecmph])st|[cm]e[tz]", str(name).lower())
        if (_is_clock(column) or is_zone) and len(table.frame.groupby([days, name])) > dates:
            return {"clock": str(name)}
    return {}


def _mend_midnights(times: np.ndarray, notes: list[str]) -> np.ndarray:
    """Some loggers give the 00:00 that ends a day the date of that day."""
    steps, day = np.diff(times), np.timedelta64(1, "D")
    back = np.flatnonzero(steps < 0 * day)
    forward = steps[steps > 0 * day] if back.size else back
    if len(forward) <= len(back):
        is_newest_first = len(back) > (steps > 0 * day).sum() > 0
        return _mend_midnights(times[::-1], notes)[::-1] if is_newest_first else times
    at_midnight = times[back + 1] == times[back].astype("M8[D]")
    late = back[at_midnight & (steps[back] + day <= np.sort(forward)[len(forward) // 2])] + 1
    if late.size:
        notes.append(f"times of 00:00 that end their day, moved to the next midnight: {late.size}")
        times = times.copy()
        times[late] += day
    return times


def _find_stamps(
    table: FileTable, site: SiteKeys, roles: dict[str, str], used: list[str]
) -> Stamps | None:
    """Full times from one column or several. `used` names those being read, for a message."""
    if site.time and site.time_format:
        used[:] = [column_named(table, name, "the time") for name in site.time]
        parts = _as_written(table, used, site.time_format)
        texts = pd.Series([" ".join(row) for row in zip(*parts, strict=True)])
        try:
            parsed = pd.to_datetime(texts, format=site.time_format, errors="coerce", utc=True)
        except (ValueError, re.error) as error:
            raise InputError(f"time_format {site.time_format!r} is unusable: {error}") from None
        if (wrong := parsed.isna() & (texts.str.strip() != "")).any():
            raise Unreadable(int(np.argmax(wrong)))
        times = parsed.dt.tz_convert(None).dt.as_unit("ns").to_numpy()
        return Stamps(times, 0.0 if "%z" in site.time_format.lower() else None)
    stamps = None
    for name in dict.fromkeys(roles[role] for role in ("stamp", "date", "clock") if role in roles):
        used[:] = [name]
        if stamps := _stamps(table, name, site):
            break
    if not stamps and "year" in roles and ("doy" in roles or "day" in roles):
        fields = ("year", "month", "day") if {"month", "day"} <= {*roles} else ("year", "doy")
        used[:] = [roles.get(field) or roles["day"] for field in fields]
        year, *month, day = (table.numbers(name) for name in used)
        stamps = Stamps(_dates.from_fields(year, month[0] if month else None, day))
    if not stamps:
        return None
    roles = {role: name for role, name in roles.items() if name not in used}
    unnamed = (name for name in table.frame.columns if name.startswith("column "))
    if beside := next((name for name in unnamed if _is_clock(table.frame[name])), None):
        roles["clock"] = beside  # Spaces have parted a date from its time.
    known = stamps.times[~np.isnat(stamps.times)]
    whole_days = all((part == part.astype("M8[D]")).all() for part in (known[:50], known))
    if whole_days and not {"clock", "hour"} & {*roles} and site.time is None:
        roles |= _clock_by_its_values(table, stamps.times)
    if ("clock" in roles or "hour" in roles) and whole_days:
        before, used[:] = list(used), [roles.get("clock") or roles["hour"]]
        names, *clock = _time_of_day(table, roles)
        used[:] = before + names
        stamps = _dates.on_one_clock(stamps, *clock)
    return stamps


def _words(name: str) -> list[str]:
    """The whole words that qualify the name of a time: "end" in EndTime, but not in calendar."""
    parted = plain(re.sub("(?<=[a-z])(?=[A-Z])", " ", name))
    return re.findall("[a-z]+", re.sub("time|stamp|date|period|interval", " ", parted))


def _stamp_of(table: FileTable, name: str) -> str | None:
    """Where in its averaging period the format puts a time."""
    words = [*_words(name), *_words(table.said.get("stamp", ""))]
    return next((stamp for w in words for stamp in _STAMPS if w in _STAMPS[stamp].split()), None)


def _zone_in(names: list[str], table: FileTable) -> float | None:
    """Hours east of UTC, from the header or from a name such as time_utc or "Time (UTC+01:00)"."""
    text = " ".join(f"{name} {table.units.get(name, '')}" for name in names)
    found = re.search(r"(?:utc|gmt)\s?([-+]\d\d?:?(?:\d\d)?)(?!\d)", plain(text))
    if offset := found[1] if found else table.said.get("utc_offset"):
        return _dates.hours_east(offset)
    named = (word for word in _words(text) if word in _dates.ZONES and len(word) > 2)
    return _dates.ZONES.get(next(named, ""))


def _in_named_zone(stamps: Stamps, name: str) -> Stamps:
    """Times of a zone such as Europe/Berlin, all with the offset of the first."""
    try:
        local = pd.DatetimeIndex(stamps.times).tz_localize(
            zoneinfo.ZoneInfo(name), ambiguous="infer", nonexistent="NaT"
        )
    except Exception:  # The errors of an unknown zone and of a doubtful hour differ by version.
        return stamps._replace(note=f"the times could not be placed in their zone, {name}")
    hours = (stamps.times - local.tz_convert(None).to_numpy()) / np.timedelta64(1, "h")
    return _dates.on_one_clock(stamps, seconds(np.zeros(1)), hours)


def _tells_apart(column: pd.Series) -> bool:
    return column.dtype.kind != "f" and len({str(v).strip() for v in column.dropna().unique()}) > 1


def read_timing(table: FileTable, site: SiteKeys) -> Timing:
    """The times, labels and groups of a table's records."""
    given = [column_named(table, name, "the time") for name in site.time or ()]
    names = given if site.time is not None else list(table.frame.columns)
    roles = _roles(table, names)
    # A column called time that holds dates too needs no other, unless they are pandas' filler.
    clock = table.frame[roles["clock"]] if "clock" in roles else pd.Series([0])
    if _has_dates(clock) and not _is_clock(clock) and not re.match("1899|1900", _first_text(clock)):
        roles.setdefault("stamp", roles.pop("clock"))
    if given and not {"stamp", "date", "year", "doy"} & {*roles}:
        roles = dict(zip(("date", "clock"), given, strict=False))
    elif not {"stamp", "date", "year"} & {*roles}:
        dated = (n for n in names if _has_dates(table.frame[n]) and not _is_clock(table.frame[n]))
        roles |= {"stamp": name} if (name := next(dated, None)) else {}
    if site.time_format and not site.time:
        named = tuple(roles[role] for role in ("date", "clock") if role in roles)
        site = dataclasses.replace(site, time=(roles["stamp"],) if "stamp" in roles else named)
    timing = Timing()
    try:
        stamps = _find_stamps(table, site, roles, timing.columns)
    except Unreadable as error:
        raise _not_a_time(table, timing.columns[-1], error) from None
    if stamps and stamps.utc_offset is None and "zone" in table.said:
        stamps = _in_named_zone(stamps, table.said["zone"])
    if stamps:
        timing.times = _mend_midnights(stamps.times, table.notes)
        timing.utc_offset = stamps.utc_offset
        if timing.utc_offset is None:
            timing.utc_offset = _zone_in(timing.columns, table)
        timing.stamp = site.stamp or _stamp_of(table, timing.columns[0])
        timing.undecided = stamps.note * stamps.undecided
        timing.said.append(f"time from {' and '.join(timing.columns)}")
        table.notes += [stamps.note] if stamps.note else []
        if blank := np.isnat(stamps.times).sum():
            table.notes.append(f"records with no time: {blank}")
    else:
        _count_without_dates(table, roles, timing)
    if site.utc_offset is not None:
        timing.utc_offset = site.utc_offset
    if stamps and timing.utc_offset:
        timing.said.append(f"in UTC{timing.utc_offset:+g}")
    label = site.label or next(filter(LABELS.fullmatch, table.frame.columns), None)
    places = (name for name in table.frame.columns if _PLACES.fullmatch(name))
    if not label and (label := next((n for n in places if _tells_apart(table.frame[n])), None)):
        table.notes.append(f"{label} has several values, which are read as one site's records")
    for field, wanted in (("labels", label), ("groups", site.group)):
        if wanted:
            timing.columns.append(name := column_named(table, wanted, field))
            setattr(timing, field, cell_texts(table.frame[name]))
            timing.said.append(f"{field} from {name}")
    return timing


def days_of_the_year(table: FileTable, timing: Timing) -> np.ndarray | None:
    """Each record's day in UTC with its fraction, counted on past New Year; None if not known."""
    hours = timing.utc_offset or 0
    if timing.times is not None:
        utc = timing.times - seconds(np.array(3600 * hours))
        return (utc - np.nanmin(utc).astype("M8[Y]")) / np.timedelta64(1, "D") + 1
    roles = _roles(table, timing.columns)
    # Beside a month, a day is that of the month.
    if not (name := roles.get("doy") or ("month" not in roles and roles.get("day"))):
        return None
    days = table.numbers(name) - hours / 24
    if (np.nan_to_num(table.numbers(name)) % 1).any():
        return days
    if not {"clock", "hour"} & {*roles}:
        return None
    try:
        return days + _time_of_day(table, roles)[1] / np.timedelta64(1, "D")
    except Unreadable as error:
        raise _not_a_time(table, roles.get("clock") or roles["hour"], error) from None


def _count_without_dates(table: FileTable, roles: dict[str, str], timing: Timing) -> None:
    """Days of the year, or times of day: no calendar, but they tell records and days apart."""
    timing.columns = list(dict.fromkeys(roles.values()))
    day = roles.get("doy") or roles.get("day")
    if day and any(is_value(str(cell).strip()) for cell in table.frame[day].dropna()[:20]):
        timing.groups = cell_texts(pd.Series(np.floor(table.numbers(day))))
        timing.said.append(f"days from {day}")
    if timing.columns:
        by_time = table.frame.groupby(timing.columns, sort=False, dropna=False)
        timing.counter = by_time.ngroup().to_numpy()
    if timing.columns and timing.groups is None:
        timing.said.append(f"no dates found in {', '.join(timing.columns)} (see `time_format`)")
