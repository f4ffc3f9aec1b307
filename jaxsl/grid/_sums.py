"""Fields in J/m2 that run on through each day, as ERA5-Land's do."""

import numpy as np
import xarray as xr

from jaxsl._core.errors import InputError

# No mean over an hour reaches these, in W/m2. Any other role is a heat flux.
_LARGEST = {"shortwave": 1400.0, "longwave": 700.0}
_LARGEST_HEAT_FLUX = 1000.0
_SECOND = np.timedelta64(1, "s")


def _time(field: xr.DataArray) -> xr.DataArray | None:
    return next((c for c in field.coords.values() if c.dtype.kind == "M" and c.ndim == 1), None)


def _midnights(times: np.ndarray) -> np.ndarray:
    """The start of the day that each sum covers. That at 00 UTC is of the day before."""
    return (times - _SECOND).astype("M8[D]").astype(times.dtype)


def seems_to_run_on(role: str, field: xr.DataArray, period: float) -> bool:
    """Whether sums are too large for their period, or drop after each midnight.

    It reads a few points of the first two days.
    """
    time = _time(field)
    part = {dim: slice(None, None, size // 8 + 1) for dim, size in field.sizes.items()}
    if time is not None:
        part[time.dims[0]] = slice(49)
    sample = field.isel(part).transpose(*(() if time is None else time.dims), ...)
    sums = np.abs(np.atleast_1d(sample.to_numpy()).astype(float))
    sums = np.where(sums < 1e12, sums, 0.0).reshape(len(sums), -1)  # Fill values are no evidence.
    if np.mean(sums > period * _LARGEST.get(role, _LARGEST_HEAT_FLUX)) > 0.02 * np.mean(sums > 0):
        return True
    if time is None or len(sums) < 3 or period > 10800:
        return False
    restarts = np.diff(_midnights(time.to_numpy()[:49])) > 0 * _SECOND
    size = sums.mean(axis=1)
    before, after, steps = size[:-1][restarts], size[1:][restarts], np.abs(np.diff(size))
    usual = steps[~restarts].max(initial=0)
    return bool(
        usual and before.size and ((after < before / 3) & (before - after > 2 * usual)).all()
    )


def differenced(field: xr.DataArray) -> xr.DataArray:
    """The mean flux since the time before, in W/m2. It is NaN where that time is absent."""
    if (time := _time(field)) is None or time.size < 2:
        raise InputError(f"{field.name} needs two dates or more to be differenced; add the others")
    dim, order = time.dims[0], np.argsort(time.to_numpy(), kind="stable")
    times = time.to_numpy()[order]
    shuffled = bool((np.diff(order) != 1).any())
    sums = field.variable.isel({dim: order}) if shuffled else field.variable
    midnights = _midnights(times)
    before = np.concatenate([midnights[:1], times[:-1]])
    since = np.maximum(midnights, before)
    lengths, step = (times - since) / _SECOND, np.median(np.diff(times) / _SECOND)
    lengths = np.where(lengths <= step, lengths, np.nan).astype(np.result_type(sums.dtype, "f4"))
    earlier = sums.shift({dim: 1}).where(xr.Variable([dim], since > midnights), 0)
    flux = ((sums - earlier) / xr.Variable([dim], lengths)).transpose(*field.dims)
    flux = flux.isel({dim: np.argsort(order)}) if shuffled else flux
    return field.copy(data=flux.chunk(field.chunksizes).data)
