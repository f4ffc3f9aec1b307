"""The outputs' CF attributes. Standard names are those of the CF table, version 93."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxsl._core.errors import InputError
from jaxsl._core.status import Status

# Each output has units, a long name and, where CF has one, a standard name.
_DRY = {
    "ustar": ("m s-1", "friction velocity", "magnitude_of_surface_friction_velocity_in_air"),
    "theta_star": ("K", "temperature scale, positive when stable", None),
    "wtheta": ("K m s-1", "upward kinematic heat flux", None),
    "zeta": ("1", "stability parameter (z - d)/L at the height of the wind", None),
    "inv_obukhov_length": ("m-1", "inverse Obukhov length", None),
    "obukhov_length": ("m", "Obukhov length", "atmosphere_obukhov_length"),
}
_FLUXES = {
    "sensible_heat_flux": ("W m-2", "sensible heat flux", "surface_upward_sensible_heat_flux"),
    "latent_heat_flux": ("W m-2", "latent heat flux", "surface_upward_latent_heat_flux"),
    "stress": ("Pa", "wind stress", "magnitude_of_surface_downward_stress"),
    "q_star": ("kg kg-1", "humidity scale, negative under evaporation", None),
    "wq": ("kg kg-1 m s-1", "upward kinematic vapour flux", None),
}
_COMPONENTS = {
    "stress_u": ("Pa", "stress on the surface along u", None),
    "stress_v": ("Pa", "stress on the surface along v", None),
}
_DETAILS = {
    "drag_coefficient": ("1", "drag coefficient", "surface_drag_coefficient_for_momentum_in_air"),
    "heat_coefficient": ("1", "Stanton number", "surface_drag_coefficient_for_heat_in_air"),
    "moisture_coefficient": ("1", "Dalton number", None),
    "z0m": ("m", "roughness for momentum", "surface_roughness_length_for_momentum_in_air"),
    "z0h": ("m", "roughness for heat", "surface_roughness_length_for_heat_in_air"),
    "z0q": ("m", "roughness for vapour", "surface_roughness_length_for_humidity_in_air"),
    "wind": ("m s-1", "mean wind relative to the surface", None),
    "speed": ("m s-1", "wind relative to the surface, with gusts", None),
    "theta_surface": ("K", "temperature that the air touches", "surface_temperature"),
    "q_surface": ("1", "specific humidity at the surface", "surface_specific_humidity"),
    "density": ("kg m-3", "air density", "air_density"),
}
_RAIN = {"rain_heat_flux": ("W m-2", "heat that rain takes from the sea", None)}
_BALANCE = {
    "net_radiation": ("W m-2", "net radiation", "surface_net_downward_radiative_flux"),
    "ground_heat_flux": ("W m-2", "heat flux into the ground", None),
    "melt": ("W m-2", "heat that melts the surface", None),
    "storage": ("W m-2", "heat that warms the skin", None),
}
_DESCRIPTIONS = _DRY | _FLUXES | _COMPONENTS | _DETAILS | _RAIN | _BALANCE
_AXES = {
    ("eastward_wind", "northward_wind"): {"stress_u": "eastward", "stress_v": "northward"},
    ("x_wind", "y_wind"): {"stress_u": "x", "stress_v": "y"},
}

DRY = tuple(_DRY)
MOIST = (*_DRY, *_FLUXES)
COMPONENTS = tuple(_COMPONENTS)
RAIN = tuple(_RAIN)
BALANCE = ("theta_surface", *_BALANCE)
EVERY = (*MOIST, *COMPONENTS, *_DETAILS, "extrapolated")


def chosen_outputs(
    wanted: str | Iterable[str] | None, usual: tuple[str, ...], offered: tuple[str, ...]
) -> tuple[str, ...]:
    """The names to compute. The status is always the last of them."""
    names = usual if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
    if unknown := [name for name in names if name not in (*offered, "status")]:
        raise InputError(f"there is no output {unknown[0]!r}; choose from {', '.join(offered)}")
    return (*dict.fromkeys(name for name in names if name != "status"), "status")


def _flags(long_name: str, meanings: dict[int, str]) -> dict[str, Any]:
    return {
        "long_name": long_name,
        "flag_values": np.array(list(meanings), np.int8),
        "flag_meanings": " ".join(meanings.values()),
    }


def attributes(name: str, wind_names: tuple[Any, ...]) -> dict[str, Any]:
    """The attributes of one output. The standard names of u and v orient the stress."""
    if name == "status":
        meanings = {int(code): code.name.lower() for code in Status}
        return {"standard_name": "status_flag"} | _flags("outcome of the solver", meanings)
    if name == "extrapolated":
        return _flags("the point against the measured range", {0: "inside", 1: "outside"})
    units, long_name, standard_name = _DESCRIPTIONS[name]
    if axis := _AXES.get(wind_names, {}).get(name):
        standard_name = f"surface_downward_{axis}_stress"
    named = {"standard_name": standard_name} if standard_name else {}
    return named | {"long_name": long_name, "units": units, "ancillary_variables": "status"}
