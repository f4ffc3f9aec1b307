"""Dates and times of day, as people and loggers write them."""

import contextlib
import datetime
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsl._core.errors import InputError

NO_TIME = np.datetime64("NaT", "ns")
ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_SPELLINGS = "jan|feb fev|mar mrz|apr avr|may mai|jun|jul|aug|sep|oct okt|nov|dec dez"
_MONTHS = {name: i for i, names in enumerate(_SPELLINGS.split("|"), 1) for name in names.split()}
_MONTH = rf"({'|'.join(_MONTHS)})[a-z]*\.?"
IN_WORDS = re.compile(rf"(\d\d?\.? {_MONTH}|{_MONTH} \d\d?),? \d{{4}}\b", re.IGNORECASE)
_CLOCK = re.compile(
    r"(\d{1,2})[:h.](\d\d)(?:[:.](\d\d(?:[.,]\d+|:\d{3})?))?\s*(?:([ap])(?:\.?m\.?)?(?![a-z]))?"
    r"\s*(z|[a-z]{2,5})?\s*([-+]\d\d?:?(?:\d\d)?)?"
)
_ZONES_AT = {
    **{-10: "hst", -9: "akst", -8: "pst akdt", -7: "mst pdt", -6: "mdt", -5: "est cdt", -4: "edt"},
    **{0: "z ut utc gmt wet", 1: "cet mez west", 2: "cest mesz eet sast", 3: "eest msk"},
    **{8: "awst", 9: "jst kst", 10: "aest", 11: "aedt", 12: "nzst", 13: "nzdt"},
}
ZONES = {name: float(hours) for hours, names in _ZONES_AT.items() for name in names.split()}
# These names stand for several zones, and are known only beside their other season's.
_SEASONAL = {("bst", "gmt"): 1.0, ("ist", "gmt"): 1.0, ("cst", "cdt"): -6.0}
_PERIOD = re.compile(r"(\d+\.?\d* ?(s|sec|second|m|min|minute|h|hr|hour|d|day) ?)+")
_LONGEST = 64  # This many bytes of a timestamp are read.
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?")


class Unreadable(ValueError):
    """The text in this row is no date or time."""

    def __init__(self, row: int, cause: str = "") -> None:
        self.row, self.cause = row, cause


class Stamps(NamedTuple):
    """Times on the file's own clock, and what had to be decided to get them."""

    times: np.ndarray
    utc_offset: float | None = None
    note: str = ""
    undecided: bool = False


def seconds(values: np.ndarray) -> np.ndarray:
    """Seconds as durations, to the microsecond; NaN gives NaT."""
    return np.round(values * 1e6).astype("timedelta64[us]").astype("timedelta64[ns]")


def period_seconds(text: str) -> float:
    """The length of an averaging period such as 30min, 600 s or 1h30min."""
    singular = re.sub(r"(?<=[a-z]{2})s\b", "", str(text).strip().lower())
    with contextlib.suppress(ValueError, OverflowError):
        if _PERIOD.fullmatch(singular):  # Without a unit, pandas would count nanoseconds.
            length = pd.Timedelta(re.sub("d(?!a)(?<!nd)", "day", singular)).total_seconds()
            if length > 0:
                return length
    raise InputError(f"the period {text!r} is not a duration; write it as 30min, 600s or 1h")


def hours_east(text: str) -> float:
    """An offset from UTC such as -6, +05:30, 0530 or 5.5, in hours."""
    found = re.match(r"([-+]?)(\d\d??(?:\.\d+)?):?(\d\d)?(?!\d)", text)
    assert found, text
    return float(f"{found[1]}1") * (float(found[2]) + int(found[3] or 0) / 60)


def zone_text(utc_offset: float | None) -> str:
    """An offset as it follows an ISO time, such as +05:30; nothing for UTC or an unknown zone."""
    hours, minutes = divmod(round(60 * abs(utc_offset or 0)), 60)
    return f"{'-+'[utc_offset > 0]}{hours:02}:{minutes:02}" if utc_offset else ""


def since_midnight(hour: Any, minute: Any, second: Any) -> np.ndarray:
    """Seconds from the fields of a time of day. 24:00 ends a day, and a leap second is allowed."""
    total = np.asarray(3600 * hour + 60 * minute + second)
    wrong = (total > 86400) | (hour < 0) | (minute < 0) | (minute >= 60) | (second >= 61)
    if np.any(wrong):
        raise Unreadable(int(np.argmax(wrong)))
    return total


def _clock(text: str) -> tuple[float, str, float] | None:
    """Seconds since midnight, the name of the zone, and the hours east of UTC if written out."""
    text = text.strip().lower().replace("−", "-")
    if re.fullmatch(r"\d{3,4}|\d{6}", text):
        text = ":".join(re.findall("..", text.zfill(4)))
    found = _CLOCK.fullmatch(text or "0:00")
    if not found or (found[4] == "a" and int(found[1]) > 12):
        return None
    hour = int(found[1]) % 12 + 12 * (found[4] == "p") if found[4] else int(found[1])
    offset = hours_east(found[6]) if found[6] else np.nan
    try:
        clock = since_midnight(hour, int(found[2]), float(re.sub("[,:]", ".", found[3] or "0")))
    except Unreadable:
        return None
    return float(clock), found[5] or "", offset


