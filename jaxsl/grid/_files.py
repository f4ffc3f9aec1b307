"""The variables of several NetCDF files as lazy fields, joined where files continue each other."""

import contextlib
import math
import warnings
from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends.locks import HDF5_LOCK

from jaxsl._core.errors import InputError
from jaxsl.grid._classic import refuse_truncated
from jaxsl.io.formats import attribute_lines, descriptions
from jaxsl.io.tables._cf import outside_valid_range
from jaxsl.io.tables._netcdf import check_netcdf

CHUNK_POINTS = 2**20
_STORED_POINTS = 2**22  # Larger chunks of a file are read in parts.
_LIMITS = {"valid_range", "valid_min", "valid_max"}


def chunks_for(field: xr.DataArray) -> dict[Hashable, int]:
    """About `CHUNK_POINTS`, in whole chunks of the file, so that each is unpacked only once."""
    stored = field.encoding.get("preferred_chunks", {})
    chunks = {dim: max(1, min(stored.get(dim, 1), size)) for dim, size in field.sizes.items()}
    for dim in field.dims:
        parts = math.ceil(math.prod(chunks.values()) / _STORED_POINTS)
        chunks[dim] = math.ceil(chunks[dim] / parts)
    for dim in reversed(field.dims):
        room = max(1, CHUNK_POINTS // math.prod(chunks.values()))
        chunks[dim] = max(1, min(chunks[dim] * room, field.sizes[dim]))
    return chunks


def is_time(coordinate: xr.DataArray) -> bool:
    """Whether it holds dates, decoded or not."""
    units = coordinate.encoding.get("units", coordinate.attrs.get("units"))
    return coordinate.dtype.kind == "M" or " since " in str(units)


def _masked(lazy: xr.Variable) -> xr.Variable:
    """NaN outside the valid range that a variable states, which xarray does not apply."""
    if lazy.dtype.kind not in "fiu" or not lazy.attrs.keys() & _LIMITS:
        return lazy
    dtype, attrs, packing = np.result_type(lazy.dtype, np.float32), lazy.attrs, lazy.encoding

    def valid(block: np.ndarray) -> np.ndarray:
        return np.where(outside_valid_range(block, attrs, packing), np.nan, block.astype(dtype))

    return lazy.copy(data=lazy.data.map_blocks(valid, dtype=dtype))


def _open(path: Path) -> xr.Dataset:
    if not path.is_file():
        raise InputError(f"{path} is not a file; give the names of NetCDF files")
    options: dict[str, Any] = {"decode_coords": "all", "decode_timedelta": False, "cache": False}
    # Older xarray takes its two locks in any order, so that a reader and the writer can deadlock.
    options |= {"engine": "netcdf4", "lock": HDF5_LOCK}
    try:
        check_netcdf(path, whole=False)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Attributes may name variables in other files.
            try:
                return xr.open_dataset(path.resolve(), **options)
            except (ValueError, OverflowError):  # Units such as "months since" stay numbers.
                return xr.open_dataset(path.resolve(), decode_times=False, **options)
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"{path} cannot be read as NetCDF ({reason}); unpack a zip file, convert GRIB, "
            "or copy a damaged file again"
        ) from None


def _dated(dataset: xr.Dataset) -> xr.Dataset:
    """With a coordinate of dates where the file has them only as text, as WRF's may."""
    for times in (each["times"] for each in descriptions("grids").values() if "times" in each):
        texts = dataset.get(times["variable"])
        if texts is not None and texts.ndim == 1 and not any(map(is_time, dataset.coords.values())):
            dates = pd.to_datetime(
                texts.values.astype(str), format=times["format"], errors="coerce"
            )
            if not dates.hasnans:
                return dataset.assign_coords({texts.name: (texts.dims, dates.as_unit("ns"))})
    return dataset


