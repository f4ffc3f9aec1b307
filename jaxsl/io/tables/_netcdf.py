"""A NetCDF file or an xarray Dataset as a table, with a column for each variable and height."""

import itertools
import math
import numbers
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsl._core.errors import InputError
from jaxsl.io.formats import attribute_lines
from jaxsl.io.tables import _cf
from jaxsl.io.tables._bytes import MAX_BYTES, check_size
from jaxsl.io.tables._dates import hours_east, seconds
from jaxsl.io.tables._table import FileTable, table_of_frame
from jaxsl.io.tables._units import UNITS, unit_named

_OFFSET = re.compile(r"(.* since \S+[ T][\d:.]+?)(?: ?(?:UTC)? ?(?=[-+])| )([-+]?\d\d?(?::?\d\d)?)")
_HORIZONTAL = re.compile(r"(n|r|grid_)?(lat|lon|[xyij])(itude|gitude)?|south_north|west_east", re.I)

MAX_POINTS = 10**11  # A year of hourly ERA5 has a tenth of this in each variable.
_MOST_DEFLATED = 2000  # Even a constant field packs only half as well.


def check_netcdf(path: Path, *, whole: bool) -> None:
    """Refuse a file whose header declares too much, before xarray reads its coordinates.

    A table is read `whole`, and of a grid only the coordinates are.
    """
    import netCDF4

    with netCDF4.Dataset(path.resolve()) as file:
        variables = file.variables.values()
        points = {each.name: math.prod(each.shape) for each in variables}
        sizes = {v.name: points[v.name] * (np.dtype(v.dtype).itemsize or 8) for v in variables}
        listed = (str(getattr(each, "coordinates", "")).split() for each in variables)
        read = sizes.keys() if whole else sizes.keys() & set(file.dimensions).union(*listed)
    stored = path.stat().st_size
    check_size(path.name, sum(sizes[name] for name in read), len(sizes), stored, "NetCDF")
    if max(points.values(), default=0) > MAX_POINTS:
        raise InputError(
            f"{path.name} has a variable past the limit of {MAX_POINTS:.0e} points; split it"
        )
    if sum(sizes.values()) > max(MAX_BYTES, _MOST_DEFLATED * stored):
        raise InputError(
            f"{path.name} declares more than the limit of {_MOST_DEFLATED} times its own size, so "
            "most of it was never written; keep the part that has data"
        )


def is_gridded(path: Path) -> bool:
    """Whether a NetCDF file has fields along two horizontal dimensions or more."""
    import netCDF4

    with netCDF4.Dataset(path.resolve()) as file:
        across = {name for name in file.dimensions if _HORIZONTAL.fullmatch(name)}
        sizes = (
            [len(d) for d in v.get_dims() if d.name in across] for v in file.variables.values()
        )
        return any(len(each) > 1 and math.prod(each) > 1 for each in sizes)


def read_netcdf(path: Path) -> FileTable:
    """Read a NetCDF file."""
    cure = f"{path.name} is NetCDF and needs xarray and netCDF4: pip install 'jaxsl[netcdf]'"
    try:
        import xarray as xr
    except ImportError:
        raise InputError(cure) from None
    try:
        check_netcdf(path, whole=True)
        with xr.open_dataset(path, decode_cf=False) as dataset:
            return table_of_dataset(dataset, path.name)
    except InputError:
        raise
    except (ImportError, ValueError, OSError, RuntimeError, IndexError, KeyError) as error:
        if isinstance(error, ImportError) or "backends" in str(error):
            raise InputError(cure) from None
        raise InputError(f"{path.name} is damaged NetCDF ({error}); copy it again") from None


def _decoded(dataset: Any) -> Any:
    """With fill values masked and scales applied, unless that is done already."""
    import xarray as xr

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        return xr.decode_cf(dataset.copy(), decode_times=False, decode_timedelta=False)


