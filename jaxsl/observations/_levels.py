"""The sensors of a tower side by side, and statistics over the levels of each record."""

from collections import Counter
from typing import Any

import numpy as np

from jaxsl._core.arrays import Numbers
from jaxsl._numerics.loops import namespace, without_gradient
from jaxsl.observations._profiles import (
    Profiles,
    heights_of,
    mean_over_levels,
    needs_height,
    values_of,
)

_TYPICAL_THETA = 288.0  # This only scales 1/L on a tower that has no thermometer.


def median_over_levels(values: Numbers) -> Any:
    """The median of each record's finite values; NaN if it has none."""
    xp = namespace(values)
    if values.shape[1] <= 2:
        return mean_over_levels(values)  # It is the same, and needs no sort.
    count = xp.isfinite(values).sum(axis=1, keepdims=True)
    padded = xp.hstack([xp.where(xp.isfinite(values), values, np.nan), np.nan * count])
    middle = xp.hstack([xp.maximum(count - 1, 0) // 2, count // 2])
    return xp.take_along_axis(xp.sort(padded, axis=1), middle, axis=1).mean(axis=1)


def log_slope(z: Numbers, values: Numbers) -> Any:
    """Each record's median slope against ln z over pairs of sensors (Theil and Sen), or NaN."""
    xp = namespace(z, values)
    log_z = xp.log(xp.where(z > 0, z, 1.0))
    first, second = np.triu_indices(z.shape[1], 1)
    few = slice(None, None, 1 + len(first) // 64)
    first, second = first[few], second[few]
    span, rise = (x[:, second] - x[:, first] for x in (log_z, values))
    usable = (z[:, first] > 0) & (z[:, second] > 0) & (span != 0) & xp.isfinite(rise)
    # No NaN may enter the division, or it would spoil the gradient of the others.
    slopes = xp.where(usable, rise, 0.0) / xp.where(usable, span, 1.0)
    return median_over_levels(xp.where(usable, slopes, np.nan))


def stacked(obs: Profiles, prefix: str = "") -> Any:
    """All sensors side by side, (records, sensors); their heights with the prefix "z_"."""
    columns = [(heights_of if prefix else values_of)(obs, name) for name in obs.sensors]
    return namespace(columns).hstack(columns)


def sensor_variables(obs: Profiles) -> np.ndarray:
    """The variable that each column of `stacked` measures."""
    return np.array([name for name in obs.sensors for _ in obs.sensors[name]], dtype=str)


def sensor_keys(obs: Profiles) -> dict[str, tuple[str, ...]]:
    """By variable, names that tell all sensors apart: "theta:L1" where a wind is called L1 too."""
    uses = Counter(sensor.casefold() for name in obs.sensors for sensor in obs.sensors[name])

    def key(variable: str, column: int, sensor: str) -> str:
        twins = [other.casefold() for other in obs.sensors[variable]].count(sensor.casefold())
        suffix = f"_{column + 1}" if twins > 1 else ""
        return sensor if uses[sensor.casefold()] == 1 else f"{variable}:{sensor}{suffix}"

    return {
        name: tuple(key(name, *each) for each in enumerate(obs.sensors[name]))
        for name in obs.sensors
    }


def sensor_names(obs: Profiles) -> list[str]:
    """The key of each column of `stacked`."""
    return [key for keys in sensor_keys(obs).values() for key in keys]


def level_count(obs: Profiles, variable: str) -> Any:
    """How many different heights have a value, in each record."""
    values, z = getattr(obs, variable), getattr(obs, f"z_{variable}")
    xp = namespace(values, z)
    z = xp.where(xp.isfinite(values), z, np.nan)
    return xp.isfinite(z).any(axis=1) + (xp.diff(xp.sort(z, axis=1), axis=1) > 0).sum(axis=1)


def scalar_levels(obs: Profiles, variable: str) -> Any:
    """As `level_count` for theta or q, with the surface as a level below any other."""
    count, surface = level_count(obs, variable), getattr(obs, f"{variable}_surface")
    return count + (count > 0) * namespace(surface).isfinite(surface).any(axis=1)


def references(obs: Profiles) -> tuple[Any, Any]:
    """Each record's mean theta and q."""
    xp = namespace(obs.theta, obs.q)
    theta = xp.nan_to_num(mean_over_levels(obs.theta), nan=_TYPICAL_THETA)
    return theta, xp.nan_to_num(mean_over_levels(obs.q))


def height_range(obs: Profiles) -> tuple[Any, Any]:
    """The lowest and the highest level at which a profile has a value."""
    xp, z = namespace(obs), without_gradient(stacked(obs, "z_"))
    in_profile = np.array([needs_height(name) for name in sensor_variables(obs)], bool)
    z = xp.where(xp.isfinite(stacked(obs)) & in_profile, z, np.nan)
    return xp.nanmin(z), xp.nanmax(z)
