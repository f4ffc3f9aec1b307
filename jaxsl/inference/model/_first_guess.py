"""Rough starting values from neutral profiles, by medians so that a spike cannot spoil them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsl._core.arrays import Numbers
from jaxsl._numerics.loops import namespace, without_gradient
from jaxsl.inference.model._parts import Part
from jaxsl.inference.model._records import Records
from jaxsl.observations._levels import log_slope, median_over_levels
from jaxsl.observations._profiles import Profiles, mean_over_levels
from jaxsl.physics.constants import KAPPA

_GRASS = 0.03  # The roughness length, in m, of a tower whose winds tell nothing of it.
SCALAR_SHARE = 0.1  # This is a usual z0h/z0m.


def guess_roughness(obs: Profiles) -> Any:
    """z0m from the windiest quarter of the records, which are the nearest to neutral."""
    obs = without_gradient(obs)
    xp, height = namespace(obs), obs.z_wind - obs.d
    slope = median_over_levels(obs.ustar) / KAPPA
    slope = xp.where(slope > 0, slope, log_slope(height, obs.wind))
    height = xp.where(xp.isfinite(obs.wind), height, np.nan)
    log_z0 = median_over_levels(
        xp.log(height) - obs.wind / xp.where(slope > 0, slope, np.nan)[:, None]
    )
    usable = xp.isfinite(log_z0)
    speed = xp.where(usable, median_over_levels(obs.wind), xp.where(usable.any(), np.nan, 0.0))
    windy = xp.where(speed >= xp.nanquantile(speed, 0.75), log_z0, np.nan)
    guess = xp.nan_to_num(median_over_levels(windy[None])[0], nan=np.log(_GRASS))
    return xp.clip(xp.exp(xp.minimum(guess, 10.0)), 1e-5, 0.25 * xp.nanmin(height, initial=10.0))


def guess_unknowns(obs: Profiles, records: Records, z0m: Any, observables: Sequence[Part]) -> Any:
    """(unknowns, records), for a roughness length of about z0m."""
    obs, records, z0m, observables = without_gradient((obs, records, z0m, observables))
    xp = namespace(obs, z0m)
    log_height = xp.log(xp.maximum((obs.z_wind - obs.d) / z0m, 1.5))
    ustar = median_over_levels(xp.hstack([KAPPA * obs.wind / log_height, obs.ustar]))
    ustar = xp.fmax(ustar, 0.02)
    base = (records.z_lowest[:, None] - obs.d) / 2

    def line(z: Numbers, values: Numbers, surface: Any) -> tuple[Any, Any]:
        slope = log_slope(z - obs.d, values)
        if surface.shape[1]:
            heights = xp.hstack([z - obs.d, SCALAR_SHARE * z0m + xp.zeros_like(surface)])
            bulk = log_slope(heights, xp.hstack([values, surface]))
            slope = xp.where(xp.isnan(slope), bulk, slope)
        slope = xp.nan_to_num(slope)
        levels = values - slope[:, None] * xp.log(xp.where(z > obs.d, z - obs.d, np.nan) / base)
        level = xp.nan_to_num(median_over_levels(levels) - mean_over_levels(values))
        return KAPPA * slope / ustar, level

    buoyancy, level = line(obs.z_theta, obs.theta, obs.theta_surface)
    moisture = line(obs.z_q, obs.q, obs.q_surface) if records.is_moist else ()
    # Stable profiles are far from logarithmic, so they start at a modest z/L.
    most = 2 * ustar * records.theta / (4 * records.z_wind.max(axis=0, initial=1.0))
    own = []
    for part in observables:
        z, values = obs.extra[part.name]
        own += part.whole.first_guess(z - obs.d, values, ustar)
    own = [xp.nan_to_num(row) / unit for row, unit in zip(own, records.units, strict=True)]
    return xp.stack([ustar, xp.minimum(buoyancy, most), level, *moisture, *own])