def _times(dataset: Any, table: FileTable) -> tuple[str | None, Any]:
    """The dimension of records, and their times or None."""
    import xarray as xr

    dataset_dims = [str(dim) for dim in dataset.dims]
    found = [
        (str(name), v)
        for name, v in dataset.variables.items()
        if v.ndim == 1 and (v.dtype.kind == "M" or " since " in str(v.attrs.get("units")))
    ]
    if not found:
        kinds = ("time", "record", "records", "run", "profile", "obs", "sample", "index")
        dim = next((dim for dim in dataset_dims if dim.lower() in kinds), None)
        return dim, dataset[dim].to_numpy() if dim in dataset.variables else None
    name, variable = min(found, key=lambda pair: pair[0].lower() != "time")
    bounds = dataset.variables.get(variable.attrs.get("bounds"))
    if bounds is not None and bounds.ndim == 2 and bounds.size and bounds.dtype == variable.dtype:
        start, end = bounds.transpose(variable.dims[0], ...).to_numpy()[0, :2]
        place = (variable.to_numpy()[0] - start) / (end - start) if end > start else 0
        table.said["stamp"] = ("start", "middle", "end")[int(np.clip(round(2 * place), 0, 2))]
    units = str(variable.attrs.get("units", variable.encoding.get("units"))).strip()
    units = re.sub(r"since 0?1-0?1-(\d{4})", r"since \1-01-01", units)  # SAMOS puts the year last.
    if " since " in units:
        table.said["utc_offset"] = "0"
    # xarray takes an offset such as 0:00 for a second time of day, so it is applied here.
    zoned = _OFFSET.fullmatch(units) if variable.dtype.kind != "M" else None
    attrs = {k: v for k, v in variable.attrs.items() if k != "bounds"}
    if "units" in attrs:
        attrs["units"] = zoned[1] if zoned else units
    try:
        bare = ("record", variable.to_numpy(), attrs)
        times = xr.decode_cf(xr.Dataset({"t": bare}))["t"].to_numpy()
    except (ValueError, OverflowError):
        times = variable.to_numpy()
    if times.dtype.kind != "M":
        table.notes.append(f"{name} is not on the usual calendar, so the records have no times")
        return str(variable.dims[0]), None
    if variable.dtype.kind == "f":  # Hours in single precision miss the second.
        steps = np.abs(np.diff(times[:100])) / np.timedelta64(1, "s")
        fast = ((steps > 0) & (steps < 0.9)).any()
        times = pd.DatetimeIndex(times).round("us" if fast else "s").to_numpy()
    return str(variable.dims[0]), times - seconds(
        np.array(3600 * hours_east(zoned[2] if zoned else "0"))
    )


def _heights_of(variable: Any, heights: dict[str, Any], level: str | None) -> Any:
    """The variable that holds this one's heights, along its level dimension if it has one."""
    listed = str(
        variable.encoding.get("coordinates", variable.attrs.get("coordinates", ""))
    ).split()
    if level:
        found = [n for n, z in heights.items() if level in z.dims and {*z.dims} <= {*variable.dims}]
    else:
        found = [
            n
            for n, z in heights.items()
            if z.size == 1 and (n in listed or {*z.dims} & {*variable.dims})
        ]
    found = [name for name in found if name in listed] or found
    return found[0] if len(found) == 1 or level in found else None


def _tie_flags(dataset: Any, table: FileTable, parts: dict[str, list[str]]) -> None:
    """Give each column its flags. `parts` has the columns of each variable, level by level."""
    for name, columns in parts.items():
        for flag in _cf.flags_of(name, dataset.variables[name].attrs):
            if len(parts.get(flag, ())) not in (1, len(columns)):
                continue
            numeric = dataset[flag].dtype.kind in "fiu"
            tests = _cf.flag_tests(dataset[flag].attrs, dataset.attrs) if numeric else []
            said = f"{flag} {dataset[flag].attrs.get('long_name', '')}"
            for column, own in zip(columns, itertools.cycle(parts[flag])):
                stated = table.stated[column]
                if tests:
                    stated["flag"] = [*stated.get("flag", ()), own]
                    stated["tests"] = stated.get("tests", {}) | {own: tests}
                elif _cf.is_a_flag(said):
                    stated.setdefault("unexplained", own)


def _letter_flags(dataset: Any, columns: dict[str, Any]) -> dict[str, np.ndarray]:
    """A column of flags for each variable whose `qcindex` picks a letter from a string of them."""
    if "flag" not in columns or columns["flag"].dtype.kind not in "SUO":
        return {}
    strings = columns.pop("flag").astype("S")
    letters = strings.view("S1").reshape(len(strings), -1)
    places = {name: dataset[name].attrs.get("qcindex") for name in columns if name in dataset}
    return {
        f"{name}_flag": letters[:, place - 1].astype(str)
        for name, place in places.items()
        if isinstance(place, numbers.Integral) and 0 < int(place) <= letters.shape[1]
    }


def _position(name: str, variable: Any) -> str | None:
    """Whether a variable is the latitude or the longitude."""
    said = str(variable.attrs.get("standard_name", name)).lower()
    found = next((key for key in ("latitude", "longitude") if said in (key, key[:3])), None)
    return found if variable.dtype.kind in "fiu" and variable.ndim < 2 else None


