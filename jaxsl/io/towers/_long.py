"""Long tables, with a row for each time and height, folded into one record for each time."""

import dataclasses
import functools
import re

import numpy as np
import pandas as pd

from jaxsl._core.errors import InputError
from jaxsl.io.meanings._column import Column, in_use
from jaxsl.io.tables._bytes import check_size
from jaxsl.io.tables._names import parse_name, veto_in
from jaxsl.io.tables._table import FileTable
from jaxsl.io.tables._times import Timing
from jaxsl.io.tables._units import EXTRAS, MEANS, WINDS
from jaxsl.io.towers._records import Channel, Recording

_MOST_SENSORS_AT_A_HEIGHT = 4


def _named(table: FileTable, pattern: str) -> str | None:
    return next((c for c in table.frame.columns if re.fullmatch(pattern, c.lower())), None)


def _keep_means(table: FileTable) -> None:
    """Where a column says which statistic each row holds, leave out deviations and extremes."""
    if name := _named(table, "stat|statistics?|aggregat(e|ion)|process(ing)?|type"):
        kinds = table.frame[name].dropna().unique()
        others = [str(kind) for kind in kinds if veto_in(str(kind)) == "not a mean"]
        if 0 < len(others) < len(kinds):
            table.keep(~table.frame[name].isin(others).to_numpy())
            table.notes.append(f"left out as not means: rows whose {name} is {', '.join(others)}")


def _part_heights_from_units(table: FileTable) -> None:
    """Make numbers of a column of heights written as 2m, 50 cm."""
    name = _named(table, "z|height|level")
    if not name or table.frame[name].dtype.kind in "fiu":
        return
    index, cells = pd.factorize(table.frame[name])
    parsed = [parse_name(f"z {cell}") for cell in cells]
    if all(re.fullmatch(r"\d+([.,]\d+)?", z.digits) and not z.veto for z in parsed):
        metres = [float(z.digits.replace(",", ".")) * z.metres for z in parsed]
        table.frame[name], table.units[name] = np.array([*metres, np.nan])[index], "m"


def _spread_variables(table: FileTable) -> None:
    """Give each variable a column, where one column names the variable and another its value."""
    named = functools.partial(_named, table)
    kind, value = named("variable|var|parameter|param|quantity"), named("values?|val|mean")
    if not (kind and value) or table.frame[kind].dtype.kind in "fiu":
        return
    unit, numbers = named("units?"), table.numbers(value)
    frame = table.frame.drop(columns=[kind, value, *filter(None, [unit])])
    groups = table.frame.groupby([kind, unit or kind], dropna=False, sort=False).indices
    check_size(table.source, 8 * len(frame) * len(groups), len(groups))
    spread = {}
    for (variable, text), rows in groups.items():  # type: ignore[misc]
        name = str(variable).strip()  # type: ignore[has-type]
        name = f"{name} [{text}]" if name in spread or name in frame else name  # type: ignore[has-type]
        spread[name] = np.full(len(frame), np.nan)
        spread[name][rows] = numbers[rows]
        table.units |= {name: text} if unit and isinstance(text, str) else {}  # type: ignore[has-type]
    table.frame = pd.concat([frame, pd.DataFrame(spread)], axis=1)
    table.stated[kind] = {"spread": True}
    table.notes.append(f"each {kind} is read as a column of {value}")


def widen(table: FileTable) -> None:
    """Give a long table one column of means for each variable, and heights that are numbers."""
    _keep_means(table)
    _part_heights_from_units(table)
    _spread_variables(table)


def is_long(table: FileTable, columns: list[Column]) -> bool:
    """Whether the levels of a profile are in different rows."""
    placed = [c for c in in_use(columns) if c.variable not in EXTRAS]
    if all(column.variable == "height" for column in placed):
        placed = in_use(columns, *EXTRAS)
    heights = {column.height for column in in_use(columns, *WINDS) or placed}
    in_one_column = len(heights) == 1 and isinstance(next(iter(heights)), str)
    wide = {
        column.height for column in in_use(columns, *MEANS) if not isinstance(column.height, str)
    }
    return (in_one_column and not wide) or any("spread" in said for said in table.stated.values())