def clocks(index: np.ndarray, distinct: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """For each time of day `distinct[index]`, the time since midnight and hours east of UTC."""
    parsed = [_clock(text) for text in distinct]
    if None in parsed:
        raise Unreadable(int(np.argmax(index == parsed.index(None))))
    clock, names, written = zip(*filter(None, parsed), strict=True)
    zones = ZONES | {name: hours for (name, other), hours in _SEASONAL.items() if other in names}
    offsets = np.where(np.isnan(written), [zones.get(name, np.nan) for name in names], written)
    unknown = np.isnan(offsets) & (np.array(names) != "")
    if unknown.any() and len({*names} - {""}) > 1:
        cause = "is in another zone than the others, whose name is not known; write offsets"
        raise Unreadable(int(np.argmax(unknown[index])), f"{cause} such as +01:00")
    return seconds(np.array(clock))[index], offsets[index]


def _date(text: str, order: str) -> np.datetime64 | None:
    text = re.sub(r"(?<=\d)(st|nd|rd|th|t$)", "", text.strip().lower())
    if not text or text in ("nan", "nat", "na", "-9999"):
        return NO_TIME
    parts = re.findall(r"\d+", text)
    months = [_MONTHS[word[:3]] for word in re.findall("[a-z]+", text) if word[:3] in _MONTHS]
    if len(parts) == 1 and len(parts[0]) == 8:
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    if months and len(parts) == 2:
        parts, order = [parts[0], str(months[0]), parts[1]], "ymd" if order == "ymd" else "dmy"
    if len(parts) != 3:
        return None
    fields = dict(zip("ymd" if len(parts[0]) == 4 else order, parts, strict=True))
    year = int(fields["y"])
    if len(fields["y"]) == 2:
        year += 1900 if year >= 50 else 2000
    try:
        day = datetime.date(year, int(fields["m"]), int(fields["d"]))
    except (ValueError, OverflowError):
        return None
    return np.datetime64(day, "ns") if 1700 < year < 2250 else None


def dates(index: np.ndarray, distinct: Sequence[str], order: str | None) -> Stamps:
    """Dates in one order for the whole column: the only one that fits, or the most compact."""
    readings: dict[str, np.ndarray] = {}
    furthest = 0
    for candidate in [order] if order else ORDERS:
        parsed = [_date(text, candidate) for text in distinct]
        failed = [i for i, day in enumerate(parsed) if day is None]
        days = np.array([] if failed else parsed, dtype="datetime64[ns]")
        if failed:
            furthest = max(furthest, failed[0])
        elif not any(np.array_equal(days, other, equal_nan=True) for other in readings.values()):
            readings[candidate] = days
    if not readings:
        raise Unreadable(int(np.argmax(index == furthest)))
    if len(readings) == 1:
        return Stamps(next(iter(readings.values()))[index])
    spans = {key: np.ptp(days[~np.isnat(days)].astype("M8[D]")) for key, days in readings.items()}
    best, second = sorted(spans, key=lambda key: spans[key])[:2]
    undecided = not 5 * spans[best] < spans[second]
    reason = "" if undecided else ", which keeps the records closest together"
    note = (
        f"dates such as {next(text for text in distinct if text).strip()} are ambiguous; assumed "
        f"{ORDERS[best]}{reason}; `date_order=` sets dmy, mdy or ymd"
    )
    return Stamps(readings[best][index], None, note, undecided)


def on_one_clock(stamps: Stamps, clock: np.ndarray, offsets: np.ndarray) -> Stamps:
    """Add times of day to dates. A zone that changes, as with summer time, becomes the first."""
    times = stamps.times + clock
    stated = offsets[np.isfinite(offsets)]
    if not stated.size:
        return stamps._replace(times=times)
    times = times - seconds(3600 * np.nan_to_num(offsets - stated[0]))
    changes = f"the time zone changes; all times are now UTC{stated[0]:+g}" * bool(np.ptp(stated))
    note = "; ".join(filter(None, (stamps.note, changes)))
    return Stamps(times, float(stated[0]), note, stamps.undecided)


def _distinct(grid: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """`pandas.factorize` for rows of bytes, eight at a time; NUL bytes are padding."""
    index = np.zeros(len(grid), np.intp)
    for word in grid.view(np.uint64).T:
        if (word != word[0]).any():
            own, values = pd.factorize(word)
            index = pd.factorize(index * len(values) + own)[0] if index.any() else own
    rows = np.empty(index.max() + 1, np.intp)
    rows[index] = np.arange(len(grid))
    return index, [row.tobytes().strip(b"\0").decode(errors="replace") for row in grid[rows]]


def _parted(texts: Any) -> Iterator[tuple[np.ndarray, list[str]]]:
    """The dates and then the times of day, which start two places before the first colon."""
    width = 8 * min(max(map(len, texts)) // 8 + 1, _LONGEST // 8)
    try:
        packed = np.array(texts, f"S{width}")
    except UnicodeEncodeError:
        packed = np.array([text.encode() for text in texts], f"S{_LONGEST}")
    grid = packed.view(np.uint8).reshape(len(texts), -1)
    cuts = (grid == ord(":")).argmax(axis=1) - 2
    cuts = np.where(cuts < 0, _LONGEST, cuts).astype(np.uint8)
    day = grid * (np.arange(grid.shape[1], dtype=np.uint8) < cuts[:, None])
    return map(_distinct, (day, grid - day))


def timestamps(column: pd.Series, first: str, order: str | None) -> Stamps:
    """Dates like the `first`, with or without times. Each distinct part is parsed once."""
    if _ISO.fullmatch(first) and isinstance(column.iloc[-1], str):
        try:
            parsed = pd.to_datetime(column, format="ISO8601", cache=False)
            if parsed.dt.tz is None:
                return Stamps(parsed.dt.as_unit("ns").to_numpy())
        except ValueError:  # It may be 24:00, or another style further down.
            pass
    texts: Any = column.to_numpy(dtype=object, na_value="")
    if column.dtype == object:
        texts = [str(text) for text in texts]
    if re.match(r"\d\d?:", first) or re.search(r":\d\d \d{4}$", first):  # The time is not last.
        clock = r"(.*?)(\d\d?:[\d:.]+(?:\s?[apAP][mM])?)(.*)"
        texts = [re.sub(clock, r"\1 \3 \2", text) for text in texts]
    elif ":" not in first and re.search(r"\d[ T_](\d{4}|\d{6}|\d\d?[.h]\d\d)$", first):
        clock = r"[ T_](\d\d?)[.h]?(\d\d)(\d\d)?\s*$"
        texts = [re.sub(clock, r" \1:\2:\3", text).removesuffix(":") for text in texts]
    days, times_of_day = _parted(texts)
    return on_one_clock(dates(*days, order), *clocks(*times_of_day))


def from_fields(year: np.ndarray, month: np.ndarray | None, day: np.ndarray) -> np.ndarray:
    """Dates from numbers. Without months, days count through the year. They may have fractions."""
    century = np.where(year >= 50, 1900, 2000)
    year = year + century * (year < 100)
    given = np.isfinite(year + day + (0 if month is None else month))
    months = np.ones(len(day)) if month is None else month
    sound = (year > 1700) & (year < 2250) & (year % 1 == 0) & np.isin(months, range(1, 13))
    starts = np.where(sound, 12 * (year - 1970) + months - 1, 0).astype(int).astype("M8[M]")
    first = pd.DatetimeIndex(starts.astype("M8[ns]"))
    length = np.asarray(365 + first.is_leap_year if month is None else first.days_in_month)
    fractional = bool((day[given] % 1).any())  # Then day 366.0 is the midnight that ends a year.
    sound &= (day >= 1) & (day <= length + fractional)
    if (given & ~sound).any():
        raise Unreadable(int(np.argmax(given & ~sound)))
    return starts + seconds(np.where(sound, _on_the_clock(86400 * (day - 1)), np.nan))


def _on_the_clock(elapsed: np.ndarray) -> np.ndarray:
    """Seconds from decimal days, less the error of their rounding: 0.0417 days is one hour."""
    days = elapsed[np.isfinite(elapsed)] / 86400
    places = next((n for n in range(2, 6) if np.allclose(days, days.round(n), 0, 1e-9)), 5)
    error = 86400 * 10.0**-places  # It is a whole digit, since some writers cut decimals off.
    for step in (3600, 1800, 900, 600, 300, 60):
        rounded = step * np.round(elapsed / step)
        if step > 3 * error and not (abs(rounded - elapsed) > error).any():
            return rounded
    return np.round(elapsed)


def from_numbers(values: np.ndarray, name: str) -> Stamps | None:
    """YYYYMMDD with up to HHMMSS, Unix time or a spreadsheet's days; None for anything else."""
    known = values[np.isfinite(values)]
    if not known.size:
        return None
    low, high = known.min(), known.max()
    for digits in (0, 2, 4, 6):
        if low >= 1900e4 * 10**digits and high < 2100e4 * 10**digits:
            day, clock = np.divmod(values * 10 ** (6 - digits), 1e6)
            month, hour = day // 100 % 100, clock // 1e4
            if np.sum((month <= 12) & (hour <= 24)) >= known.size / 2:
                clock = since_midnight(hour, clock // 100 % 100, clock % 100)
                return Stamps(from_fields(day // 1e4, month, day % 100) + seconds(clock))
    for per_second in (1, 1000):
        if low > 3e8 * per_second and high < 4e9 * per_second:
            times = np.datetime64("1970") + seconds(values / per_second)
            return Stamps(times, 0.0, f"{name} is assumed to be Unix time")
    if low > 15e3 and high < 75e3 and ("date" in name.lower() or (known % 1).any()):
        times = np.datetime64("1899-12-30") + seconds(_on_the_clock(86400 * values))
        return Stamps(times, None, f"{name} is assumed to count days as a spreadsheet does")
    return None
