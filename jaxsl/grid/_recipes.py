"""From the fields that files hold to the arguments of each solver, inside its compiled program."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxsl import moist
from jaxsl.io.sea._schemes import (
    SCHEMES,
    Fields,
    along_wind,
    derived,
    picked,
    sea_arguments,
    specific_humidity,
    wind_speed,
)
from jaxsl.physics._thermodynamics import potential_temperature
from jaxsl.physics.constants import HEAT_CAPACITY, ZERO_CELSIUS
from jaxsl.surface._fluxes import Fluxes
from jaxsl.surface._gustiness import Gustiness
from jaxsl.surface._prescribed import solve_prescribed_flux
from jaxsl.surface._solution import Solution
from jaxsl.surface.bulk._solver import solve_bulk
from jaxsl.surface.coupled._balance import solve_energy_balance
from jaxsl.surface.coupled._moist import solve_fluxes


def _theta(given: Fields) -> Array:
    """The potential temperature, referred to the surface so that it compares with that there."""
    return potential_temperature(given["temperature"], given["z_theta"])


def _heat_roughness(given: Fields) -> Array | None:
    return jnp.exp(given["log_z0h"]) if "log_z0h" in given else given.get("z0h")


def _gustiness(given: Fields) -> Gustiness | None:
    return Gustiness(**picked(given, "boundary_layer_height")) if given["gusts"] else None


def at_sea(**given: Any) -> Fluxes:
    """The air-sea scheme that `given` names."""
    return SCHEMES[given["scheme"]].solve(**sea_arguments(given))


def _air(given: Fields) -> Fields:
    """The air over land, which is dry unless the surface's moisture is given."""
    return {
        "theta": _theta(given),
        "q": specific_humidity(given) if "z_q" in given else None,
        "z0h": _heat_roughness(given),
        "gustiness": _gustiness(given),
        **along_wind(wind_speed(given), given),
        **picked(given, "closure z z_theta z_q z0m d pressure"),
    }


def fluxes(**given: Any) -> Fluxes:
    """The moist solver."""
    surface = picked(given, "q_surface")
    return solve_fluxes(theta_surface=given["surface_temperature"], **surface, **_air(given))


def energy_balance(**given: Any) -> Fluxes:
    """The skin's balance. A surface that melts at the freezing point is ice."""
    surface = picked(given, "shortwave longwave albedo emissivity surface_resistance")
    surface |= picked(given, "ground_temperature ground_conductance max_temperature")
    if "max_temperature" in given:
        surface["ice"] = given["max_temperature"] < ZERO_CELSIUS + 0.02
    return solve_energy_balance(**surface, **_air(given))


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
