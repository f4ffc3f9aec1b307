"""Compute a lazy Dataset into a NetCDF file that appears whole or not at all."""

import contextlib
import math
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import dask
import xarray as xr
from dask.callbacks import Callback

from jaxsl._core.errors import InputError
from jaxsl._core.files import atomic_path
from jaxsl._core.status import Status
from jaxsl.grid._conversion import conversion
from jaxsl.grid._files import chunks_for
from jaxsl.io.meanings._needs import variable_of
from jaxsl.io.tables._units import LIMITS

# Each thread holds a chunk of every variable, and NetCDF serves only one of them at a time.
_MOST_THREADS = 4
_UNANSWERED = (Status.MISSING, Status.INVALID)
INVALID_ADVICE = "check the units, and that each height is above d plus its roughness length"


@contextlib.contextmanager
def _exit_on_termination() -> Iterator[None]:
    """Unwind on the signal of `kill` and batch systems, so that the scratch file is removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def leave(number: int, _: Any) -> None:
        raise SystemExit(128 + number)

    previous = signal.signal(signal.SIGTERM, leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _compute(writing: Any, tell: Callable[[str], None]) -> None:
    def report(_key: Any, _result: Any, _graph: Any, state: dict[str, Any], _worker: Any) -> None:
        done = len(state["finished"])
        left = sum(len(state[part]) for part in ("ready", "waiting", "running"))
        tell(f"Computing fluxes: {100 * done // (done + left)} %")

    threads = dask.config.get("num_workers", None) or min(os.cpu_count() or 1, _MOST_THREADS)
    # Leaving the pool waits for its threads, so none writes after an error has removed the file.
    with ThreadPoolExecutor(threads) as pool, Callback(posttask=report):
        writing.compute(scheduler="threads", pool=pool)


def _counts(path: Path) -> tuple[dict[Status, int], int]:
    with xr.open_dataset(path, engine="netcdf4", decode_cf=False, cache=False) as written:
        chunks = chunks_for(written["status"])
        status = written["status"].variable.chunk(chunks).data
        flag = written.get("extrapolated")
        sums = [(status == int(code)).sum() for code in Status]
        sums.append(0 if flag is None else (flag.variable.chunk(chunks).data == 1).sum())
        *counts, beyond = dask.compute(*sums, scheduler="sync")
    return {code: int(n) for code, n in zip(Status, counts, strict=True) if n}, int(beyond)


def _at_fault(inputs: dict[str, xr.DataArray]) -> list[str]:
    """The inputs that have no value at all, or none that a measurement could have."""
    faults = []
    for role, field in inputs.items():
        unit = conversion(role, field.attrs.get("units"), str(field.name))
        low, high = LIMITS.get(variable_of(role), (-math.inf, math.inf))
        values = field.data * unit.scale + unit.offset
        tests = (field.notnull().data.any(), ((values >= low) & (values <= high)).any())
        present, possible = dask.compute(*tests, scheduler="sync")
        if not possible:
            faults.append(
                f"every value of {field.name} is {'impossible' if present else 'missing'}"
            )
    return faults


def write_fluxes(
    fluxes: xr.Dataset, inputs: dict[str, xr.DataArray], path: Path, tell: Callable[[str], None]
) -> tuple[dict[Status, int], int]:
    """Write the file, unless no point could be tried. Count each status, and the extrapolated."""
    fluxes = fluxes.copy()
    for name in fluxes.coords:
        if name in fluxes.dims or name in _bounds(fluxes):
            fluxes[name].encoding["_FillValue"] = None  # CF allows an axis no missing values.
            fluxes[name].encoding.pop("missing_value", None)
    with _exit_on_termination(), atomic_path(path) as scratch:
        try:
            _compute(fluxes.to_netcdf(scratch, engine="netcdf4", compute=False), tell)
        except RuntimeError as error:
            if "NetCDF" not in str(error):
                raise
            raise InputError(
                f"{path} was not written ({error}); the disk is full or an input is damaged"
            ) from None
        counts, extrapolated = _counts(scratch)
        if counts.keys() <= set(_UNANSWERED):
            found = " and ".join(f"{count} are {code.name}" for code, count in counts.items())
            cure = INVALID_ADVICE if Status.INVALID in counts else "check the inputs' masks"
            advice = "; ".join([cure, *_at_fault(inputs)])
            raise InputError(f"{path} was not written, since of its points {found}; {advice}")
    return counts, extrapolated


def _bounds(fluxes: xr.Dataset) -> set[Any]:
    return {coordinate.encoding.get("bounds") for coordinate in fluxes.coords.values()}
