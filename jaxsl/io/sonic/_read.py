"""Raw sonic files as evenly spaced averaging periods."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsl._core.errors import InputError
from jaxsl.io.meanings._column import in_use
from jaxsl.io.meanings._survey import Survey, unused_keys
from jaxsl.io.sonic._columns import ELAPSED, read_channels, survey
from jaxsl.io.sonic._faults import drop_frozen
from jaxsl.io.sonic._grid import FASTEST_RATE, SECOND, USE_RATE, cut, in_order, positions
from jaxsl.io.tables._dates import ORDERS, period_seconds, seconds
from jaxsl.io.tables._open import open_table, source_name
from jaxsl.io.tables._site import load_site
from jaxsl.turbulence._sonic import FEWEST_SAMPLES

_CHANNELS = ("u", "v", "w", "theta")


@dataclasses.dataclass(frozen=True)
class SonicRecord:
    """Raw samples, one averaging period to a row, with NaN where there is none.

    Attributes:
        channels: u, v and w in m/s and theta in K, as `turbulence.analyze_sonic` names them.
        rate: samples per second.
        start: each period's first sample, as a time or, without dates, in seconds.
        notes: what was understood, assumed or left out.
        utc_offset: the hours by which `start` is ahead of UTC, or None if no file states them.
        columns: the names that the channels have in the files.
    """

    channels: dict[str, np.ndarray]
    rate: float
    start: np.ndarray
    notes: list[str]
    utc_offset: float | None = None
    columns: tuple[str, ...] = _CHANNELS


def _are_four(names: Sequence[str]) -> bool:
    return len(names) == len(set(names)) == 4


def _times(found: Survey, zones: list[float]) -> np.ndarray:
    """Dates and times in the first zone that any file has stated, or else elapsed seconds."""
    table, timing = found.table, found.timing
    if timing.times is not None and timing.utc_offset is not None:
        zones.append(timing.utc_offset)
        return timing.times - seconds(np.array(3600 * (zones[-1] - zones[0])))
    if timing.times is not None:
        return timing.times
    used = {column.name for column in in_use(found.columns)}
    for name in filter(ELAPSED.fullmatch, table.frame.columns):
        if table.frame[name].dtype.kind == "f" and name not in used:
            table.notes.append(f"{name} is assumed to count seconds")
            return seconds(table.numbers(name))
    raise InputError(f"{table.source} has no column of dates and times; {USE_RATE}")


def read_sonic(
    paths: str | os.PathLike | Sequence[str | os.PathLike],
    *,
    period: str = "30min",
    align: bool = False,
    rate: float | None = None,
    columns: Sequence[str] | None = None,
    date_order: str | None = None,
    site: str | os.PathLike | Mapping[str, Any] | None = None,
    keep_flagged: bool = False,
) -> SonicRecord:
    """Read one sonic's raw files, join them on time and cut them into periods.

    Samples that are flagged, coded as missing or frozen become NaN.

    Args:
        paths: one file or several, in any order: delimited text, TOA5, TOB1, LI-COR's or NetCDF.
        period: the averaging period. A shorter record is one period of its own length.
        align: start periods on the clock's multiples of `period`, not at the first sample.
        rate: in Hz. If given, times are ignored and the rows are consecutive samples.
        columns: the names of u, v, w and the temperature or speed of sound, if not recognised.
        date_order: dmy, mdy or ymd, for ambiguous dates.
        site: a TOML site file, or a mapping with its keys, for what the files do not say.
        keep_flagged: keep the samples that flags or the sonic's diagnostic reject.

    Returns:
        A record whose `channels` (m/s and K, one period to a row, NaN in gaps) and `rate` go to
        `jaxsl.turbulence.analyze_sonic`, with each period's `start` and the reader's `notes`.
    """
    length = period_seconds(period)
    paths = [paths] if isinstance(paths, str | os.PathLike) else paths
    for wrong, cure in (
        (not paths, "name at least one file"),
        (columns is not None and not _are_four(columns), "`columns=` takes four names: u, v, w, T"),
        (rate is not None and not 1 <= rate <= FASTEST_RATE, "`rate=` is in Hz, from 1 to 10000"),
        (rate is not None and align, "`align=` needs the times that `rate=` ignores; give one"),
        (date_order not in (None, *ORDERS), "`date_order=` is dmy, mdy or ymd"),
    ):
        if wrong:
            raise InputError(cure)

    settings = load_site(site, {"date_order": date_order, "keep_flagged": keep_flagged or None})
    parts, stamps = list[np.ndarray](), list[np.ndarray]()
    notes, zones, at_end = list[str](), list[float](), False
    for path in paths:
        name = source_name(path, None)
        own = settings.for_file(name)
        own = own if rate is None else dataclasses.replace(own, time=(), time_format=None)
        found = survey(open_table(path, name, own), own, columns)
        part, names, understood = read_channels(found)
        notes += [] if parts else unused_keys([found], dataclasses.replace(own, files={}))
        if rate is None:
            stamps.append(_times(found, zones))
            at_end = found.timing.stamp == "end"
        parts.append(part)
        notes += [understood, *(f"{name}: {note}" for note in found.table.notes)]
    if len({*zones}) > 1 or 0 < len(zones) < len(stamps):
        notes.append(
            f"the files' time zones differ or are not all stated; all are now UTC{zones[0]:+g}"
        )
    samples = np.concatenate(parts, axis=1)
    if (blank := np.isnan(samples).all(axis=1)).any():
        channels, sources = (", ".join(np.compress(blank, x)) for x in (_CHANNELS, names))
        cause = next((f" ({note})" for note in notes if " marks " in note or " flag " in note), "")
        raise InputError(
            f"{channels} is always missing in {sources}{cause}; check the files and `columns=`"
        )
    if len({stamp.dtype.kind for stamp in stamps}) > 1:
        raise InputError(f"only some of the files have dates; {USE_RATE}")
    if rate is None:
        samples, times = in_order(samples, np.concatenate(stamps), notes)
    else:
        times = seconds(np.arange(samples.shape[1]) / rate)
        notes.append(f"rows are taken as consecutive samples at {rate:g} Hz")
    if times.size < FEWEST_SAMPLES:
        raise InputError(f"there are {times.size} samples; spectra need at least {FEWEST_SAMPLES}")
    numbers, rate = positions(times, stamps) if rate is None else (np.arange(times.size), rate)

    size = round(length * rate)
    if size < FEWEST_SAMPLES:
        raise InputError(f"{period} holds under {FEWEST_SAMPLES} samples; give a longer `period=`")
    phases = None
    if align:
        since_mark = times.view(np.int64) % round(1e9 * length) * 1e-9
        # The margin keeps a sample that is stamped a little early in its own place.
        phases = np.floor(since_mark * rate + (-0.25 if at_end else 0.25)).astype(np.int64) % size
    row, place, size = cut(numbers, size, phases)
    if (row[-1] + 1) * size > 50 * times.size + 10**6:
        raise InputError(
            f"the samples are too scattered for periods of {period}; shorten `period=`"
        )
    grid = np.full((4, row[-1] + 1, size), np.nan)
    grid[:, row, place] = samples
    if frozen := drop_frozen(grid, rate):
        notes.append(f"frozen samples, which only repeat the one before, left out: {frozen}")
    firsts = np.flatnonzero(np.diff(row, prepend=-1))
    start = times[firsts] - seconds(place[firsts] / rate)
    return SonicRecord(
        dict(zip(_CHANNELS, grid, strict=True)),
        float(rate),
        start if start.dtype.kind == "M" else start / SECOND,
        list(dict.fromkeys(notes)),
        zones[0] if zones else None,
        tuple(names),
    )
