"""Read a ship's or buoy's records as the arguments of an air-sea scheme."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsl._core.errors import InputError
from jaxsl.io.meanings._needs import (
    AT_SEA,
    CURRENT,
    RADIATION,
    SEA_STATE,
    WAVE_HEIGHT,
    Need,
    number_in,
    variable_of,
)
from jaxsl.io.meanings._survey import Survey, judge, unused_keys
from jaxsl.io.sea._inputs import Input, Inputs
from jaxsl.io.sea._kind import SEA
from jaxsl.io.sea._schemes import SCHEMES, gust_depth, sea_arguments
from jaxsl.io.tables._open import open_table, source_name
from jaxsl.io.tables._site import SiteKeys, load_site
from jaxsl.io.tables._table import FileTable
from jaxsl.io.tables._times import column_named

HUMIDITY = Need("relative_humidity dew_point q mixing_ratio vapour_pressure")
_AIR = (Need("wind u+v"), Need("temperature"), HUMIDITY)
_WATER = Need("sea_temperature surface_temperature")
_WARM = tuple(map(Need, ("shortwave", "longwave", "latitude", "longitude", "sea_depth")))
_EVERY = (*_AIR, _WATER, *AT_SEA, *_WARM, *SEA_STATE, WAVE_HEIGHT, CURRENT)
ROLES = [*dict.fromkeys(role for need in _EVERY for role in need.roles)]
ROLES += ["wind_direction", "boundary_layer_height", "z", "z_theta", "z_q", "day"]


def _toward(speed: Any, degrees: Any) -> tuple[Any, Any]:
    return speed * np.sin(np.deg2rad(degrees)), speed * np.cos(np.deg2rad(degrees))


def _velocities(given: dict[str, Any]) -> tuple[dict[str, Any], np.ndarray]:
    """The eastward and northward wind and current, and where the wind's direction is known.

    A gap in a direction or a current costs no record. Its water is still, and its wind along u.
    """
    if "wind_direction" in given:
        u, v = _toward(-1.0, given["wind_direction"])
    elif "u" in given:
        u, v = given["u"], given["v"]
    else:
        return {}, np.array(False)
    known = np.isfinite(u + v)
    found = {"u": np.where(known, u, 1), "v": np.where(known, v, 0)} if "wind" in given else {}
    if "current_speed" in given:
        east, north = _toward(given["current_speed"], given["current_direction"])
    elif "current_u" in given:
        east, north = given["current_u"], given["current_v"]
    else:
        return found, known
    flows = known & np.isfinite(east + north)
    current = {"current_u": np.where(flows, east, 0), "current_v": np.where(flows, north, 0)}
    return found | current, known


@dataclasses.dataclass(frozen=True)
class SeaRecord:
    """The records of a ship or a buoy, in the order of the file's rows.

    Attributes:
        scheme: the name of the air-sea scheme that they were read for.
        inputs: for each role, its `values` in SI units, and its `source`, `units` and `how`.
        cool_skin: whether the scheme is to model the skin.
        neutral: whether the wind is the equivalent neutral one.
        time: datetime64 on the file's own clock, or None if it has no sure dates.
        utc_offset: the hours by which that clock is ahead of UTC, or None if it is not stated.
        keys: the file's own columns of times and labels, or only the labels if there is a `time`.
        order: the rows that `arguments` hold: by time for the warm layer, and else as they are.
        notes: what was assumed, left out and repaired.
    """

    scheme: str
    inputs: dict[str, Input]
    cool_skin: bool
    neutral: bool
    time: np.ndarray | None
    utc_offset: float | None
    keys: pd.DataFrame
    order: np.ndarray
    notes: list[str]

    def _values(self) -> dict[str, Any]:
        every = {role: each.values for role, each in self.inputs.items()}
        return {role: x[self.order] if np.ndim(x) else x for role, x in every.items()}

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments of the scheme, or of `warm_layer.scan` if read for that."""
        given = self._values()
        given |= {"scheme": self.scheme, "gusts": bool(SCHEMES[self.scheme].gustiness)}
        given |= {"cool_skin": self.cool_skin} | ({"neutral": True} if self.neutral else {})
        given |= _velocities(given)[0]
        given.setdefault("sea_temperature", given.get("surface_temperature"))
        place = {name: given[name] for name in ("day", "longitude", "sea_depth") if "day" in given}
        return sea_arguments(given) | place

    @property
    def has_direction(self) -> np.ndarray:
        """Where the wind's direction is known, so that the stress has true components."""
        return _velocities(self._values())[1]


def survey(table: FileTable, site: SiteKeys) -> Survey:
    """Judge the columns of a ship's or buoy's table."""
    return judge(table, site, SEA)


def _with_options(
    site: SiteKeys, table: FileTable, use: Mapping[str, Any], units: Mapping[str, str]
) -> SiteKeys:
    """`use` and `units` are keys of a site file, in short."""
    entries = [(column_named(table, name, "--units"), {"unit": u}) for name, u in units.items()]
    for role, text in use.items():
        is_column = text is not None and (text in table.frame or number_in(text) is None)
        if is_column and role != "day":
            entries.append((column_named(table, str(text), role), {"variable": variable_of(role)}))
    return site.with_columns(entries)


