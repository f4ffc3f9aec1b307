"""Put several files on one clock and one list of records, and average over a longer period."""

import dataclasses
import math

import numpy as np
import pandas as pd

from jaxsl._core.errors import InputError
from jaxsl.io.meanings._survey import said_once
from jaxsl.io.tables._dates import period_seconds, seconds
from jaxsl.io.tables._lines import listing
from jaxsl.io.tables._times import Timing
from jaxsl.io.towers._records import Channel, Recording

_PLACE = {"start": 0.0, "middle": 0.5, "end": 1.0}
_COVERAGE = 2 / 3


def _duration(length: float) -> str:
    return f"{length / 60:g}min" if length >= 60 else f"{length:g}s"


def _times(records: Recording) -> np.ndarray:
    assert records.timing.times is not None
    return records.timing.times


def _step(records: Recording) -> float | None:
    """The usual seconds between records, if there is a usual number."""
    gaps = np.round(np.diff(np.unique(_times(records))) / np.timedelta64(1, "s"), 3)
    lengths, counts = np.unique(gaps, return_counts=True)
    regular = gaps.size and counts.max() > 0.5 * gaps.size
    return float(lengths[counts.argmax()]) if regular else None


def _with_times(records: Recording, alone: bool) -> Recording:
    if records.timing.times is None:
        raise InputError(
            f"{records.source} has no dates and times, which joining and averaging need; name its "
            "`time` columns and their `time_format` in a site file"
        )
    if records.timing.undecided and not alone:
        example = records.timing.undecided.split(";")[0]
        raise InputError(f"{records.source}: {example}; set `date_order=` to dmy or mdy")
    timed = ~np.isnat(records.timing.times)
    if timed.all():
        return records
    records.notes.append(f"records with no time left out: {(~timed).sum()}")
    sensors = [sensor.select(timed) for sensor in records.sensors]
    return Recording(records.source, records.timing.select(timed), sensors, records.notes)


def _mean(values: np.ndarray, bins: np.ndarray, least: float) -> np.ndarray:
    present = np.isfinite(values)
    count = np.bincount(bins, present)
    total = np.bincount(bins, np.where(present, values, 0))
    return total / np.where(count >= max(least, 1), count, np.nan)


def _averaged(records: Recording, step: float | None, period: float, place: float) -> Recording:
    """Means over each period. Times come in as starts and leave at `place` in their period."""
    if step and period % step:
        raise InputError(
            f"{records.source} has a record every {_duration(step)}, which does not divide the "
            f"period of {_duration(period)}; choose a multiple of it"
        )
    length = seconds(np.array(period))
    middles = _times(records) + seconds(np.array((step or 0) / 2))
    starts, first, bins = np.unique(
        middles - (middles - np.datetime64("1970")) % length, return_index=True, return_inverse=True
    )
    least = _COVERAGE * period / step - 1e-9 if step else 1
    sensors = []
    for sensor in records.sensors:
        if sensor.variable == "wind_direction":
            angle = np.radians(sensor.values)
            east, north = (_mean(part, bins, least) for part in (np.sin(angle), np.cos(angle)))
            values = np.degrees(np.arctan2(east, north)).round(9) % 360
        elif sensor.variable in ("ustar", "sigma_w", "sigma_theta") and step != period:
            # Stresses and variances add, and their roots do not.
            values = np.sqrt(_mean(sensor.values**2, bins, least))
        else:
            values = _mean(sensor.values, bins, least)
        z = _mean(sensor.z, bins, 1) if isinstance(sensor.z, np.ndarray) else sensor.z
        sensors.append(dataclasses.replace(sensor, values=values, z=z))
    if step != period:
        thin = (np.bincount(bins) < least).sum()
        records.notes.append(
            f"{len(bins)} records averaged into {len(starts)} of "
            f"{_duration(period)}; periods under two thirds full, and so missing: {thin}"
        )
    if step and ((_times(records) - starts[bins]) % seconds(np.array(step))).any():
        records.notes.append("records straddle the periods and go by their middle")
    timing = dataclasses.replace(
        records.timing.select(first), times=starts + seconds(np.array(place * period))
    )
    return Recording(records.source, timing, sensors, records.notes)


def _aligned(files: list[Recording], period: float, notes: list[str]) -> list[Recording]:
    """The files with one time zone, one period and one meaning of a timestamp."""
    steps = [_step(records) for records in files]
    known = {step for step in steps if step}
    if len(known) > 1 and not period:
        each = [f"{r.source} every {_duration(s)}" for r, s in zip(files, steps, strict=True) if s]
        common = math.lcm(*(max(round(step), 1) for step in known))
        raise InputError(
            f"the averaging periods differ ({', '.join(each[:6])}); align them with "
            f'`period="{_duration(common)}"`, which averages the shorter ones'
        )
    stamps = {records.timing.stamp for records in files} - {None}
    usual = str(next(iter(stamps))) if len(stamps) == 1 else "start"
    zones = [r.timing.utc_offset for r in files if r.timing.utc_offset is not None]
    if len(set(zones)) > 1:
        notes.append(f"the time zones differ; all times are now UTC{zones[0]:+g}")
    unzoned = [records.source for records in files if records.timing.utc_offset is None]
    if zones and unzoned:
        notes.append(f"assumed to be in UTC{zones[0]:+g} (see `utc_offset`): {listing(unzoned)}")
    unstamped = [records.source for records in files if not records.timing.stamp]
    if unstamped and (stamps or period):
        notes.append(
            f"times are assumed to mark the {usual} of each period (see `stamp`) in "
            + listing(unstamped)
        )
    if stamps:
        notes.append(f"times now mark the {usual} of each period")
    aligned = []
    for records, step in zip(files, steps, strict=True):
        place = _PLACE[records.timing.stamp or usual] - (0 if period else _PLACE[usual])
        length = step or period or max(known, default=0)
        if place and not length:
            raise InputError(f"{records.source} has no regular period to align by; give `period=`")
        hours = 0 if records.timing.utc_offset is None else records.timing.utc_offset - zones[0]
        records.timing.times = _times(records) - seconds(np.array(3600 * hours + place * length))
        aligned.append(_averaged(records, step, period, _PLACE[usual]) if period else records)
    return aligned


