"""Observations laid out for the device: no NaN, and records along the last axis."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxsl._core.arrays import Numbers
from jaxsl._numerics.loops import namespace
from jaxsl.observations._errors import KINDS, kind_of
from jaxsl.observations._levels import (
    log_slope,
    median_over_levels,
    references,
    scalar_levels,
    sensor_variables,
    stacked,
)
from jaxsl.observations._profiles import SURFACE, VARIABLES, Profiles, is_flux

COMPASS_POINTS = 8
_LEAST_VENTILATION = 0.3  # Free convection stirs a screen by about this much, in m/s.


class Records(eqx.Module):
    """The last axis counts records. `observed` stacks the sensors of all variables in order."""

    z: Array  # Each sensor's height above ground. Missing values have a usable one too.
    observed: Array  # Temperature and humidity are departures from the record's mean.
    precision: Array  # This is 1/(error size), and 0 where the value is missing.
    bias: Array  # The residual that is expected even of a true model; see `_error_sizes`.
    theta: Array
    q: Array
    z_lowest: Array  # The lowest thermometer or hygrometer.
    z_top: Array  # The highest sensor.
    ventilation: Array  # The wind at each thermometer, m/s.
    compass: Array  # Weights that interpolate between compass points; 0 with no direction.
    wind_direction: Array  # This is NaN where it is missing, as features are.
    has_moisture: Array  # This is 1 where the record tells its moisture flux.
    site_index: Array  # It says which of the model's roughness lengths applies.
    weight: Array  # It says how many times the record counts.
    features: Array
    units: Array  # The observables' own unknowns are counted in these, which keeps them near 1.
    layout: tuple[tuple[str, int], ...] = eqx.field(static=True)  # Each variable has so many rows.
    tables: Array | None = None  # A closure whose networks have run takes these as its features.

    @property
    def is_moist(self) -> bool:
        """Whether the records have humidity unknowns."""
        counts = dict(self.layout)
        return counts["q"] + min(counts["q_surface"], counts["q"]) > 1 or counts["wq"] > 0

    @property
    def variables(self) -> np.ndarray:
        """The variable that each row of `observed` measures."""
        names, counts = zip(*self.layout, strict=True)
        return np.repeat(names, counts)

    @property
    def kind_names(self) -> tuple[str, ...]:
        """What has an error size of its own."""
        return KINDS + tuple(name for name, _ in self.layout[len(VARIABLES) :])

    @property
    def kinds(self) -> np.ndarray:
        """The index in `kind_names` of each row's error size."""
        return np.array([self.kind_names.index(kind_of(name)) for name in self.variables], int)

    @property
    def z_wind(self) -> Array:
        return self.z[self.rows("wind")]

    def rows(self, variable: str) -> slice:
        """Where a variable's sensors stand in `observed`."""
        names, counts = zip(*self.layout, strict=True)
        index = names.index(variable)
        return slice(sum(counts[:index]), sum(counts[: index + 1]))

    def error_sizes(self, sizes: Any, readings: Any) -> Any:
        """The error size of readings like `observed`, from a (constant, share) for each kind."""
        centre = _centre(self.variables, self.theta, self.q)
        constant, share = sizes[self.kinds].T[..., None]
        return constant + share * abs(readings + centre)


def _centre(variables: np.ndarray, theta: Any, q: Any) -> Any:
    is_theta, is_q = (np.isin(variables, (x, f"{x}_surface"))[:, None] for x in ("theta", "q"))
    return theta * is_theta + q * is_q


def _ventilation(z_wind: Numbers, wind: Any, present: Numbers, z: Numbers) -> Numbers:
    """The wind at the heights z, from a line against ln z. Its medians ignore a spike."""
    xp = namespace(z_wind, wind, z)
    z_wind, wind = z_wind.T, xp.where(present, wind, np.nan).T
    # One anemometer gives the slope of a typical neutral profile, a fifth of its speed.
    slope = log_slope(z_wind, wind)
    slope = xp.nan_to_num(xp.where(xp.isnan(slope), median_over_levels(wind) / 5, slope))
    at_one_metre = xp.nan_to_num(median_over_levels(wind - slope[:, None] * xp.log(z_wind)))
    return xp.maximum(at_one_metre + slope * xp.log(z), _LEAST_VENTILATION)


def compass(obs: Profiles) -> Any:
    """(points, records): weights that interpolate to each record's wind direction."""
    if obs.wind_direction is None:
        return np.zeros((COMPASS_POINTS, len(obs)))
    xp = namespace(obs.wind_direction)
    known = xp.isfinite(obs.wind_direction)
    point = xp.where(known, obs.wind_direction, 0.0) * COMPASS_POINTS / 360
    away = (point - np.arange(COMPASS_POINTS)[:, None]) % COMPASS_POINTS
    return known * xp.maximum(1 - xp.minimum(away, COMPASS_POINTS - away), 0.0)


def to_records(obs: Profiles, sizes: Any, site_index: Numbers, units: list[Any]) -> Records:
    """Every finite mean value must have a usable height."""
    xp, variables = namespace(obs), sensor_variables(obs)
    values, z = stacked(obs).T, stacked(obs, "z_").T
    present = xp.isfinite(values)
    for name in SURFACE:  # A surface value tells nothing without one in the air.
        in_air = present[variables == name.removesuffix("_surface")].any(axis=0)
        present &= in_air | (variables != name)[:, None]
    values, placed = xp.where(present, values, 0.0), present & xp.isfinite(z) & (z > 0)
    z_top = xp.maximum(xp.where(placed, z, -np.inf).max(axis=0), obs.d + 1)
    # A flux of unknown height is put halfway up the tower. Missing values get any usable height.
    fluxes = np.array([is_flux(name) for name in variables], bool)
    z = xp.where(placed, z, xp.where(fluxes[:, None], (obs.d + z_top) / 2, z_top))
    theta, q = references(obs)
    wind = variables == "wind"
    arrays: dict[str, Any] = {
        "z": z,
        "observed": xp.where(present, values - _centre(variables, theta, q), 0.0),
        "precision": 1.0 * present,
        "bias": np.zeros(values.shape),
        "theta": theta,
        "q": q,
        "z_lowest": xp.vstack([z[np.isin(variables, ("theta", "q"))], z_top]).min(axis=0),
        "z_top": z_top,
        "ventilation": _ventilation(z[wind], values[wind], present[wind], z[variables == "theta"]),
        "compass": compass(obs),
        "wind_direction": np.full(len(obs), np.nan)
        if obs.wind_direction is None
        else obs.wind_direction,
        "has_moisture": 1.0 * ((scalar_levels(obs, "q") > 1) | xp.isfinite(obs.wq).any(axis=1)),
        "site_index": site_index.astype(np.int32),
        "weight": np.ones(len(obs)),
        "features": np.empty((0, len(obs))) if obs.features is None else obs.features.T,
        "units": xp.outer(xp.asarray(units, float), np.ones(len(obs))),
    }
    records = Records(**arrays, layout=tuple((name, len(own)) for name, own in obs.sensors.items()))
    precision = present / records.error_sizes(sizes, records.observed)
    return eqx.tree_at(lambda tree: tree.precision, records, precision)