def table_of_dataset(dataset: Any, source: str = "Dataset") -> FileTable:
    """A Dataset's series as columns. A column cut from a profile is named like `ws@10m`."""
    check_size(source, dataset.nbytes, len(dataset.variables))
    dataset, table = _decoded(dataset), FileTable(pd.DataFrame(), source)
    names = "".join(f"\nvariable: {name}" for name in dataset.variables)
    table.preamble, notes = attribute_lines(dataset.attrs) + names, table.notes
    record, times = _times(dataset, table)
    count = dataset.sizes[record] if record else 1
    if not count:
        raise InputError(f"{source} is empty along {record}; it needs at least one record")
    columns: dict[str, Any] = {}
    if times is not None:
        columns["time" if times.dtype.kind == "M" or record == "time" else "label"] = times
    parts: dict[str, list[str]] = {}
    heights = {str(n): v for n, v in dataset.variables.items() if _cf.is_height(str(n), v)}
    depths = {str(n): v for n, v in dataset.variables.items() if _cf.is_depth(str(n), v)}

    def series(variable: Any, level: str | None) -> np.ndarray:
        """(levels, records), whatever the order of the dimensions."""
        kept = {dim: dataset.sizes[dim] for dim in (level, record) if dim}
        variable = variable.squeeze([dim for dim in variable.dims if dim not in kept])
        return variable.set_dims(kept).transpose(*kept).to_numpy().reshape(-1, count)

    for key, variable in dataset.variables.items():
        name = str(key)
        if (
            _position(name, variable)
            and record not in variable.dims
            and variable.size in (1, count)
        ):
            columns[name] = np.broadcast_to(variable.to_numpy(), count)
            table.units[name] = str(variable.attrs.get("units", ""))
            table.stated[name] = {"variable": _position(name, variable)}
        # Heights along the records are those of a long table.
        places = (name in heights or name in depths) and variable.dims != (record,)
        if name in dataset.dims or places or name in columns or variable.dtype.kind == "M":
            continue
        others = [dim for dim in variable.dims if dim != record and dataset.sizes[dim] > 1]
        if record and record not in variable.dims:
            continue
        level = others[0] if len(others) == 1 else None
        z_name = _heights_of(variable, heights, level) or _heights_of(variable, depths, level)
        stated = _cf.stated_by(name, dataset)
        if others and not (level and (z_name or _cf.is_level(level))):
            columns[name] = np.broadcast_to(np.nan, count)
            why = f"along {', '.join(others)}, which gives no height"
            table.stated[name] = stated | {"ignored": why}
            continue
        check_size(source, columns=len(columns) + (dataset.sizes[level] if level else 0))
        z: Any = None
        if z_name:
            text = str(dataset[z_name].attrs.get("units", ""))
            if text and not unit_named("height", text):
                raise InputError(f"{source}: the heights {z_name} are in {text!r}; give them in m")
            if not text and (note := f"{z_name} is assumed to be in m") not in notes:
                notes.append(note)
            z = series(dataset.variables[z_name], level) * (1.0 if z_name in heights else -1.0)
            z = np.round(
                z.astype(float) * UNITS["height"][unit_named("height", text) or "m"].scale, 5
            )
        valid = series(variable, level)
        if (invalid := _cf.outside_valid_range(valid, variable.attrs, variable.encoding)).any():
            notes.append(f"{name}: values outside its valid range left out: {invalid.sum()}")
            valid = np.where(invalid, np.nan, valid)
        for i, values in enumerate(valid):
            fixed = z is not None and (z[i] == z[i, 0]).all()
            column = name if not level else f"{name}@{z[i, 0]:g}m" if fixed else f"{name}@{i + 1}"
            column = f"{column}#{i + 1}" if column in columns else column
            columns[column], table.stated[column] = values, dict(stated)
            table.parents[column] = name
            parts.setdefault(name, []).append(column)
            table.units[column] = str(variable.attrs.get("units", ""))
            table.spelled[column] = name if z is not None or not level else f"{name} {i + 1} 0"
            if z is not None and (z[i] <= 0).any() and not (z[i] > 0).any():
                table.stated[column] |= {"below": True, "sensor_height": float(np.nanmedian(z[i]))}
            elif fixed:
                table.stated[column]["height"] = float(z[i, 0])
            elif z is not None:
                table.stated[column]["height"] = own = f"{z_name}@{i + 1}"
                columns[own], table.units[own] = z[i], "m"
    _tie_flags(dataset, table, parts)
    columns |= _letter_flags(dataset, columns)
    table.frame = table_of_frame(pd.DataFrame(columns), source).frame
    return table