def _keys(times: np.ndarray) -> np.ndarray:
    """Times as integers. A repeated time gets a nanosecond more, and so stays its own record."""
    keys = times.astype("datetime64[us]").astype(np.int64) * 1000
    return keys + np.minimum(pd.Series(keys).groupby(keys).cumcount().to_numpy(), 999)


def _merge(into: Channel, sensor: Channel, rows: np.ndarray) -> int | None:
    """Fill the gaps of `into` and count disagreements. None if it is another instrument."""
    there, present = into.values[rows], np.isfinite(sensor.values)
    clashes = int((present & np.isfinite(there) & ~np.isclose(there, sensor.values)).sum())
    if clashes > max(2, 0.5 * min(present.sum(), np.isfinite(into.values).sum())):
        return None
    gaps = np.isnan(there)
    into.values[rows[gaps]] = sensor.values[gaps]
    if isinstance(into.z, np.ndarray):
        into.z[rows[gaps]] = np.broadcast_to(sensor.z, gaps.shape)[gaps]
    return clashes


def join(files: list[Recording], period: str | None, verbose: bool) -> Recording:
    """The records of all files, by time. A sensor that several files share is continued."""
    notes: list[str] = []
    length = period_seconds(period) if period else 0.0
    if period and (length < 1 or 86400 % length):
        raise InputError(f"the period {period!r} must divide a day, as 600s, 30min and 1h do")
    files = _aligned([_with_times(records, len(files) == 1) for records in files], length, notes)
    own_keys = [_keys(_times(records)) for records in files]
    keys = np.unique(np.concatenate(own_keys))
    timing = Timing(times=(keys // 1000 * 1000).astype("datetime64[ns]"))
    sensors: dict[tuple, Channel] = {}
    for records, own in zip(files, own_keys, strict=True):
        rows, clashes = np.searchsorted(keys, own), 0
        for field in ("labels", "groups"):
            if (texts := getattr(records.timing, field)) is not None:
                so_far = getattr(timing, field)
                merged = np.full(len(keys), "", object) if so_far is None else so_far
                so_far = merged[rows]
                merged[rows] = np.where(so_far == "", texts, so_far)
                setattr(timing, field, merged)
        for sensor in records.sensors:
            moves = isinstance(sensor.z, np.ndarray)
            for name in (sensor.name, f"{sensor.name} ({records.source})", None):
                name = name or f"{sensor.name} ({len(sensors) + 1})"
                identity = (name.lower(), sensor.variable, sensor.per, moves or str(sensor.z))
                if identity not in sensors:
                    if any(name.lower() == other[0] for other in sensors):
                        continue
                    values, z = np.full((2, len(keys)), np.nan)
                    sensors[identity] = dataclasses.replace(
                        sensor, name=name, values=values, z=z if moves else sensor.z
                    )
                if (count := _merge(sensors[identity], sensor, rows)) is not None:
                    clashes += count
                    break
        if clashes:
            records.notes.append(f"values overruled by an earlier file's: {clashes}")
    own_notes = [(records.source, note) for records in files for note in records.notes]
    notes += (
        [": ".join(each) for each in own_notes]
        if verbose or not own_notes[3:]
        else said_once(own_notes)
    )
    if len(files) > 1:
        _check_overlap(files, own_keys, len(keys), notes)
    return Recording(listing([r.source for r in files]), timing, list(sensors.values()), notes)


def _check_overlap(
    files: list[Recording], keys: list[np.ndarray], count: int, notes: list[str]
) -> None:
    """A file that neither continues another nor shares a time with one adds nothing."""
    shared = np.unique(np.concatenate(keys), return_counts=True)
    common = shared[0][shared[1] > 1]
    names = [{(s.name.lower(), s.variable) for s in records.sensors} for records in files]
    for i, records in enumerate(files):
        continues = any(names[i] & other for j, other in enumerate(names) if j != i)
        if not (continues or np.isin(keys[i], common).any()):
            times = _times(records).astype("datetime64[s]")
            raise InputError(
                f"{records.source} ({times.min()} to {times.max()}) shares no time and no column "
                "with the other files; check the dates, `date_order=` and `utc_offset`, or give "
                "`period=` if the clocks differ a little"
            )
    notes.append(f"joined on time: {count} records, {len(common)} of them in more than one file")
