"""The parts that a file's variables can play, and the names by which they are known."""

import math
import re
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxsl.io.formats import descriptions, recognised
from jaxsl.io.meanings._needs import AT_SEA, HEIGHT_OF, SEA_STATE, Need, variable_of
from jaxsl.io.tables._cf import STANDARD_NAMES
from jaxsl.io.tables._names import parse_name

if TYPE_CHECKING:
    import xarray as xr

_NAMED = """wind u v temperature q mixing_ratio dew_point relative_humidity sea_temperature
    surface_temperature pressure sea_level_pressure shortwave longwave heat_flux downward_heat_flux
    boundary_layer_height latitude salinity phase_speed peak_period wave_height rain z0m z0h
    land_fraction sea_fraction ice_fraction land_or_water q_surface log_z0h d z z_theta z_q
    current_u current_v albedo emissivity ground_temperature ground_conductance surface_resistance
    max_temperature"""
# Each role has its CF standard names, in order of preference. In a model's output, air_pressure
# and sea_water_temperature are those of its levels, and not of the surface.
ROLES = {role: STANDARD_NAMES.get(variable_of(role), "") for role in _NAMED.split()} | {
    "sea_temperature": STANDARD_NAMES["sea_temperature"].replace(
        "sea_water_temperature", "sea_surface_skin_temperature"
    ),
    "surface_temperature": "surface_temperature surface_skin_temperature",
    **{role: STANDARD_NAMES[role].split()[0] for role in ("current_u", "current_v")},
    "salinity": "sea_surface_salinity",
    "pressure": "surface_air_pressure",
    "shortwave": STANDARD_NAMES["shortwave"].removesuffix("downwelling_shortwave_flux_in_air"),
    "longwave": STANDARD_NAMES["longwave"].removesuffix("downwelling_longwave_flux_in_air"),
    "heat_flux": "surface_upward_sensible_heat_flux",
    "downward_heat_flux": "surface_downward_sensible_heat_flux",
}
HEAT_FLUXES = {"up": "heat_flux", "down": "downward_heat_flux"}


class KnownName(NamedTuple):
    """What a name says. Its height in m is `fixed` by the name, or else only the usual one."""

    role: str = ""
    height: float | None = None
    fixed: bool = False


def _names(description: dict[str, Any]) -> dict[str, KnownName]:
    return {
        name: KnownName(role, float(z) if z else None, mark == "@")
        for role, text in description["fields"].items()
        for name, mark, z in re.findall(r"(\w+)([@~]?)([\d.]*)", text)
    }


# Tools strip attributes, so every producer's names hold in any file. The first to list one counts.
NAMES: dict[str, KnownName] = {}
for _description in descriptions("grids").values():
    NAMES |= {name: known for name, known in _names(_description).items() if name not in NAMES}


def producer(variable: "xr.DataArray") -> dict[str, Any]:
    """What the descriptions that match a variable's attributes, or its file's, say together."""
    merged: dict[str, Any] = {"fields": {}}
    for each in reversed(recognised("grids", variable.encoding.get("attribute_lines", ""))):
        merged |= each
    return merged


def _by_its_parts(name: str) -> KnownName:
    """Only with a height, since a model's bare T or U is that of its levels."""
    parsed = parse_name(name)
    role = next((r for r in HEIGHT_OF if r in ROLES and variable_of(r) == parsed.variable), "")
    if not role or parsed.veto or parsed.unknown or not parsed.digits.isdigit():
        return KnownName()
    z = int(parsed.digits) * parsed.metres
    return KnownName(role, z, True) if z >= 1 else KnownName()


def known_name(variable: "xr.DataArray") -> KnownName:
    """What a variable's name says, in the sense of its own producer if that is known."""
    name = str(variable.name).lower()
    if name not in NAMES:
        standard = str(variable.attrs.get("standard_name", "")).strip()
        return KnownName() if standard not in ("", "unknown") else _by_its_parts(str(variable.name))
    known = _names(producer(variable)).get(name, NAMES[name])
    stated = HEAT_FLUXES.get(str(variable.attrs.get("positive")).lower())
    return KnownName(stated) if stated and known.role in HEAT_FLUXES.values() else known


WIND = Need("u+v wind")
HUMIDITY = Need("q mixing_ratio dew_point relative_humidity")
# Each mask rejects the values between two limits. The ice edge is by convention at 15 %.
MASKS = {
    "land_fraction": ("land", 0.5, math.inf),
    "sea_fraction": ("land", -math.inf, 0.5),
    "land_or_water": ("land", 0.5, 1.5),
    "ice_fraction": ("sea ice", 0.15, math.inf),
}
OPEN_WATER = (
    Need("sea_fraction land_fraction land_or_water", optional=True),
    Need("ice_fraction", optional=True),
)
_AIR = (WIND, Need("temperature"))
_GROUND = (Need("z0m"), Need("d", optional=True))
_ROUGHNESS = (*_GROUND, Need("z0h log_z0h", optional=True))
_SURFACE = (Need("surface_temperature"), *_ROUGHNESS)
_SKIN = "shortwave longwave albedo emissivity ground_temperature ground_conductance"
# On land, the air is dry unless one of these tells how moist the surface is.
MOISTURE = {"fluxes": "q_surface", "energy-balance": "surface_resistance"}
CURRENT = Need("current_u+current_v", optional=True)
_PRESSURE = Need("pressure", 101325.0)
_SEA = (*_AIR, HUMIDITY, Need("sea_temperature"), *AT_SEA)
NEEDS = {
    "coare35": _SEA,
    "coare36": (*_SEA, *SEA_STATE),
    "ncar": _SEA,
    "ecmwf": _SEA,
    "fluxes": (*_AIR, *_SURFACE, _PRESSURE, Need("q_surface", optional=True)),
    "energy-balance": (
        *(*_AIR, *map(Need, _SKIN.split()), *_ROUGHNESS, _PRESSURE),
        *(Need(role, optional=True) for role in ("surface_resistance", "max_temperature")),
    ),
    "bulk": (*_AIR, *_SURFACE),
    "prescribed-flux": (*_AIR, Need("heat_flux downward_heat_flux"), *_GROUND, _PRESSURE),
}