def _records_without_keys(z: np.ndarray) -> np.ndarray:
    """With neither time nor label, a record ends where a height comes again."""
    keys, seen, record = np.empty(len(z), int), set[float](), 0
    for row, height in enumerate(z.tolist()):
        if height in seen:
            seen, record = set(), record + 1
        seen.add(height)
        keys[row] = record
    return keys


def _fold(sensor: Channel, keys: np.ndarray, count: int, records: Recording) -> list[Channel]:
    z = np.broadcast_to(sensor.z, keys.shape)
    rows = pd.DataFrame({"key": keys, "z": z, "value": sensor.values}).dropna(subset="value")
    if rows.empty:
        return []
    if sensor.variable not in (*MEANS, "co2") and rows["key"].duplicated().any():
        by_record = rows.groupby("key")["value"]
        if sensor.variable == "feature" or (by_record.min() == by_record.max()).all():
            rows = by_record.mean().reset_index().assign(z=np.nan)  # It repeats at each level.
    rows["z"] = rows["z"].fillna(-1.0)
    if (copies := rows.duplicated()).any():
        records.notes.append(f"{sensor.name}: duplicate rows left out: {copies.sum()}")
    rows = rows[~copies]
    again = rows.groupby(["key", "z"]).cumcount().to_numpy()
    if again.max() >= _MOST_SENSORS_AT_A_HEIGHT and sensor.variable in EXTRAS:
        records.notes.append(f"ignored, with many values for one time and height: {sensor.name}")
        return []
    if again.max() >= _MOST_SENSORS_AT_A_HEIGHT:
        raise InputError(
            f"{records.source}: {sensor.name} has {again.max() + 1} values for one time and "
            "height; keep one tower, or name what tells records apart as `time` or `label` in a "
            "site file"
        )
    if again.any():
        records.notes.append(
            f"{sensor.name}: repeated times and heights, kept as further sensors: "
            f"{np.count_nonzero(again)}"
        )
    heights, slots = np.unique(rows["z"], return_inverse=True)
    moving = len(heights) > 3 * np.bincount(rows["key"]).max(initial=4)
    if moving:  # As over snow, a sensor is then known by its rank in height.
        slots = rows.groupby("key")["z"].rank(method="dense").to_numpy(int) - 1
    places, slots = np.unique(slots * _MOST_SENSORS_AT_A_HEIGHT + again, return_inverse=True)
    check_size(records.source, 16 * count * len(places), len(places))
    values, z = np.full((2, len(places), count), np.nan)
    values[slots, rows["key"]], z[slots, rows["key"]] = rows["value"], rows["z"]
    folded = []
    for slot, place in enumerate(places):
        level, boom = divmod(place, _MOST_SENSORS_AT_A_HEIGHT)
        height = np.nan if heights[level] < 0 else float(heights[level])
        suffix = f"@{height:g}m" if isinstance(sensor.z, np.ndarray) and height > 0 else ""
        name = sensor.name + (f"@{level + 1}" if moving else suffix) + f"#{boom + 1}" * bool(boom)
        where = np.where(z[slot] < 0, np.nan, z[slot]) if moving else height
        folded.append(dataclasses.replace(sensor, name=name, values=values[slot], z=where))
    return folded


def fold(records: Recording) -> Recording:
    """One record for each time, in the order in which the times first appear."""
    keys, timing = records.timing.keys(), records.timing
    if keys is None:
        first = next(s.z for s in records.sensors if np.ndim(s.z) or s is records.sensors[-1])
        keys = _records_without_keys(np.broadcast_to(first, records.sensors[0].values.shape))
        timing = Timing(groups=timing.groups)
    _, first_rows = np.unique(keys, return_index=True)
    sensors = [each for s in records.sensors for each in _fold(s, keys, len(first_rows), records)]
    heights = sorted({s.typical_height for s in sensors if s.variable in MEANS})
    records.notes.append(
        f"a long table: its {len(keys)} rows make {len(first_rows)} records, at "
        f"{', '.join(f'{z:.4g}' for z in heights)} m"
    )
    return Recording(records.source, timing.select(first_rows), sensors, records.notes)
