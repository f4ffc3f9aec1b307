"""The air-sea schemes, and their arguments from the fields that a table or a grid holds."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxsl import moist
from jaxsl.physics._thermodynamics import saturation_vapor_pressure
from jaxsl.physics.constants import GRAVITY, ZERO_CELSIUS
from jaxsl.surface._fluxes import Fluxes
from jaxsl.surface._gustiness import Gustiness
from jaxsl.surface.sea import _coare, _coare36, _ecmwf, _ncar

Fields = dict[str, Any]


def derived(value: Array, *sources: Array) -> Array:
    """Make a derived value INVALID and not MISSING where its sources are there but impossible."""
    missing = functools.reduce(jnp.logical_or, map(jnp.isnan, sources))
    return jnp.where(jnp.isnan(value) & ~missing, jnp.inf, value)


def wind_speed(given: Fields) -> Array:
    if "wind" in given:
        speed = jnp.where(given["wind"] < 0, jnp.inf, given["wind"])
    else:
        speed = jnp.sqrt(given["u"] ** 2 + given["v"] ** 2)
    if "open_z0m" not in given:
        return speed
    # The wind goes up to the blending height over open terrain, and down over the true roughness.
    # Both ways are neutral, since the effects of stability on them largely cancel.
    z, top, smooth = given["z"], given["open_blending_height"], given["open_z0m"]
    rough = jnp.maximum(given["z0m"], smooth)
    return (
        speed
        * jnp.log(top / smooth)
        / jnp.log(z / smooth)
        * jnp.log(z / rough)
        / jnp.log(top / rough)
    )


def along_wind(size: Array, given: Fields) -> Fields:
    """The components of a vector of this size. With no direction, it lies along u."""
    u, v = given.get("u", 1.0), given.get("v", 0.0)
    length = jnp.sqrt(u**2 + v**2)
    aimless = (length == 0) | jnp.isinf(size)  # An impossible wind must stay INVALID.
    return {
        "u": jnp.where(aimless, size, size * u / length),
        "v": jnp.where(aimless, 0, size * v / length),
    }


def _over_water(given: Fields, pressure: Array) -> Array:
    """The relative humidity over water, where the producer gives it over ice in frost."""
    air, fraction = given["temperature"], given["relative_humidity"]
    if not given.get("humidity_over_ice"):
        return fraction
    ice, water = (saturation_vapor_pressure(air, pressure, frozen) for frozen in (True, False))
    return jnp.where(air < ZERO_CELSIUS, fraction * ice / water, fraction)


def relative_humidity(given: Fields, pressure: Array) -> Array:
    if "relative_humidity" in given:
        return _over_water(given, pressure)
    if "vapour_pressure" in given:
        source = vapor = given["vapour_pressure"]
    else:
        source = given["dew_point"]
        vapor = moist.saturation_vapor_pressure(temperature=source, pressure=pressure)
    saturated = moist.saturation_vapor_pressure(temperature=given["temperature"], pressure=pressure)
    return derived(vapor / saturated, source, given["temperature"], pressure)


def specific_humidity(given: Fields) -> Array:
    if "q" in given:
        return given["q"]
    if "mixing_ratio" in given:
        ratio = given["mixing_ratio"]
        return derived(ratio / (1 + ratio), ratio)
    pressure = given["pressure"]
    temperature = given["dew_point" if "dew_point" in given else "temperature"]
    fraction: Any = _over_water(given, pressure) if "relative_humidity" in given else 1.0
    q = moist.specific_humidity(
        temperature=temperature, relative_humidity=fraction, pressure=pressure
    )
    return derived(jnp.where(fraction > 1.5, jnp.nan, q), temperature, fraction, pressure)


def picked(given: Fields, names: str) -> Fields:
    return {name: given[name] for name in names.split() if name in given}


class SeaScheme(NamedTuple):
    """An air-sea scheme, the name of its closure, and its own gusts if it has any."""

    solve: Callable[..., Fluxes]
    closure: str
    gustiness: Gustiness | None
    has_skin: bool = True


SCHEMES = {
    "coare35": SeaScheme(_coare.coare35, "coare35", Gustiness()),
    "coare36": SeaScheme(_coare36.coare36, "coare35", Gustiness()),
    "ncar": SeaScheme(_ncar.ncar, "dyer1974", None, has_skin=False),
    "ecmwf": SeaScheme(_ecmwf.ecmwf, "beljaars_holtslag1991", _ecmwf.GUSTINESS),
}


def _gusts_of(solver: str) -> Gustiness:
    return (SCHEMES[solver].gustiness if solver in SCHEMES else None) or Gustiness()


def gust_depth(solver: str) -> float:
    """The depth of the convection that a solver assumes, m."""
    return float(_gusts_of(solver).boundary_layer_height)


def sea_arguments(given: Fields) -> Fields:
    """The arguments of the scheme that `given` names."""
    pressure = given["pressure" if "pressure" in given else "sea_level_pressure"]
    arguments = {"pressure": pressure}
    arguments |= (
        along_wind(wind_speed(given), given) if "u" in given else {"wind": wind_speed(given)}
    )
    if "current_u" in given:
        arguments |= {"u_surface": given["current_u"], "v_surface": given["current_v"]}
    if given.keys() & {"q", "mixing_ratio"}:
        arguments["q"] = specific_humidity(given)
    else:
        arguments["relative_humidity"] = relative_humidity(given, pressure)
    if "peak_period" in given:  # Waves are taken to be in deep water.
        arguments["phase_speed"] = given["peak_period"] * (GRAVITY / (2 * math.pi))
    gusts = _gusts_of(given["scheme"]), picked(given, "boundary_layer_height")
    return {
        "gustiness": dataclasses.replace(gusts[0], **gusts[1]) if given["gusts"] else None,
        **arguments,
        **picked(given, "temperature sea_temperature z z_theta z_q cool_skin neutral closure"),
        **picked(given, "shortwave longwave latitude salinity phase_speed wave_height rain"),
    }