def _axes(field: xr.DataArray) -> list[Hashable]:
    """The coordinates along which files may continue each other.

    Dates count even where they are no index: a file's one time, or WRF's XTIME(Time).
    """
    return [
        name
        for name, c in field.coords.items()
        if name in field.dims or (c.ndim <= 1 and is_time(c) and not field.coords.keys() & c.dims)
    ]


def _on_one_clock(whole: xr.Variable, parts: list[xr.Variable]) -> None:
    """Where files count dates differently, the first one's unit and type may not hold the rest."""
    counts = {(part.encoding.get("units"), part.encoding.get("dtype")) for part in parts}
    _, since, epoch = str(parts[0].encoding.get("units")).partition(" since ")
    if since and len(counts) > 1:
        calendar = {k: v for k, v in parts[0].encoding.items() if k in ("calendar", "bounds")}
        whole.encoding = calendar | {"units": f"seconds since {epoch}", "dtype": np.dtype(float)}


def _joined(name: str, parts: list[xr.DataArray]) -> xr.DataArray:
    """One field from those of the same name, along the one coordinate in which they differ."""
    first = parts[0]
    for key in ("units", "standard_name"):
        if len(stated := {str(part.attrs.get(key)) for part in parts}) > 1:
            raise InputError(
                f"the files differ in the {key} of {name} ({', '.join(sorted(stated))}); "
                "run them one by one"
            )
    axes = _axes(first)
    try:
        differing = [
            k for k in axes if not all(p[k].variable.equals(first[k].variable) for p in parts)
        ]
        if not differing and all(part.variable.equals(first.variable) for part in parts[1:]):
            return first
        (axis,) = differing
        (dim,) = first[axis].dims or (axis,)
        if len({str(part[axis].attrs.get("units")) for part in parts}) == 1:
            ordered = sorted(parts, key=lambda part: part[axis].values.min())
            whole = xr.concat(ordered, dim, coords="minimal", compat="equals", join="exact")
            if whole[axis].to_index().is_unique:
                whole.encoding = first.encoding
                _on_one_clock(whole.variable, [part.variable for part in ordered])
                for label, coordinate in whole.coords.items():
                    _on_one_clock(coordinate.variable, [part[label].variable for part in ordered])
                return whole
    except (KeyError, TypeError, ValueError):
        pass
    raise InputError(
        f"{name} is in several files that overlap or do not continue each other along one "
        "coordinate; give files of one grid and different times"
    )


class Files:
    """Open files. `headers` holds each variable, unread, from the first file that has it."""

    def __init__(self, datasets: Sequence[xr.Dataset]) -> None:
        self._parts: dict[str, list[xr.DataArray]] = {}
        for dataset in datasets:
            for name in dataset.variables:
                self._parts.setdefault(str(name), []).append(dataset[name])
            for variable in dataset.data_vars.values():
                variable.encoding["attribute_lines"] = attribute_lines(
                    dataset.attrs | variable.attrs
                )
        self.headers = {name: parts[0] for name, parts in self._parts.items()}
        self.data_names = list(dict.fromkeys(str(n) for d in datasets for n in d.data_vars))

    def field(self, name: str, chunks: dict[Hashable, int]) -> xr.DataArray:
        """The whole variable, lazy, in chunks of these sizes."""
        parts = []
        for part in self._parts[name]:
            # Chunked apart from its coordinates: Dask cannot size chunks of text or dates.
            sizes = {dim: chunks.get(dim, -1) for dim in part.dims}
            lazy = part.variable.to_base_variable().chunk(sizes, name=f"{name}-{id(part)}")
            parts.append(xr.DataArray(_masked(lazy), part.coords, name=name))
            parts[-1].encoding = part.encoding
        return _joined(name, parts) if len(parts) > 1 else parts[0]


@contextlib.contextmanager
def open_files(paths: Sequence[Path]) -> Iterator[Files]:
    """Read only the headers and the coordinates."""
    with contextlib.ExitStack() as stack:
        datasets = []
        for path in dict.fromkeys(paths):
            datasets.append(_dated(stack.enter_context(_open(path))))
            refuse_truncated(path)
        yield Files(datasets)
