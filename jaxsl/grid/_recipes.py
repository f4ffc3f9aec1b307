"""From the fields that files hold to the arguments of each solver, inside its compiled program."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxsl import moist
from jaxsl.io.sea._schemes import (
    SCHEMES,
    Fields,
    derived,
    picked,
    sea_arguments,
    specific_humidity,
    wind_speed,
)
from jaxsl.physics._thermodynamics import potential_temperature
from jaxsl.physics.constants import HEAT_CAPACITY
from jaxsl.surface._fluxes import Fluxes
from jaxsl.surface._gustiness import Gustiness
from jaxsl.surface._prescribed import solve_prescribed_flux
from jaxsl.surface._solution import Solution
from jaxsl.surface.bulk._solver import solve_bulk
from jaxsl.surface.coupled._moist import solve_fluxes


def _along_wind(size: Array, given: Fields) -> Fields:
    """The components of a vector of this size. With no direction, it lies along u."""
    u, v = given.get("u", 1.0), given.get("v", 0.0)
    length = jnp.sqrt(u**2 + v**2)
    aimless = (length == 0) | jnp.isinf(size)  # An impossible wind must stay INVALID.
    return {
        "u": jnp.where(aimless, size, size * u / length),
        "v": jnp.where(aimless, 0, size * v / length),
    }


def _theta(given: Fields) -> Array:
    """The potential temperature, referred to the surface so that it compares with that there."""
    return potential_temperature(given["temperature"], given["z_theta"])


def _heat_roughness(given: Fields) -> Array | None:
    return jnp.exp(given["log_z0h"]) if "log_z0h" in given else given.get("z0h")


def _gustiness(given: Fields) -> Gustiness | None:
    return Gustiness(**picked(given, "boundary_layer_height")) if given["gusts"] else None


def at_sea(**given: Any) -> Fluxes:
    """An air-sea scheme, with the stress along the wind's components, if they are given."""
    fluxes = SCHEMES[given["scheme"]].solve(**sea_arguments(given))
    stress = _along_wind(fluxes.stress, given)
    return dataclasses.replace(fluxes, stress_u=stress["u"], stress_v=stress["v"])


def fluxes(**given: Any) -> Fluxes:
    """The moist solver, which is dry unless the humidity of the surface is given."""
    return solve_fluxes(
        theta=_theta(given),
        theta_surface=given["surface_temperature"],
        q=specific_humidity(given) if "q_surface" in given else None,
        z0h=_heat_roughness(given),
        gustiness=_gustiness(given),
        **_along_wind(wind_speed(given), given),
        **picked(given, "closure q_surface z z_theta z_q z0m d pressure"),
    )


def bulk(**given: Any) -> Solution:
    """The dry solver, whose fluxes are kinematic."""
    return solve_bulk(
        wind=wind_speed(given),
        theta=_theta(given),
        theta_surface=given["surface_temperature"],
        z0h=_heat_roughness(given),
        **picked(given, "closure z z_theta z0m d"),
    )


def prescribed_flux(**given: Any) -> Solution:
    """The solver for a given heat flux, which is in W/m2 here. The air is dry."""
    upward = given["heat_flux"] if "heat_flux" in given else -given["downward_heat_flux"]
    sources = picked(given, "temperature pressure")
    density = moist.air_density(**sources)
    density = jnp.where(given["pressure"] < 1e4, jnp.nan, density)  # These are hPa, taken for Pa.
    return solve_prescribed_flux(
        wind=wind_speed(given),
        theta=_theta(given),
        wtheta=derived(upward / (density * HEAT_CAPACITY), upward, *sources.values()),
        gustiness=_gustiness(given),
        **picked(given, "closure z z0m d"),
    )