def record_of(
    found: Survey, scheme: str, use: Mapping[str, Any], cool_skin: bool | None, warm_layer: bool
) -> SeaRecord:
    """What a scheme needs of a survey, or an error that says what is lacking."""
    inputs, absent = (
        Inputs(found, use),
        unused_keys([found], dataclasses.replace(found.site, files={})),
    )
    for need in (*_AIR, _WATER):
        inputs.meet(need)
    sea = inputs.column_of("sea_temperature")
    skin = inputs.found.get("surface_temperature")
    if sea and "surface_temperature" in (
        sea.variable,
        found.table.stated.get(sea.name, {}).get("variable"),
    ):
        skin = inputs.found["sea_temperature"]
    if skin and warm_layer:
        raise InputError(
            f"{skin.source} is the temperature of the skin, which has the day's warming in it; "
            "leave out --warm-layer, or name a thermometer in the water"
        )
    has_skin = SCHEMES[scheme].has_skin and (not skin if cool_skin is None else cool_skin)
    if skin and SCHEMES[scheme].has_skin:
        fate = "and is cooled again, as was asked" if has_skin else "so no cool skin is added"
        inputs.notes.append(f"{skin.source} is the temperature of the skin, {fate}")
    inputs.meet_heights()
    inputs.meet_current()
    neutral = inputs.is_neutral()
    needs = [*(_WARM if warm_layer else ()), *AT_SEA, *(RADIATION if has_skin else ())]
    if SCHEMES[scheme].gustiness:
        needs.append(Need("boundary_layer_height", gust_depth(scheme)))
    for need in (*needs, *(SEA_STATE if scheme == "coare36" else ())):
        if need.roles[0] not in inputs.found:
            inputs.meet(need)
    if inputs.found.keys() & {"phase_speed", "peak_period"}:
        inputs.meet(WAVE_HEIGHT)
    if warm_layer:
        inputs.meet_day()
    if unused := [r for r, text in use.items() if text is not None and r not in inputs.found]:
        raise InputError(f"{scheme} would not use {unused[0]} here; leave it out")
    timing, table = found.timing, found.table
    times = None if timing.undecided else timing.times
    labels = sum(each is not None for each in (timing.labels, timing.groups))
    keys = table.frame[timing.columns[0 if times is None else len(timing.columns) - labels :]]
    order = inputs.order_in_time() if warm_layer else np.arange(found.rows)
    notes = table.notes + absent + inputs.notes
    return SeaRecord(
        scheme, inputs.found, has_skin, neutral, times, timing.utc_offset, keys, order, notes
    )


def read_sea(
    source: Any,
    *,
    scheme: str = "coare36",
    use: Mapping[str, str | float | None] | None = None,
    units: Mapping[str, str] | None = None,
    cool_skin: bool | None = None,
    warm_layer: bool = False,
    site: str | os.PathLike | Mapping[str, Any] | None = None,
    **options: Any,
) -> SeaRecord:
    """Read a ship's or buoy's file as it is, for one of the air-sea schemes.

    Values that flags reject, missing codes and values that no measurement has become NaN.
    docs/files.md lists the roles, their names and their defaults.

    Args:
        source: a path (delimited text, packed or not; xlsx; NetCDF), a DataFrame or a Dataset.
        scheme: coare36, coare35, ncar or ecmwf.
        use: for a role such as "wind" or "z", a column's name, an SI number, or None for none.
        units: for a column's name, its true unit.
        cool_skin: whether to model the skin; by default yes, unless the file gives its temperature.
        warm_layer: also read what `warm_layer.scan` needs. `arguments` are then in order of time.
        site: a TOML site file, or a mapping with its keys, for what the file does not say.
        **options: any key of a site file, which overrides it.

    Returns:
        A record whose `arguments`, in SI units, go to the scheme. It has the `time` of each row,
        the `inputs` with where each came from, and the reader's `notes`.

    Raises:
        InputError: naming the file, the column or line, and the cure.

    >>> import jaxsl, pandas as pd
    >>> table = pd.DataFrame({"wspd (knots)": [16.0], "ta": [25], "rh": [80], "sst": [27]})
    >>> record = jaxsl.read_sea(table, use={"z": 4, "z_theta": 3})
    >>> print(record.inputs["wind"].values.round(2), record.inputs["pressure"].how)
    [8.23] assumed: none found
    """
    use = dict(use or {})
    if scheme not in SCHEMES:
        raise InputError(f"there is no scheme {scheme!r}; choose from {', '.join(SCHEMES)}")
    if warm_layer and scheme != "coare36":
        raise InputError("only coare36 has a warm layer; choose --scheme coare36")
    if unknown := use.keys() - set(ROLES):
        raise InputError(f"--use knows no {min(unknown)}; choose from {', '.join(ROLES)}")
    name = source_name(source, None)
    settings = load_site(site, options).for_file(name)
    table = open_table(source, name, settings)
    found = survey(table, _with_options(settings, table, use, units or {}))
    return record_of(found, scheme, use, cool_skin, warm_layer)
